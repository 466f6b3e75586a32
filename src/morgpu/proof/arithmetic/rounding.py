"""Matrix arithmetic that carries its own rounding error (Lemmas 1 to 4)."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...backend import Array, Backend, backend_of, to_host
from ...backend.linalg import norm, norm_from_sums, product, row_norms, unit_scale
from ...errors import ConvergenceError, InputError
from .splitting import split_sum

UNIT = 2.0**-53  # the relative error of one rounding
SMALLEST = math.ulp(0.0)  # the most that a product with a power of two can lose by underflow
SAFETY = 1.001  # covers the rounding of a bound itself, which only adds and multiplies positive numbers
LARGEST_RESIDUAL = 0.9  # of an r in 1/(1 − r): the difference then keeps its digits, and SAFETY covers it
_LARGEST_DEFECT = 1e-4  # of orthonormality: SAFETY then covers its square


def gamma(roundings: float) -> float:
    """A bound on the relative error that this many successive roundings leave (Lemma 1)."""
    return SAFETY * roundings * UNIT


def require_finite(
    bound: float, what: str = "the error of this pair of models", advice: str = "change their units"
) -> None:
    """Every record that leaves the proof passes here, so no later comparison meets an infinity or a NaN."""
    if not math.isfinite(bound):
        raise InputError(f"{what} is beyond the range of double precision; {advice}")


def scaled_up(bound: float, exponent: int) -> float:
    """A bound on `bound` 2^exponent: never zero by underflow, and infinite where that overflows."""
    with np.errstate(over="ignore", under="ignore"):
        return math.nextafter(float(np.ldexp(bound, exponent)), math.inf)


def lapack_error(M: Array) -> float:
    """The backward error, relative to ‖M‖, that we assume of a QR, SVD or symmetric eigenvalue decomposition of M."""
    return gamma(8 * (math.prod(M.shape) + 8))


@dataclass(frozen=True, eq=False)
class Ball:
    """All matrices within `radius` of `mid`, entry by entry. With no radius, `mid` alone.

    The result of an operation holds the exact result for all members. Its radius is itself rounded, by a share that
    SAFETY covers where the radius becomes a bound.
    """

    mid: Array
    radius: Array | None = None

    @property
    def T(self) -> "Ball":
        return Ball(self.mid.T, None if self.radius is None else self.radius.T)

    def __neg__(self) -> "Ball":
        return Ball(-self.mid, self.radius)

    def __add__(self, other: "Ball") -> "Ball":
        mid = self.mid + other.mid
        return Ball(mid, UNIT * abs(mid)).widened(self.radius).widened(other.radius)

    def __sub__(self, other: "Ball") -> "Ball":
        return self + -other

    def __matmul__(self, other: "Ball") -> "Ball":
        """Lemma 2: an inner product of length n is wrong by at most γₙ |a|ᵀ|b|."""
        uncertainty = gamma(self.mid.shape[1]) * abs(other.mid)  # the rounding counts as a radius of `other`
        if other.radius is not None:
            uncertainty = uncertainty + other.radius
        radius = product(abs(self.mid), uncertainty)
        if self.radius is not None:
            radius = radius + product(self.radius, other.magnitude())
        return Ball(product(self.mid, other.mid), radius)

    def times(self, factor: Array | float, roundings: int = 0) -> "Ball":
        """The product, entry by entry, with a factor that took `roundings` to compute."""
        scaled = self.scaled(factor)
        return scaled.widened(gamma(roundings + 1) * scaled.magnitude())

    def scaled(self, powers_of_two: Array | float) -> "Ball":
        """The product, entry by entry, with powers of two, which is exact."""
        return Ball(self.mid * powers_of_two, None if self.radius is None else self.radius * abs(powers_of_two))

    def widened(self, radius: Array | None) -> "Ball":
        """With `radius` added to its own."""
        if radius is None:
            return self
        return Ball(self.mid, radius if self.radius is None else self.radius + radius)

    def reshaped(self, *shape: int) -> "Ball":
        xp = backend_of(self.mid).xp
        return Ball(xp.reshape(self.mid, shape), None if self.radius is None else xp.reshape(self.radius, shape))

    def part(self, rows: Any = slice(None), columns: Any = slice(None)) -> "Ball":
        return Ball(self.mid[rows, :][:, columns], None if self.radius is None else self.radius[rows, :][:, columns])

    def row(self, i: int) -> "Ball":
        return Ball(self.mid[i : i + 1, :], None if self.radius is None else self.radius[i : i + 1, :])

    def to(self, backend: Backend) -> "Ball":
        return Ball(backend.asarray(self.mid), None if self.radius is None else backend.asarray(self.radius))

    def radii(self) -> Array:
        """The radius, with zeros where there is none."""
        return backend_of(self.mid).xp.zeros_like(self.mid) if self.radius is None else self.radius

    def magnitude(self) -> Array:
        """A bound on the absolute value of each entry."""
        return abs(self.mid) if self.radius is None else abs(self.mid) + self.radius

    def norm(self) -> float:
        """A bound on the 2-norm of every member."""
        return magnitude_norm(self.magnitude())

    def error(self) -> float:
        """A bound on the 2-norm of the distance of every member from `mid`."""
        return 0.0 if self.radius is None else magnitude_norm(self.radius)


def block(rows: list[list[Ball]]) -> Ball:
    """The block matrix with these rows of blocks."""
    xp = backend_of(rows[0][0].mid).xp
    mid = xp.concat([xp.concat([entry.mid for entry in row], axis=1) for row in rows])
    return Ball(mid, xp.concat([xp.concat([entry.radii() for entry in row], axis=1) for row in rows]))


def magnitude_norm(M: Array) -> float:
    """A bound on the 2-norm of every matrix whose entries are at most those of M in magnitude."""
    return SAFETY * min(norm(M), norm_from_sums(M))


def spectral_norm(A: Array) -> float:
    """A bound on ‖A‖₂ that is tight to rounding, from the smaller Gram matrix.

    For an m × n matrix with m ≤ n, forming A Aᵀ rounds by at most γₙ ‖A‖_F² ≤ γₘₙ ‖A‖₂².
    """
    if min(A.shape) == 0:
        return 0.0
    scale = unit_scale(A)
    wide = A if A.shape[0] <= A.shape[1] else A.T
    scaled = wide / scale
    gram = to_host(scaled @ scaled.T)
    largest_square = max(float(np.linalg.eigvalsh(gram).max()), 0.0)
    return scale * math.sqrt(largest_square * (1 + gamma(math.prod(A.shape)) + lapack_error(gram)))


def accurate_sum(*pairs: tuple[Ball, Ball], start: Ball | None = None) -> Ball:
    """start + Σ L R, with a radius about 2²⁰ times as small as a plain sum's: for residuals (Lemma 3)."""
    midpoints = [(left.mid, right.mid) for left, right in pairs]
    found = split_sum(*midpoints, start=None if start is None else start.mid)
    additions = len(pairs) + 2  # that a small term can pass: two within its own tail, and those of all tails
    radius = UNIT * abs(found.value)  # the last addition, of the tails to the heads
    for left, right in found.small_products:  # by Cauchy-Schwarz, which needs no further product
        radius += (gamma(left.shape[1] + additions) * row_norms(left))[:, None] * row_norms(right.T)
    for carry in found.carries:
        radius += gamma(additions) * abs(carry)
    for a, b in pairs:
        if a.radius is not None:
            radius += product(a.radius, b.magnitude())
        if b.radius is not None:
            radius += product(abs(a.mid), b.radius)
    return Ball(found.value, radius).widened(None if start is None else start.radius)


