"""Responses of a sparse model, by projection on rational Krylov spaces with error control.

A few real poles, each factorised once, cover all time scales at once. The space grows a cycle of
poles at a time until the states stop changing, and the projected model is then propagated exactly.
Where one space cannot cover the whole interval, as for waves, the interval is cut into windows.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..backend import EPS, Array, backend_of, to_host
from ..backend.arrays import host_copies
from ..backend.linalg import largest, power_of_two, row_norms, solve
from ..equations.sparse import SparsePencil
from ..errors import ConvergenceError, SingularError
from .dense import ForcedResponse, FreeResponse
from .signal import Signal

_TOLERANCE = 1e-10  # of the states, relative to the initial ones
_LOOSEST_TOLERANCE = 1e-7  # the tolerance grows with the rounding of a stiff model, up to this
_SPACING = 6.0  # between poles: closer ones need more factorisations, wider ones more steps
_POLE_OFFSET = 1.0137  # keeps the poles off round numbers, where an unstable model may have its own
_RITZ_COUNT = 8  # for the fastest rate, of which a rough value will do
_STEPS_PER_CHECK = 6  # at least; a check costs a projection and a dense simulation
_MAX_STEPS = 160  # for one window: more steps cover more time, but each costs more
_MIN_CYCLES = 16  # are allowed however many poles a cycle has
_ROOMY = 0.4  # a window that took less than this share of _MAX_STEPS is followed by one twice as long
_SHRINKAGE = 4  # of a window that no space covers
_SHORTEST_WINDOW = 0.1  # in the fastest time scale; if this fails, a shorter one will not help
_MAX_WINDOWS = 5000  # each keeps its projected model in memory
_FIRST_PROBE = 0.3  # in the fastest time scale, so that the fastest mode is seen before it decays
_PROBES_PER_POLE = 4  # spaced geometrically, for decay
_EVEN_PROBES = 8  # spaced evenly, for oscillation
_DEPENDENT = 1e-13  # of a block's size: a new direction below this is rounding


@dataclass(frozen=True)
class Window:
    start: float
    response: FreeResponse | ForcedResponse
    observer: Array

    def at(self, times: np.ndarray) -> Array:
        """The projected model is small, so it runs on the host."""
        backend = backend_of(self.observer)
        if backend.is_numpy:
            return self.response.at(times - self.start, self.observer)
        return self.observer @ backend.asarray(self.response.at(times - self.start, None))


class KrylovResponse:
    """observer @ x(t) for E ẋ = A x + E B u from the states X, or for the transposed pencil."""

    def __init__(
        self,
        pencil: SparsePencil,
        observer: Array,
        X: Array,
        longest: float,
        *,
        transposed: bool = False,
        forcing: tuple[Array, Signal] | None = None,
    ) -> None:
        self._pencil = pencil
        self._backend = pencil.backend
        self._transposed = transposed
        ritz = pencil.largest_poles(_RITZ_COUNT)
        inputs = 0 if forcing is None else forcing[0].shape[1]
        pencil.expect(transposed, X.shape[1] + inputs)
        self._fastest = max(float(np.abs(ritz).max()), 1 / (longest or 1.0))
        self._is_galerkin = pencil.has_mass and pencil.has_symmetric_mass and pencil.E.diagonal().min() > 0
        self._windows: list[Window] = []
        self._cover(observer, X, longest, forcing)

    def _cover(self, observer: Array, X: Array, longest: float, forcing: tuple[Array, Signal] | None) -> None:
        """Add windows until they reach `longest`. Each starts from the last state of the one before."""
        start = 0.0
        span = longest or 1 / self._fastest
        while not self._windows or start < longest:
            is_last = start + span >= longest
            if is_last and longest != start:
                span = longest - start
            sources = X if forcing is None else self._backend.xp.concat([X, forcing[0]], axis=1)
            space = self._space(sources, span)
            del sources
            is_stuck = space is None and span * self._fastest < _SHORTEST_WINDOW
            if is_stuck or len(self._windows) > _MAX_WINDOWS:
                raise ConvergenceError(
                    f"the sparse integrator does not get past t = {start:g}; shorten the time grid, "
                    'or build the system with solver="dense"'
                )
            if space is None:
                span /= _SHRINKAGE
                continue
            Vt, H = space
            response: FreeResponse | ForcedResponse
            if forcing is None:
                response = FreeResponse(H, to_host(Vt @ X), span, span)
            else:
                B, signal = forcing
                part = signal.window(start, start + span)
                response = ForcedResponse(H, to_host(Vt @ B), to_host(Vt @ X), part, span, span)
            self._windows.append(Window(start, response, observer @ Vt.T))
            if is_last:
                break
            final = response.at(np.array([span]), None)[0]
            X = Vt.T @ self._backend.asarray(final)
            start += span
            if Vt.shape[0] < _ROOMY * _MAX_STEPS * X.shape[1]:
                span *= 2

    def at(self, times: np.ndarray) -> Array:
        """For ascending `times`."""
        starts = [window.start for window in self._windows]
        parts = np.split(times, np.searchsorted(times, starts[1:]))
        pairs = zip(self._windows, parts, strict=True)
        return self._backend.xp.concat([window.at(part) for window, part in pairs if len(part)])

    def _poles(self, span: float) -> list[complex]:
        """From a fixed geometric set, so that other windows and other calls find their factorisations."""
        low = math.floor(math.log(2 / span, _SPACING) + 0.5)
        high = max(low + 1, math.floor(math.log(self._fastest, _SPACING)))
        return [complex(_POLE_OFFSET * _SPACING**k) for k in range(low, high + 1)]

    def _probes(self, span: float, pole_count: int) -> np.ndarray:
        """The times at which the states from two spaces are compared."""
        first = min(_FIRST_PROBE / self._fastest, span)
        geometric = np.geomspace(first, span, _PROBES_PER_POLE * pole_count)
        return np.union1d(geometric, span * np.linspace(0, 1, _EVEN_PROBES))

    def _space(self, X: Array, span: float) -> tuple[Array, Array] | None:
        """Orthonormal rows that hold e^{At} X on [0, span], and the projected matrix; None if there are none."""
        pencil = self._pencil
        xp = self._backend.xp
        X = X / power_of_two(xp.max(xp.abs(X), axis=0))  # first, so that the norms cannot overflow
        X = X / power_of_two(row_norms(X.T))
        block = _new_rows(X, self._backend.zeros(0, pencil.order))
        Vt = block
        if Vt.shape[0] == 0:  # at rest, and any direction will do
            return self._backend.zeros(1, pencil.order), np.zeros((1, 1))
        poles = self._poles(span)
        cycle = poles * math.ceil(_STEPS_PER_CHECK / len(poles))
        probes = self._probes(span, len(poles))
        rounding = 4 * EPS * self._fastest * span
        tolerance = min(max(_TOLERANCE, rounding), _LOOSEST_TOLERANCE)
        previous = None
        for _ in range(max(_MAX_STEPS // len(cycle), _MIN_CYCLES)):
            for pole in cycle:
                if block.shape[0]:
                    rhs = pencil.mass_transposed(block.T) if self._transposed else pencil.mass(block.T)
                    block = _new_rows(pencil.shifted(pole).solve(rhs, self._transposed), Vt)
                    Vt = xp.concat([Vt, block])
            try:
                H, start = self._projected(Vt.T, X)
            except SingularError:
                continue
            if block.shape[0] == 0:  # an invariant subspace
                return Vt, H
            states = FreeResponse(H, start, span, span).at(probes, None)
            if previous is not None and _has_settled(states, previous, tolerance):
                return Vt, H
            previous = states
        return None

    def _projected(self, V: Array, X: Array) -> list[np.ndarray]:
        """The matrix and the states, on the host."""
        pencil = self._pencil
        product = pencil.stiffness(V, transposed=self._transposed)
        if self._is_galerkin:  # in E's inner product, where a dissipative model stays stable
            mass, stiffness, start = host_copies(V.T @ pencil.mass(V), V.T @ product, V.T @ X)
            return [solve(mass, stiffness, "the projected E"), start]
        return host_copies(V.T @ pencil.solve_mass(product, transposed=self._transposed), V.T @ X)


def _has_settled(states: np.ndarray, previous: np.ndarray, tolerance: float) -> bool:
    """Whether the states agree with those from a smaller space. Both have the axes time, coordinate, sample."""
    added = states.shape[1] - previous.shape[1]
    change = states - np.pad(previous, ((0, 0), (0, added), (0, 0)))
    sizes = np.maximum(np.linalg.norm(states, axis=1), 1.0)
    if not np.isfinite(sizes).all():
        return False
    return bool((np.linalg.norm(change, axis=1) <= tolerance * sizes).all())


def _new_rows(W: Array, Vt: Array) -> Array:
    """Orthonormal rows for the part of the columns of W outside the rows of Vt."""
    backend = backend_of(W)
    known = Vt @ W
    Q, R = backend.xp.linalg.qr(W - Vt.T @ known)
    both = to_host(backend.xp.concat([R, known]))
    U, sigma, _ = np.linalg.svd(np.nan_to_num(both[: R.shape[0]]))
    size = largest(row_norms(both.T))
    rank = int((sigma > _DEPENDENT * size).sum())
    if rank == 0:
        return Vt[:0, :]
    if rank < len(U):
        Q = Q @ backend.asarray(U[:, :rank])
    return backend.xp.linalg.qr(Q - Vt.T @ (Vt @ Q))[0].T  # what the first pass left along Vt is below 1e-2
