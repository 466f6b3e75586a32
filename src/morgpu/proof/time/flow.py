"""How a state moves over an interval of time whose length doubles (Lemma 20)."""

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from ...backend.linalg import column_norms
from ..arithmetic.extended import Extended, extended_block, rough_product
from ..arithmetic.rounding import (
    SAFETY,
    Ball,
    accurate_sum,
    block,
    gamma,
    magnitude_norm,
    require_finite,
    spectral_norm,
)
from .rows import Rows, halved_rises

FIRST_STEP = 1 / 16  # ‖S‖h, up to which Taylor series are used
_TERMS = 13  # they leave 1e-27, which doubling multiplies by ‖S‖T
_ROUGH_TERMS = 11  # they leave 1e-23, which is about the rounding of a rough product
_SQUARING = 8  # roundings that the new `size` of a rough doubling takes, at most


def amplification(exponent: float) -> float:
    """A bound on e^exponent."""
    return SAFETY * math.exp(exponent) if exponent else 1.0


@dataclass(frozen=True, eq=False)
class Flow:
    """Φ = e^{Sh} is within `error` of I + `increment`, and `size` bounds the norms of both.

    The increment keeps the slow modes. Each doubling doubles the error, so a stiff S needs the extended precision.
    The rough methods keep six digits fewer, and take three products where the others take eight.
    """

    increment: Extended
    error: float
    size: float

    @staticmethod
    def of(increment: Extended, error: float) -> "Flow":
        """For a Φ − I within `error` of a member of `increment`."""
        error = SAFETY * (error + increment.low.error())
        require_finite(error)
        matrix = _plus_identity(increment.center())
        return Flow(increment.center(), error, spectral_norm(matrix.mid) + matrix.error() + error)

    @staticmethod
    def exponential(Sh: Extended) -> "Flow":
        """For ‖Sh‖ ≤ FIRST_STEP. Horner's scheme is taken times _TERMS!, so that its coefficients are exact."""
        identity = np.eye(len(Sh.high))
        series = Sh
        coefficient = 1
        for k in range(_TERMS, 1, -1):
            coefficient *= k
            series = Sh @ (series + Extended.of(coefficient * identity))
        return Flow.of(series.times(Fraction(1, coefficient)), _truncation(_TERMS))

    @staticmethod
    def rough_exponential(Sh: Extended) -> "Flow":
        """As `exponential`, with one `error` for the whole series in place of its radius."""
        identity = np.eye(len(Sh.high))
        radius = Sh.low.error()
        series = Extended.of(np.zeros_like(identity))
        error = 0.0
        for k in range(_ROUGH_TERMS, 0, -1):
            coefficient = math.factorial(_ROUGH_TERMS) // math.factorial(k)
            factor = series + Extended.of(coefficient * identity)
            series, rounding = rough_product(Sh, factor)
            size_of_factor = magnitude_norm(factor.high) + magnitude_norm(factor.low.mid)
            error = FIRST_STEP * (error + factor.low.error()) + radius * size_of_factor + rounding
        divisor = math.factorial(_ROUGH_TERMS)
        return Flow.of(series.times(Fraction(1, divisor)), error / divisor + _truncation(_ROUGH_TERMS))

    def matrix(self) -> Ball:
        """Φ, but for `error`."""
        return _plus_identity(self.increment)

    def doubled(self) -> "Flow":
        """For Φ̃ = I + M the new increment is M² + 2M, and the new error is Φ² − Φ̃² = Φ (Φ − Φ̃) + (Φ − Φ̃) Φ̃."""
        M = self.increment
        return Flow.of(M @ M + M.scaled(2.0), 2 * self.error * self.size)

    def roughly_doubled(self) -> tuple["Flow", float]:
        """As `doubled`, and the error that this step adds. `size` is squared, with its slack, until `measured`."""
        M = self.increment
        square, of_product = rough_product(M, M)
        increment = square + M.scaled(2.0)
        rounding = SAFETY * (of_product + increment.low.error())
        error = SAFETY * (2 * self.error * self.size + rounding)
        require_finite(error)
        size = (1 + gamma(_SQUARING)) * (self.size * self.size + rounding)
        return Flow(increment.center(), error, size), rounding

    def measured(self) -> "Flow":
        """With `size` taken from the matrix itself."""
        return Flow.of(self.increment, self.error)

    def pulled(self, later: Rows) -> Rows:
        """Rows that act on the state after the interval, as rows that act on the state before it."""
        L = Ball(later.matrix)
        product = accurate_sum((L, Ball(self.increment.high)), start=L) + L @ self.increment.low
        carried = later.errors * self.size
        others = carried + product.error()
        from_flow = L.norm() * self.error
        if from_flow > others[0]:  # then the dearer norm pays
            from_flow = SAFETY * spectral_norm(L.mid) * self.error
        return Rows(product.mid, others + from_flow)