def orthogonality_defect(Q: Array, *, accurate: bool = True) -> float:
    """d ≥ ‖QᵀQ − I‖. Then ‖Qz‖ is within d‖z‖ of ‖z‖, and Q within d of a matrix with orthonormal columns."""
    identity = Ball(backend_of(Q).eye(Q.shape[1]))
    if accurate:
        return accurate_sum((Ball(Q.T), Ball(Q)), start=-identity).norm()
    return (Ball(Q.T) @ Ball(Q) - identity).norm()


def nearly_orthonormal(defect: float) -> float:
    """The defect itself. It raises if that is too large for a bound of the first order in it."""
    if not defect < _LARGEST_DEFECT:
        raise ConvergenceError(f"a computed rotation is {defect:.0e} away from being orthogonal")
    return defect


@dataclass(frozen=True)
class Rotation:
    """Lemma 4: ‖M z‖ is within `defect` ‖rotated z‖ + ‖residual z‖ of ‖rotated z‖, for every z."""

    rotated: Array
    residual: Ball
    defect: float


def rotate(M: Array, Q: Array, *, accurate: bool = True) -> Rotation:
    """M in the nearly orthonormal columns of Q. Whatever they do not span shows in the residual."""
    rotated = Ball(Q.T @ M)
    if accurate:
        residual = accurate_sum((Ball(-Q), rotated), start=Ball(M))
    else:
        residual = Ball(M) - Ball(Q) @ rotated
    return Rotation(rotated.mid, residual, orthogonality_defect(Q, accurate=accurate))
