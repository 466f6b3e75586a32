"""IRKA and ISRK, in Sylvester form.

V spans the solution of A V + V Âᵀ + B B̂ᵀ = 0. IRKA takes W from Aᵀ W + W Â + Cᵀ Ĉ = 0 and ISRK
takes W = Q V. Both start from balanced truncation. Most steps run on a balanced model of moderate
order, on the host; the last ones run on the full model.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.linalg

from .._progress import stage
from ..backend import Array, backend_of, to_host
from ..backend.linalg import solve
from ..backend.threads import run_all, single_threaded
from ..equations.sylvester import solve_triangular_sylvester
from ..errors import ConvergenceWarning, SingularError, warn
from ..models.balancing import Balancing
from ..models.bases import dual_rows
from ..models.dynamics import Dynamics
from ..models.projection import Projection, project
from .balanced import balanced_bases

MAX_STEPS = 400  # on the intermediate model, where they are cheap
MAX_FULL_STEPS = 30  # on the full model, where each solves with every pole
_TOLERANCE = 1e-6  # on the move of each pole, relative to its real part
_INTERMEDIATE_TOLERANCE = _TOLERANCE / 10  # tighter, to leave little for the dear steps
_LEAST_REAL_PART = 1e-300  # keeps a pole on the imaginary axis from dividing by zero
_LONGEST_CYCLE = 12  # older iterates that are kept to compare with
_CYCLE_CLOSENESS = 1e-4  # a return this close to an older iterate, relative to the last move, counts as a cycle
# The size of the intermediate model. A larger one makes its own steps dearer, and leaves fewer for the full model.
_NEGLIGIBLE = 1e-8  # a Hankel singular value, relative to the first that the target order leaves out
_ABOVE_NOISE = 100  # times their rounding; the states of smaller values are poorly determined
_MOST_PER_STATE = 4  # states for each of the target order
_MOST_EXTRA = 100  # and states beyond those
_SHRINK_PARTS = 8  # an unstable one loses one of these parts of its states above the target order


@dataclass(frozen=True)
class Iterate:
    """The projected matrices on the host, and the rows Wᵀ that give their states."""

    Wt: Array
    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    poles: np.ndarray

    @property
    def is_stable(self) -> bool:
        return bool(self.poles.real.max() < 0)


def _iterate(projection: Projection, B: Array) -> Iterate:
    A = to_host(projection.A)
    Wt = projection.rows
    return Iterate(Wt=Wt, A=A, B=to_host(Wt @ B), C=to_host(projection.C), poles=np.linalg.eigvals(A))


def _distance(a: Iterate, b: Iterate) -> float:
    """How far a pole of either is at most from the nearest of the other, relative to the real parts in `a`."""
    real_parts = np.maximum(np.abs(a.poles.real), _LEAST_REAL_PART)
    gaps = np.abs(a.poles[:, None] - b.poles) / real_parts[:, None]
    return float(max(gaps.min(axis=0).max(), gaps.min(axis=1).max()))


def _fixed_point(
    step: Callable[[Iterate], Iterate], start: Iterate, limit: int, tolerance: float, keep: Callable[[Iterate], None]
) -> tuple[Iterate, int, str | None]:
    """The last iterate, the steps taken, and why they failed, if they did."""
    history = [start]
    for count in range(1, limit + 1):
        try:
            new = step(history[-1])
        except (SingularError, np.linalg.LinAlgError):
            return history[-1], count, "broke down"
        keep(new)
        distances = [_distance(new, old) for old in reversed(history)]
        change = distances[0]
        earlier = distances[1:]  # to the iterates two steps back, three steps back, and so on
        if change < tolerance:
            failure = None if new.is_stable else "reached an unstable model"
            return new, count, failure
        if earlier and min(earlier) < _CYCLE_CLOSENESS * change:
            period = 2 + int(np.argmin(earlier))
            return new, count, f"cycles with period {period}"
        # Only the poles of older iterates matter, and their bases may be large.
        history = [replace(old, Wt=np.empty(0)) for old in history[-_LONGEST_CYCLE:]]
        history.append(new)
    return history[-1], limit, f"did not converge (its poles still move by {change:.0e})"


class _Intermediate:
    """The balanced model on which most steps run, in its Schur basis."""

    def __init__(self, balanced: Iterate, sigma: np.ndarray, one_sided: bool) -> None:
        self.model = balanced
        self._sigma = sigma
        self._one_sided = one_sided
        self._T, self._U = scipy.linalg.schur(balanced.A)

    def project(self, V: np.ndarray, Wt: np.ndarray) -> Iterate:
        projection = Projection(A=Wt @ self.model.A @ V, C=self.model.C @ V, rows=Wt)
        return _iterate(projection, self.model.B)

    def _solutions(self, rom: Iterate) -> tuple[np.ndarray, np.ndarray]:
        """V and W of the two Sylvester equations. ISRK has no second one, and gets V twice."""
        S, Q = scipy.linalg.schur(rom.A.T)
        S[np.diag_indices_from(S)] = -np.abs(np.diagonal(S))  # mirror unstable poles
        U = self._U
        inputs = -(U.T @ self.model.B) @ (rom.B.T @ Q)
        V = U @ solve_triangular_sylvester(self._T, S, inputs) @ Q.T
        if self._one_sided:
            return V, V
        outputs = -(self.model.C @ U).T @ (rom.C @ Q)
        W = U @ solve_triangular_sylvester(self._T, S, outputs, transposed=True) @ Q.T
        return V, W

    def step(self, rom: Iterate) -> Iterate:
        V, W = self._solutions(rom)
        V = np.linalg.qr(V).Q
        if self._one_sided:
            W = self._sigma[:, None] * V  # the Gramians of a balanced model are diag(σ)
        W = np.linalg.qr(W).Q
        return self.project(V, dual_rows(W.T, V))

    def cost(self, rom: Iterate) -> float:
        """The squared H2 error, less the model's own squared norm."""
        if not rom.is_stable:
            return np.inf
        P = scipy.linalg.solve_sylvester(rom.A, rom.A.T, -rom.B @ rom.B.T)
        V, _ = self._solutions(rom)
        return float(np.sum((rom.C @ P - 2 * self.model.C @ V) * rom.C))


