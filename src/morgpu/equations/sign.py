"""Dense Lyapunov equations by the scaled sign-function iteration.

    A ← (A/c + c A⁻¹)/2,    Z ← [Z/√c, √c A⁻¹Z]/√2

leaves the solution of A P + P Aᵀ + Z Zᵀ = 0 unchanged and drives A to −I, where P = Z Zᵀ/2.
The inverses do not depend on Z, so one sequence serves every equation with A or Aᵀ.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

from .._progress import stage
from ..backend import EPS, Array, backend_of
from ..backend.linalg import (
    frobenius,
    inv,
    norm,
    norm_from_sums,
    norms,
    power_of_two,
    r_factor,
    row_norms,
    trim_columns,
    unit_scale,
)
from ..backend.memory import require_memory
from ..backend.threads import single_threaded
from ..backend.wide import blockwise
from ..errors import ConvergenceError, SingularError
from ..proof.arithmetic.splitting import split_sum
from .stability import require_stable

MAX_STEPS = 70
_USUAL_STEPS = 14
_PROBES = 8
_SUSPICIOUS = 1e11  # ‖A‖ times the energy of a random state; a pole on the axis gives about 1/eps
_TRIM_FLOOR = 4 * EPS
_REFINED = (1e3, 1e12)  # conditions at which refining an inverse is worth its cost, and converges


class LyapunovSolver(Protocol):
    """For the equations of one stable dense matrix, with the meanings of `SignIteration`."""

    @property
    def condition(self) -> float: ...

    def factor(self, B: Array, *, transposed: bool = False, by_row: bool = True) -> Array: ...

    def solve_transposed(self, M: Array) -> Array: ...


@dataclass(frozen=True)
class Step:
    scale: Array  # c, left on the device
    inverse: Array


def require_room(A: Array, order: int, copies: int = _USUAL_STEPS + 6) -> None:
    require_memory(
        8 * copies * order**2,
        f"a dense solve of order {order:,}",
        "pass A as a SciPy sparse matrix and leave the choice of solver to morgpu",
        backend_of(A),
    )


def newton_step(A: Array, inverse: Array, scale: Array) -> Array:
    result = inverse * (scale * scale)  # in place from here on: large temporaries cost as much as their pages
    result += A
    result *= 0.5 / scale
    return result


def _condition(A: Array, inverse: Array) -> float:
    return math.prod(norms(A, inverse).tolist()) / A.shape[0]


def _refined(A: Array, inverse: Array) -> Array:
    """The inverse to about working precision, if A is ill-conditioned.

    Each column of a computed inverse belongs to another matrix near A. That costs the small Hankel singular
    values up to three digits, nearly all in the first step, which takes the root of the condition number.
    """
    if not _REFINED[0] < _condition(A, inverse) < _REFINED[1]:
        return inverse
    return inverse + inverse @ split_sum((-A, inverse), start=backend_of(A).eye(A.shape[0])).value


class SignIteration:
    """The sequence of inverses of a stable matrix. Making one raises if the matrix does not look stable."""

    def __init__(self, A: Array, name: str) -> None:
        self._A, self._backend = A, backend_of(A)
        self.steps: list[Step] = []
        require_room(A, A.shape[0])
        # At these orders threads do not speed up an inverse, and would still spin when the factors start.
        with single_threaded(self._backend.is_numpy and 100 < A.shape[0] <= 500):
            try:
                converged = self._iterate(A)
            except SingularError:
                converged = False
            if not converged or not self._probe_energy() * norm(A) < _SUSPICIOUS:
                require_stable(A, name)
        if not converged:
            raise ConvergenceError(
                f"the sign iteration did not converge for {name}, although its poles look stable: "
                "it is too close to an unstable model for double precision; add damping or rescale it"
            )

    @property
    def condition(self) -> float:
        """About the condition number of A. A mere grading of its rows and columns counts for 1e4 at most."""
        inverse = self.steps[0].inverse
        return min(_condition(self._A, inverse), 1e4 * norm_from_sums(self._A * inverse.T))

    def _iterate(self, A: Array) -> bool:
        xp, identity = self._backend.xp, self._backend.eye(A.shape[0])
        distance = math.inf
        with stage("sign iteration") as report:
            for k in range(MAX_STEPS):
                report(k / (k + 4))
                if distance < math.sqrt(EPS):  # here A⁻¹ = −2I − A to rounding
                    self.steps.append(Step(self._backend.zeros() + 1.0, -2.0 * identity - A))
                    return True
                inverse = inv(A, "A") if k else _refined(A, inv(A, "A"))
                scale = xp.sqrt(frobenius(A) / frobenius(inverse))
                self.steps.append(Step(scale, inverse))
                previous, A = A, newton_step(A, inverse, scale)
                before, distance = distance, norm(A + identity)
                stalled = distance > 1 and abs(distance - before) < 1e-8 * distance
                if not math.isfinite(distance) or (stalled and norm(A - previous) < 1e-8 * distance):
                    return False  # settled on a sign matrix other than −I
        return False

    def _probe_energy(self) -> float:
        """A randomised estimate of the mean energy ∫|x|² of a unit initial state."""
        xp, order = self._backend.xp, self.steps[0].inverse.shape[0]
        V = self._backend.random(order, _PROBES)
        for k, step in enumerate(self.steps):
            mix = self._backend.random(2 * _PROBES, _PROBES, seed=k + 1) / math.sqrt(_PROBES)
            V = xp.concat(_doubled(V, step.scale, step.inverse), axis=1) @ mix
        return min(norm(V), 1e150) ** 2 / (2 * order * _PROBES)

    def _oriented(self, transposed: bool) -> Iterator[tuple[Array, Array]]:
        return ((step.scale, step.inverse.T if transposed else step.inverse) for step in self.steps)

    def factor(self, B: Array, *, transposed: bool = False, by_row: bool = True) -> Array:
        """Z with A Z Zᵀ + Z Zᵀ Aᵀ + B Bᵀ = 0, or with Aᵀ for A; for a taller B, with A ⊗ I.

        With `by_row` each row keeps its own relative accuracy, which may take more columns.
        """
        size = unit_scale(B)
        Z = compress(B / size, by_row)
        *steps, (_, last) = self._oriented(transposed)
        # Products and compressions alternate between NumPy's BLAS and SciPy's.
        with single_threaded(self._backend.is_numpy and 100 < Z.shape[0] < 1000):
            for scale, inverse in steps:
                Z = self._backend.xp.concat(_doubled(Z, scale, inverse), axis=1)
                # Near the full rank there is little to trim, and a plain QR is much faster.
                Z = r_factor(Z.T).T if Z.shape[1] > Z.shape[0] else compress(Z, by_row)
            # The last step's two blocks differ by less than √eps, so their mean serves for both.
            Z = (Z - blockwise(last, Z)) * 0.5
            return (compress(Z, by_row) if Z.shape[1] == Z.shape[0] else Z) * (size / math.sqrt(2))

    def solve_transposed(self, M: Array) -> Array:
        """H with Aᵀ H + H A + M = 0, for a symmetric M of full rank."""
        for scale, inverse in self._oriented(True):
            M = newton_step(M, inverse @ M @ inverse.T, scale)
        return (M + M.T) / 4


def _doubled(Z: Array, scale: Array, inverse: Array) -> list[Array]:
    return [Z * (0.5 / scale) ** 0.5, blockwise(inverse, Z) * (0.5 * scale) ** 0.5]


def compress(Z: Array, by_row: bool) -> Array:
    """A factor of Z Zᵀ with its numerical rank."""
    if Z.shape[1] == 0:
        return Z
    sizes = power_of_two(row_norms(Z)[:, None] if by_row else frobenius(Z)[None])
    return trim_columns(Z / sizes, _TRIM_FLOOR) * sizes
