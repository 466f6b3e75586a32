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
from ..models.dynamics import Dynamics
from ..models.reduced import Projection, dual_rows, project
from .balanced import balanced_bases

MAX_STEPS = 400
MAX_FULL_STEPS = 30
_TOLERANCE = 1e-6  # on the move of each pole, relative to its real part
_LONGEST_CYCLE = 12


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
    A, Wt = to_host(projection.A), projection.rows
    return Iterate(Wt, A, to_host(Wt @ B), to_host(projection.C), np.linalg.eigvals(A))


def _distance(a: Iterate, b: Iterate) -> float:
    gaps = np.abs(a.poles[:, None] - b.poles) / np.maximum(np.abs(a.poles.real), 1e-300)[:, None]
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
        change, *earlier = (_distance(new, old) for old in reversed(history))
        if change < tolerance:
            return new, count, None if new.is_stable else "reached an unstable model"
        if earlier and min(earlier) < 1e-4 * change:
            return new, count, f"cycles with period {2 + int(np.argmin(earlier))}"
        # Only the poles of older iterates matter, and their bases may be large.
        history = [*(replace(h, Wt=np.empty(0)) for h in history[-_LONGEST_CYCLE:]), new]
    return history[-1], limit, f"did not converge (its poles still move by {change:.0e})"


class _Intermediate:
    """The balanced model on which most steps run, in its Schur basis."""

    def __init__(self, balanced: Iterate, sigma: np.ndarray, one_sided: bool) -> None:
        self.model, self._sigma, self._one_sided = balanced, sigma, one_sided
        self._T, self._U = scipy.linalg.schur(balanced.A)

    def project(self, V: np.ndarray, Wt: np.ndarray) -> Iterate:
        return _iterate(Projection(Wt @ self.model.A @ V, self.model.C @ V, Wt), self.model.B)

    def _solutions(self, rom: Iterate) -> tuple[np.ndarray, np.ndarray]:
        S, Q = scipy.linalg.schur(rom.A.T)
        S[np.diag_indices_from(S)] = -np.abs(np.diagonal(S))  # mirror unstable poles
        U, B, C = self._U, self.model.B, self.model.C
        V = U @ solve_triangular_sylvester(self._T, S, -(U.T @ B) @ (rom.B.T @ Q)) @ Q.T
        if self._one_sided:
            return V, V
        return V, U @ solve_triangular_sylvester(self._T, S, -(C @ U).T @ (rom.C @ Q), transposed=True) @ Q.T

    def step(self, rom: Iterate) -> Iterate:
        V, W = (np.linalg.qr(M)[0] for M in self._solutions(rom))
        if self._one_sided:
            W = np.linalg.qr(self._sigma[:, None] * V)[0]
        return self.project(V, dual_rows(W.T, V))

    def cost(self, rom: Iterate) -> float:
        """The squared H2 error, less the model's own squared norm."""
        if not rom.is_stable:
            return np.inf
        P = scipy.linalg.solve_sylvester(rom.A, rom.A.T, -rom.B @ rom.B.T)
        return float(np.sum((rom.C @ P - 2 * self.model.C @ self._solutions(rom)[0]) * rom.C))


def _full_step(dynamics: Dynamics, B: Array, observable: Array | None, rom: Iterate) -> Iterate:
    """One step on the full model. In the eigenbasis of Â each pole has its own solve, so they run side by side."""
    backend, structure = dynamics.backend, dynamics.structure
    xp = backend.xp
    poles, X = np.linalg.eig(rom.A)
    Xi = np.linalg.inv(X)
    upper = np.flatnonzero(poles.imag >= 0)

    def tangent(M: Array, direction: np.ndarray, pole: complex) -> Array:
        real, imaginary = (M @ backend.asarray(part[:, None].copy()) for part in (direction.real, direction.imag))
        return real + xp.astype(imaginary, xp.complex128) * 1j if pole.imag else real

    def solve_pole(i: int) -> tuple[Array, Array]:
        pole = complex(poles[i])
        left = tangent(dynamics.C.T, rom.C @ X[:, i], pole) if observable is None else None
        return structure.resolve(complex(abs(pole.real), -pole.imag), tangent(B, Xi[i] @ rom.B, pole), left)

    def assemble(columns: list[Array], back: np.ndarray) -> Array:
        back = back * np.where(poles[upper].imag > 0, 2.0, 1.0)[:, None]
        modal = xp.concat([xp.astype(column, xp.complex128) for column in columns], axis=1)
        return xp.real(modal @ backend.asarray(back.astype(complex)))

    solved = run_all([partial(solve_pole, int(i)) for i in upper], backend)
    V = assemble([v for v, _ in solved], X.T[upper])
    V = solve((rom.Wt @ V).T, V.T, "the new basis").T  # keep the coordinates of the last step
    Wt = assemble([w for _, w in solved], Xi[upper]).T if observable is None else (observable @ V).T @ observable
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
    seen = [small.project(np.eye(size, order), np.eye(order, size))]

    def lifted(rom: Iterate) -> Iterate:
        return replace(rom, Wt=dynamics.realisation.leave(backend_of(balanced.Wt).asarray(rom.Wt) @ balanced.Wt))

    with stage(method.upper()) as report:
        with single_threaded():
            rom, steps, failure = _fixed_point(small.step, seen[0], MAX_STEPS, _TOLERANCE / 10, seen.append)
        report(0.5)
        if failure is None:
            step = partial(_full_step, dynamics, B, dynamics.observability if one_sided else None)
            rom, more, failure = _fixed_point(step, lifted(rom), MAX_FULL_STEPS, _TOLERANCE, lambda _: None)
            steps += more
    if failure is not None:
        warn(
            f"{method.upper()} {failure} after {steps} steps; the stable iterate with the least H2 error "
            "is used instead, and can be certified like any other model",
            ConvergenceWarning,
        )
        with single_threaded():
            rom = lifted(min(seen, key=small.cost))
    return Projection(rom.A, rom.C, rom.Wt), steps, failure is None


def _stable_balanced_model(dynamics: Dynamics, B: Array, balancing: Balancing, order: int) -> Iterate:
    """The balanced model that leaves out only what is negligible beside the target order's error."""
    realisation, sigma = dynamics.realisation, balancing.sigma[: balancing.rank]
    floor = max(1e-8 * sigma[min(order, len(sigma) - 1)], 100 * balancing.noise)
    size, entered = max(order, min(int((sigma > floor).sum()), 4 * order + 100)), realisation.enter(B)
    while True:
        V, Wt = balanced_bases(balancing, size)
        model = _iterate(Projection(Wt @ realisation.times(V), realisation.C @ V, Wt), entered)
        if model.is_stable or size == order:
            return model
        size -= max(1, (size - order) // 8)