def _truncation(terms: int) -> float:
    """Each term of e^{Sh} that is left out is less than half of the one before, so twice the first bounds them all."""
    return 2 * FIRST_STEP ** (terms + 1) / math.factorial(terms + 1)


def _plus_identity(M: Extended) -> Ball:
    return (M + Extended.of(np.eye(len(M.high)))).ball()


@dataclass(frozen=True, eq=False)
class DrivenFlow:
    """Over an interval, z = [w; v] leads to the state Φ w + Γ v. Column j of Γ is within `errors[j]` of `forcing`."""

    free: Flow
    forcing: Extended
    errors: np.ndarray

    @staticmethod
    def of(free: Flow, forcing: Extended, errors: np.ndarray) -> "DrivenFlow":
        """For a Γ whose columns are within `errors` of those of a member of `forcing`."""
        return DrivenFlow(free, forcing.center(), SAFETY * (errors + column_norms(forcing.low.radii())))

    @staticmethod
    def exponential(Sh: Extended, Fh: np.ndarray) -> "DrivenFlow":
        """For ẇ = S w + F u over a time h with ‖Sh‖ ≤ FIRST_STEP. Γ is [φ₁(Sh) Fh, φ₂(Sh) Fh]."""
        forcing = extended_block([[_phi(Sh, Fh, 1), _phi(Sh, Fh, 2)]])
        truncation = 2 * FIRST_STEP**_TERMS / math.factorial(_TERMS + 1) * column_norms(Fh)
        return DrivenFlow.of(Flow.exponential(Sh), forcing, np.tile(truncation, 2))

    @property
    def inputs(self) -> int:
        return len(self.errors) // 2

    def rows(self) -> Rows:
        """[Φ Γ], in working precision."""
        both = block([[self.free.matrix(), self.forcing.ball()]])
        return Rows.of(both, len(both.mid)).widened(np.append(self.free.error, self.errors))

    def _first_half(self) -> tuple[Extended, np.ndarray]:
        """Γ and its errors, for the v of an interval twice as long."""
        halving = halved_rises(0, self.inputs)
        return self.forcing.scaled(halving), self.errors * halving

    def doubled(self) -> "DrivenFlow":
        """Φ moves what the first half's input caused, and the second half adds its own."""
        first, first_errors = self._first_half()
        to_second = _to_second_half(self.inputs)
        forcing = first + self.free.increment @ first + self.forcing @ Extended.of(to_second)
        moved_errors = self.free.size * first_errors + self.free.error * column_norms(first.ball().magnitude())
        return DrivenFlow.of(self.free.doubled(), forcing, moved_errors + self.errors @ to_second)

    def on_second_half(self, rows: Rows) -> Rows:
        """Rows for this interval, placed on the second half of one twice as long."""
        on_state = Rows(rows.matrix[:, : rows.order], rows.errors[:1])
        on_input = Ball(rows.matrix[:, rows.order :])
        first, first_errors = self._first_half()
        to_second = _to_second_half(self.inputs)

        from_state = self.free.pulled(on_state)
        from_input = Ball(on_state.matrix) @ first.ball() + on_input @ Ball(to_second)
        first_sizes = column_norms(first.ball().magnitude()) + first_errors
        carried = on_state.errors * first_sizes + rows.errors[1:] @ to_second
        new = magnitude_norm(on_state.matrix) * first_errors + column_norms(from_input.radii())
        return Rows(np.hstack([from_state.matrix, from_input.mid]), np.append(from_state.errors, carried + new))


def _to_second_half(inputs: int) -> np.ndarray:
    """From the v of an interval to that of its second half, which starts half a rise higher and rises by half."""
    return np.kron([[1.0, 0.5], [0.0, 0.5]], np.eye(inputs))


def _phi(Sh: Extended, M: np.ndarray, offset: int) -> Extended:
    """Σ (Sh)ᵏ M/(k + offset)! over k below _TERMS."""
    series = Extended.of(M)
    for k in range(_TERMS - 1, 0, -1):
        series = Extended.of(M) + (Sh @ series).times(Fraction(1, k + offset))
    return series.times(Fraction(1, math.factorial(offset)))
