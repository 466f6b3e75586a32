"""Matrices in about twice the working precision, with their error (Lemma 3)."""

from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction

from ...backend import Array, Backend, backend_of
from ...backend.linalg import row_norms
from .rounding import Ball, block, gamma
from .splitting import head_bits, thirds, two_sum


@dataclass(frozen=True, eq=False)
class Extended:
    """All matrices `high` + a member of `low`, which is far smaller."""

    high: Array
    low: Ball

    @staticmethod
    def of(M: "Array | Ball") -> "Extended":
        M = M if isinstance(M, Ball) else Ball(M)
        return Extended(M.mid, Ball(backend_of(M.mid).xp.zeros_like(M.mid), M.radius))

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
        """The three leading products of heads are exact. Only the rest, 2⁴⁰ times as small, rounds."""
        inner = self.high.shape[1]
        (a1, a2, a3), (b1, b2, b3) = thirds(self.high, 1, head_bits(inner)), thirds(other.high, 0, head_bits(inner))
        small = [(a1, b3 + other.low.mid), (a2, other.high - b1 + other.low.mid), (a3 + self.low.mid, other.high)]
        mid = small[0][0] @ small[0][1] + small[1][0] @ small[1][1] + small[2][0] @ small[2][1]
        radius = row_norms(small[2][0])[:, None] * row_norms(other.low.mid.T)  # a product that is left out
        for left, right in small:
            radius += (gamma(inner + 3) * row_norms(left))[:, None] * row_norms(right.T)
        if self.low.radius is not None:
            radius += self.low.radius @ other.ball().magnitude()
        if other.low.radius is not None:
            radius += self.ball().magnitude() @ other.low.radius
        return exact_sum([a1 @ b1, a1 @ b2, a2 @ b1], Ball(mid, radius))

    def times(self, factor: Fraction) -> "Extended":
        backend, high = backend_of(self.high), float(factor)
        low = Ball(backend.zeros(1, 1) + 1.0).times(float(factor - Fraction(high)), 1)
        return (self.reshaped(-1, 1) @ Extended(backend.zeros(1, 1) + high, low)).reshaped(*self.high.shape)

    def scaled(self, powers_of_two: Array | float) -> "Extended":
        return Extended(self.high * powers_of_two, self.low.scaled(powers_of_two))

    def reshaped(self, *shape: int) -> "Extended":
        return Extended(backend_of(self.high).xp.reshape(self.high, shape), self.low.reshaped(*shape))

    def to(self, backend: Backend) -> "Extended":
        return Extended(backend.asarray(self.high), self.low.to(backend))

    def center(self) -> "Extended":
        """The midpoint alone."""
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
    high, mid = two_sum(high, low.mid)
    return Extended(high, Ball(mid, low.radius))


def extended_block(rows: list[list[Extended]]) -> Extended:
    high = block([[Ball(entry.high) for entry in row] for row in rows]).mid
    return Extended(high, block([[entry.low for entry in row] for row in rows]))