def _full_step(dynamics: Dynamics, B: Array, observable: Array | None, rom: Iterate) -> Iterate:
    """One step on the full model. In the eigenbasis of Â each pole has its own solve, so they run side by side."""
    backend = dynamics.backend
    xp = backend.xp
    poles, X = np.linalg.eig(rom.A)
    X_inverse = np.linalg.inv(X)
    upper = np.flatnonzero(poles.imag >= 0)  # one pole of each conjugate pair

    def tangent(M: Array, direction: np.ndarray, pole: complex) -> Array:
        """M @ direction for a real M; real if the pole is."""
        real = M @ backend.asarray(direction.real[:, None].copy())
        if not pole.imag:
            return real
        imaginary = M @ backend.asarray(direction.imag[:, None].copy())
        return real + xp.astype(imaginary, xp.complex128) * 1j

    def solve_pole(i: int) -> tuple[Array, Array]:
        pole = complex(poles[i])
        mirrored = complex(abs(pole.real), -pole.imag)
        left = None
        if observable is None:
            left = tangent(dynamics.C.T, rom.C @ X[:, i], pole)
        right = tangent(B, X_inverse[i] @ rom.B, pole)
        return dynamics.structure.resolve(mirrored, right, left)

    def assemble(columns: list[Array], back: np.ndarray) -> Array:
        """The real basis whose columns in the eigenbasis are these and their conjugates."""
        multiplicities = np.where(poles[upper].imag > 0, 2.0, 1.0)
        weighted = back * multiplicities[:, None]
        modal = xp.concat([xp.astype(column, xp.complex128) for column in columns], axis=1)
        return xp.real(modal @ backend.asarray(weighted.astype(complex)))

    solved = run_all([partial(solve_pole, int(i)) for i in upper], backend)
    V = assemble([v for v, _ in solved], X.T[upper])
    V = solve((rom.Wt @ V).T, V.T, "the new basis").T  # keep the coordinates of the last step
    if observable is None:
        Wt = assemble([w for _, w in solved], X_inverse[upper]).T
    else:
        Wt = (observable @ V).T @ observable
    return _iterate(project(dynamics, V, Wt), B)


def interpolate(
    dynamics: Dynamics, B: Array, balancing: Balancing, order: int, method: str
) -> tuple[Projection, int, bool]:
    """The model of "irka" or "isrk" for (A, B, C), the steps taken, and whether they converged.

    If not, there is a warning and the model is the best stable iterate.
    """
    one_sided = method == "isrk"
    balanced = _stable_balanced_model(dynamics, B, balancing, order)
    size = len(balanced.A)
    small = _Intermediate(balanced, balancing.sigma[:size], one_sided)
    start = small.project(np.eye(size, order), np.eye(order, size))  # balanced truncation
    seen = [start]

    def lifted(rom: Iterate) -> Iterate:
        """An iterate of the intermediate model, with rows that act on the states of the full one."""
        Wt = backend_of(balanced.Wt).asarray(rom.Wt) @ balanced.Wt
        return replace(rom, Wt=dynamics.realisation.leave(Wt))

    with stage(method.upper()) as report:
        with single_threaded():
            rom, steps, failure = _fixed_point(small.step, start, MAX_STEPS, _INTERMEDIATE_TOLERANCE, seen.append)
        report(0.5)
        if failure is None:
            observable = dynamics.observability if one_sided else None
            step = partial(_full_step, dynamics, B, observable)
            rom, full_steps, failure = _fixed_point(step, lifted(rom), MAX_FULL_STEPS, _TOLERANCE, lambda _: None)
            steps += full_steps
    if failure is not None:
        warn(
            f"{method.upper()} {failure} after {steps} steps; the stable iterate with the least H2 error "
            "is used instead, and can be certified like any other model",
            ConvergenceWarning,
        )
        with single_threaded():
            rom = lifted(min(seen, key=small.cost))
    return Projection(A=rom.A, C=rom.C, rows=rom.Wt), steps, failure is None


def _stable_balanced_model(dynamics: Dynamics, B: Array, balancing: Balancing, order: int) -> Iterate:
    """The balanced model that leaves out only what is negligible beside the target order's error."""
    realisation = dynamics.realisation
    entered = realisation.enter(B)
    size = _intermediate_size(balancing, order)
    while True:
        V, Wt = balanced_bases(balancing, size)
        projection = Projection(A=Wt @ realisation.times(V), C=realisation.C @ V, rows=Wt)
        model = _iterate(projection, entered)
        if model.is_stable or size == order:
            return model
        size -= max(1, (size - order) // _SHRINK_PARTS)


def _intermediate_size(balancing: Balancing, order: int) -> int:
    sigma = balancing.sigma[: balancing.rank]
    first_left_out = sigma[min(order, len(sigma) - 1)]
    floor = max(_NEGLIGIBLE * first_left_out, _ABOVE_NOISE * balancing.noise)
    significant = int(np.count_nonzero(sigma > floor))
    affordable = _MOST_PER_STATE * order + _MOST_EXTRA
    return max(order, min(significant, affordable))
