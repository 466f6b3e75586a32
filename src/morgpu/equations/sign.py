"""Dense Lyapunov equations by the scaled sign-function iteration.

    A ← (A/c + c A⁻¹)/2,    Z ← [Z/√c, √c A⁻¹Z]/√2

leaves the solution of A P + P Aᵀ + Z Zᵀ = 0 unchanged and drives A to −I, where P = Z Zᵀ/2.
The inverses do not depend on Z, so one sequence serves every equation with A or Aᵀ.
"""

import math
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

MAX_STEPS = 70  # a step about doubles the damping of a pole near the axis, and a double has 53 bits
_USUAL_STEPS = 14  # for the estimate of memory: each step keeps an inverse
_WORK_COPIES = 6  # matrices that are alive beside the inverses
_PROBES = 8  # random states; their energy is needed only to an order of magnitude
_LARGEST_PROBE = 1e150  # its square does not overflow
_SUSPICIOUS = 1e11  # ‖A‖ times the energy of a random state; a pole on the axis gives about 1/eps
_STALLED = 1e-8  # a relative change so small that the iteration has reached its limit
_TRIM_FLOOR = 4 * EPS  # smaller directions of a factor are rounding
_WORTH_REFINING = 1e3  # below this condition, refining an inverse is not worth its cost
_REFINABLE = 1e12  # above this condition, refinement may not converge
_GRADING = 1e4  # the most that a mere grading of rows and columns adds to the condition
_UNTHREADED_ORDER = 100  # up to here there is too little work for a limit on threads to matter
_SERIAL_INVERSE_ORDER = 500  # up to here threads do not speed up an inverse, and still spin when the factors start
_SERIAL_FACTOR_ORDER = 1000  # below this, the threads of NumPy's BLAS and of SciPy's get in each other's way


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


def require_room(A: Array, order: int, copies: int = _USUAL_STEPS + _WORK_COPIES) -> None:
    """Raise unless the device of A has room for this many dense matrices of this order."""
    require_memory(
        8 * copies * order**2,
        f"a dense solve of order {order:,}",
        "pass A as a SciPy sparse matrix and leave the choice of solver to morgpu",
        backend_of(A),
    )


def newton_step(A: Array, inverse: Array, scale: Array) -> Array:
    """(A/c + c `inverse`)/2 for the `scale` c."""
    result = inverse * (scale * scale)  # in place from here on: large temporaries cost as much as their pages
    result += A
    result *= 0.5 / scale
    return result


def _condition(A: Array, inverse: Array) -> float:
    size, inverse_size = norms(A, inverse).tolist()
    return float(size * inverse_size / A.shape[0])


def _refined(A: Array, inverse: Array) -> Array:
    """The inverse to about working precision, if A is ill-conditioned.

    Each column of a computed inverse belongs to another matrix near A. That costs the small Hankel singular
    values up to three digits, nearly all in the first step, which takes the root of the condition number.
    """
    if not _WORTH_REFINING < _condition(A, inverse) < _REFINABLE:
        return inverse
    residual = split_sum((-A, inverse), start=backend_of(A).eye(A.shape[0])).value
    return inverse + inverse @ residual


