"""Matrices in about twice the working precision, with their error (Lemma 3)."""

from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction

from ...backend import Array, Backend, backend_of
from ...backend.linalg import row_norms
from .rounding import SAFETY, Ball, block, gamma, magnitude_norm
from .splitting import head_bits, heads_of, thirds, two_sum

_BESIDE_PRODUCT = 3  # roundings of a small term: one to form its factor, and two to add the three products


@dataclass(frozen=True, eq=False)
class Extended:
    """All matrices `high` + a member of `low`, which is far smaller."""

    high: Array
    low: Ball

    @staticmethod
    def of(M: "Array | Ball") -> "Extended":
        """The same matrix or set, exactly."""
        ball = M if isinstance(M, Ball) else Ball(M)
        zeros = backend_of(ball.mid).xp.zeros_like(ball.mid)
        return Extended(ball.mid, Ball(zeros, ball.radius))

    @property
    def T(self) -> "Extended":
        return Extended(self.high.T, self.low.T)

    def __neg__(self) -> "Extended":
        return Extended(-self.high, -self.low)

    def __add__(self, other: "Extended") -> "Extended":
        return exact_sum([self.high, other.high], self.low + other.low)

    def __sub__(self, other: "Extended") -> "Extended":
        return self + -other

    def __matmul__(self, other: "Extended") -> "Extended":
        """The three leading products of heads are exact. Only the rest, 2⁴⁰ times as small, rounds.

        With the high parts a = a1 + a2 + a3 and b = b1 + b2 + b3, and the low midpoints α and β, the product is

            a1 b1 + a1 b2 + a2 b1  +  a1 (b3 + β) + a2 (b − b1 + β) + (a3 + α) b  +  (a3 + α) β.

        The last term is left out. Cauchy-Schwarz bounds it, and the rounding of the three before it.
        """
        inner = self.high.shape[1]
        bits = head_bits(inner)
        a1, a2, a3 = thirds(self.high, axis=1, bits=bits)
        b1, b2, b3 = thirds(other.high, axis=0, bits=bits)
        after_a2 = a3 + self.low.mid
        after_b1 = other.high - b1 + other.low.mid
        after_b2 = b3 + other.low.mid
        mid = a1 @ after_b2 + a2 @ after_b1 + after_a2 @ other.high

        radius = row_norms(after_a2)[:, None] * row_norms(other.low.mid.T)
        for left, right in ((a1, after_b2), (a2, after_b1), (after_a2, other.high)):
            radius += (gamma(inner + _BESIDE_PRODUCT) * row_norms(left))[:, None] * row_norms(right.T)
        if self.low.radius is not None:
            radius += self.low.radius @ other.ball().magnitude()
        if other.low.radius is not None:
            radius += self.ball().magnitude() @ other.low.radius
        return exact_sum([a1 @ b1, a1 @ b2, a2 @ b1], Ball(mid, radius))

    def times(self, factor: Fraction) -> "Extended":
        """The product with an exact number, as that of a column with a 1 × 1 matrix."""
        zero = backend_of(self.high).zeros(1, 1)
        nearest = float(factor)
        remainder = Ball(zero + 1.0).times(float(factor - Fraction(nearest)), roundings=1)
        column = self.reshaped(-1, 1) @ Extended(zero + nearest, remainder)
        return column.reshaped(*self.high.shape)

    def scaled(self, powers_of_two: Array | float) -> "Extended":
        """The product, entry by entry, with powers of two, which is exact."""
        return Extended(self.high * powers_of_two, self.low.scaled(powers_of_two))

    def reshaped(self, *shape: int) -> "Extended":
        return Extended(backend_of(self.high).xp.reshape(self.high, shape), self.low.reshaped(*shape))

    def to(self, backend: Backend) -> "Extended":
        return Extended(backend.asarray(self.high), self.low.to(backend))

    def center(self) -> "Extended":
        """The midpoint alone: for a proposal, or where the caller has counted the radius."""
        return Extended(self.high, Ball(self.low.mid))

    def ball(self) -> Ball:
        """The same set, rounded to working precision."""
        return Ball(self.high) + self.low


def exact_sum(terms: Iterable[Array], low: Ball) -> Extended:
    """Σ terms + low. Only the sum of `low` and the carries rounds."""
    high, *others = terms
    for term in others:
        high, carry = two_sum(high, term)
        low = low + Ball(carry)
    high, mid = two_sum(high, low.mid)  # where the terms cancel, this makes the low part the smaller one again
    return Extended(high, Ball(mid, low.radius))


def rough_product(A: Extended, B: Extended) -> tuple[Extended, float]:
    """The product of the midpoints from three plain ones, and a bound on the norm of its error (Lemma 20).

    With the heads a and b and the tails α and β, a b is exact and a β + α B.high rounds. α B.low is left out.
    """
    a, b = heads_of(A.high, B.high)
    alpha = A.high - a + A.low.mid
    beta = B.high - b + B.low.mid
    high, low = two_sum(a @ b, a @ beta + alpha @ B.high)
    size_of_alpha = magnitude_norm(alpha)
    rounded = magnitude_norm(a) * magnitude_norm(beta) + size_of_alpha * magnitude_norm(B.high)
    left_out = size_of_alpha * magnitude_norm(B.low.mid)
    return Extended(high, Ball(low)), SAFETY * (gamma(B.high.shape[0] + _BESIDE_PRODUCT) * rounded + left_out)


def extended_block(rows: list[list[Extended]]) -> Extended:
    """The block matrix with these rows of blocks."""
    high = block([[Ball(entry.high) for entry in row] for row in rows]).mid
    return Extended(high, block([[entry.low for entry in row] for row in rows]))
