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
_SPACING = 6.0
_STEPS_PER_CHECK = 6
_MAX_STEPS = 160
_MAX_WINDOWS = 5000
_DEPENDENT = 1e-13


@dataclass(frozen=True)
class Window:
    start: float
    response: FreeResponse | ForcedResponse
    observer: Array

    def at(self, times: np.ndarray) -> Array:
        """The projected model is small, so it runs on the host."""
        if (backend := backend_of(self.observer)).is_numpy:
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
        self._pencil, self._backend, self._transposed = pencil, pencil.backend, transposed
        ritz = pencil.largest_poles(8)
        pencil.expect(transposed, X.shape[1] + (0 if forcing is None else forcing[0].shape[1]))
        self._fastest = max(float(np.abs(ritz).max()), 1 / (longest or 1.0))
        self._is_galerkin = pencil.has_mass and pencil.has_symmetric_mass and pencil.E.diagonal().min() > 0
        self._windows: list[Window] = []
        xp, start, span = self._backend.xp, 0.0, longest or 1 / self._fastest
        while not self._windows or start < longest:
            last = start + span >= longest
            span = (longest - start or span) if last else span
            space = self._space(X if forcing is None else xp.concat([X, forcing[0]], axis=1), span)
            if len(self._windows) > _MAX_WINDOWS or (space is None and span * self._fastest < 0.1):
                raise ConvergenceError(
                    f"the sparse integrator does not get past t = {start:g}; shorten the time grid, "
                    'or build the system with solver="dense"'
                )
            if space is None:
                span /= 4
                continue
            Vt, H = space
            response: FreeResponse | ForcedResponse
            if forcing is None:
                response = FreeResponse(H, to_host(Vt @ X), span, span)
            else:
                response = ForcedResponse(
                    H, to_host(Vt @ forcing[0]), to_host(Vt @ X), forcing[1].window(start, start + span), span, span
                )
            self._windows.append(Window(start, response, observer @ Vt.T))
            if last:
                break
            X, start = Vt.T @ self._backend.asarray(response.at(np.array([span]), None)[0]), start + span
            if Vt.shape[0] < 0.4 * _MAX_STEPS * X.shape[1]:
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
        return [complex(1.0137 * _SPACING**k) for k in range(low, high + 1)]

    def _space(self, X: Array, span: float) -> tuple[Array, Array] | None:
        """Orthonormal rows that hold e^{At} X on [0, span], and the projected matrix; None if there are none."""
        pencil, xp = self._pencil, self._backend.xp
        X = X / power_of_two(xp.max(xp.abs(X), axis=0))
        X = X / power_of_two(row_norms(X.T))
        Vt = block = _new_rows(X, self._backend.zeros(0, pencil.order))
        if Vt.shape[0] == 0:  # at rest, and any direction will do
            return self._backend.zeros(1, pencil.order), np.zeros((1, 1))
        poles = self._poles(span)
        cycle = poles * -(-_STEPS_PER_CHECK // len(poles))
        probes = np.union1d(
            np.geomspace(min(0.3 / self._fastest, span), span, 4 * len(poles)), span * np.linspace(0, 1, 8)
        )
        tolerance = min(max(_TOLERANCE, 4 * EPS * self._fastest * span), 1e-7)
        previous = None
        for _ in range(max(_MAX_STEPS // len(cycle), 16)):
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
            if previous is not None:
                change = states - np.pad(previous, ((0, 0), (0, Vt.shape[0] - previous.shape[1]), (0, 0)))
                sizes = np.maximum(np.linalg.norm(states, axis=1), 1.0)
                if np.isfinite(sizes).all() and (np.linalg.norm(change, axis=1) <= tolerance * sizes).all():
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


def _new_rows(W: Array, Vt: Array) -> Array:
    """Orthonormal rows for the part of the columns of W outside the rows of Vt."""
    backend, known = backend_of(W), Vt @ W
    Q, R = backend.xp.linalg.qr(W - Vt.T @ known)
    both = to_host(backend.xp.concat([R, known]))
    U, sigma, _ = np.linalg.svd(np.nan_to_num(both[: R.shape[0]]))
    if not (rank := int((sigma > _DEPENDENT * largest(row_norms(both.T))).sum())):
        return Vt[:0, :]
    W = Q if rank == len(U) else Q @ backend.asarray(U[:, :rank])
    return backend.xp.linalg.qr(W - Vt.T @ (Vt @ W))[0].T  # what the first pass left along Vt is below 1e-2