class SignIteration:
    """The sequence of inverses of a stable matrix. Making one raises if the matrix does not look stable."""

    def __init__(self, A: Array, name: str) -> None:
        self._A = A
        self._backend = backend_of(A)
        self.steps: list[Step] = []
        require_room(A, A.shape[0])
        is_serial = self._backend.is_numpy and _UNTHREADED_ORDER < A.shape[0] <= _SERIAL_INVERSE_ORDER
        with single_threaded(is_serial):
            try:
                converged = self._iterate(A)
            except SingularError:
                converged = False
            looks_stable = converged and self._probe_energy() * norm(A) < _SUSPICIOUS
            if not looks_stable:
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
        return min(_condition(self._A, inverse), _GRADING * norm_from_sums(self._A * inverse.T))

    def _iterate(self, A: Array) -> bool:
        """Fill `steps`, and say whether A reached −I."""
        xp = self._backend.xp
        identity = self._backend.eye(A.shape[0])
        distance = math.inf
        with stage("sign iteration") as report:
            for k in range(MAX_STEPS):
                report(k / (k + 4))
                if distance < math.sqrt(EPS):  # here A⁻¹ = −2I − A to rounding
                    self.steps.append(Step(scale=self._backend.zeros() + 1.0, inverse=-2.0 * identity - A))
                    return True
                inverse = inv(A, "A")
                if k == 0:
                    inverse = _refined(A, inverse)
                scale = xp.sqrt(frobenius(A) / frobenius(inverse))
                self.steps.append(Step(scale=scale, inverse=inverse))
                previous = A
                last_distance = distance
                A = newton_step(A, inverse, scale)
                distance = norm(A + identity)
                if not math.isfinite(distance):
                    return False
                has_stalled = distance > 1 and abs(distance - last_distance) < _STALLED * distance
                if has_stalled and norm(A - previous) < _STALLED * distance:
                    return False  # settled on a sign matrix other than −I
        return False

    def _probe_energy(self) -> float:
        """A randomised estimate of the mean energy ∫|x|² of a unit initial state."""
        order = self._A.shape[0]
        V = self._backend.random(order, _PROBES)
        for k, step in enumerate(self.steps):
            mix = self._backend.random(2 * _PROBES, _PROBES, seed=k + 1) / math.sqrt(_PROBES)
            V = _doubled(V, step) @ mix
        return min(norm(V), _LARGEST_PROBE) ** 2 / (2 * order * _PROBES)

    def _oriented(self, transposed: bool) -> list[Step]:
        """The steps for A, or for Aᵀ."""
        if transposed:
            return [Step(scale=step.scale, inverse=step.inverse.T) for step in self.steps]
        return self.steps

    def factor(self, B: Array, *, transposed: bool = False, by_row: bool = True) -> Array:
        """Z with A Z Zᵀ + Z Zᵀ Aᵀ + B Bᵀ = 0, or with Aᵀ for A; for a taller B, with A ⊗ I.

        With `by_row` each row keeps its own relative accuracy, which may take more columns.
        """
        size = unit_scale(B)
        Z = compress(B / size, by_row)
        *steps, last = self._oriented(transposed)
        is_serial = self._backend.is_numpy and _UNTHREADED_ORDER < Z.shape[0] < _SERIAL_FACTOR_ORDER
        with single_threaded(is_serial):
            for step in steps:
                Z = _doubled(Z, step)
                if Z.shape[1] > Z.shape[0]:  # near the full rank there is little to trim, and a plain QR is much faster
                    Z = r_factor(Z.T).T
                else:
                    Z = compress(Z, by_row)
            # The last step's two blocks differ by less than √eps, so their mean serves for both.
            Z = (Z - blockwise(last.inverse, Z)) * 0.5
            if Z.shape[1] == Z.shape[0]:
                Z = compress(Z, by_row)
            return Z * (size / math.sqrt(2))

    def solve_transposed(self, M: Array) -> Array:
        """H with Aᵀ H + H A + M = 0, for a symmetric M of full rank."""
        for step in self.steps:
            M = newton_step(M, step.inverse.T @ M @ step.inverse, step.scale)
        return (M + M.T) / 4


def _doubled(Z: Array, step: Step) -> Array:
    """[Z/√c, √c A⁻¹Z]/√2."""
    kept = Z * (0.5 / step.scale) ** 0.5
    solved = blockwise(step.inverse, Z) * (0.5 * step.scale) ** 0.5
    return backend_of(Z).xp.concat([kept, solved], axis=1)


def compress(Z: Array, by_row: bool) -> Array:
    """A factor of Z Zᵀ with its numerical rank."""
    if Z.shape[1] == 0:
        return Z
    if by_row:
        sizes = power_of_two(row_norms(Z)[:, None])
    else:
        sizes = power_of_two(frobenius(Z)[None])
    return trim_columns(Z / sizes, _TRIM_FLOOR) * sizes
