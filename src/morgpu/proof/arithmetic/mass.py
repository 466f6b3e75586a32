"""How far a computed E⁻¹B is from the exact one (Lemma 8)."""

from ...backend import Array, backend_of
from ...backend.linalg import largest, power_of_two
from ...equations.mass import DenseMass, singular_mass
from .extended import Extended
from .rounding import SAFETY, Ball, accurate_sum, gamma


def enclose_solution(mass: DenseMass, B: Ball, X: Array, radius: Array | None = None) -> Ball:
    """A ball about X that holds E⁻¹B, for every E within `radius` of the mass matrix.

    With an approximate inverse R, the error is e = R (B − E X) + (I − R E) e. If ‖I − RE‖∞ < 1, this
    bounds each column of e, and putting that bound back in gives one for each entry.
    """
    if mass.diagonal is not None and radius is None:
        return _enclose_quotient(mass.diagonal, B, X)
    backend, R = backend_of(X), Ball(mass.inverse)
    xp = backend.xp
    B = B.widened(None if radius is None else radius @ abs(X))
    pairs = ((Ball(left), Ball(right)) for left, right in mass.negated_product(X * mass.columns))
    first = (R @ accurate_sum(*pairs, start=B.scaled(1 / mass.rows))).magnitude()
    scaled = Ball(mass.scaled, None if radius is None else radius / mass.rows / mass.columns.T)
    contraction = (Ball(backend.eye(X.shape[0])) - R @ scaled).magnitude()
    sums = SAFETY * xp.sum(contraction, axis=1, keepdims=True)
    if not (rate := largest(sums)) < 0.9:
        raise singular_mass()
    error = first + sums * xp.max(first, axis=0, keepdims=True) / (1 - rate)
    return Ball(X, SAFETY * (first + contraction @ error) / mass.columns)


def _enclose_quotient(diagonal: Array, B: Ball, X: Array) -> Ball:
    """A division rounds once, and not at all by a power of two."""
    quotient, sizes = B.mid / diagonal, abs(diagonal)
    radius = abs(X - quotient) + abs(quotient) * (gamma(1) * (sizes != power_of_two(sizes)))
    return Ball(X, SAFETY * (radius if B.radius is None else radius + B.radius / sizes))


def solve_with_error(mass: DenseMass | None, B: Ball, radius: Array | None = None) -> Ball:
    """E⁻¹B, where no `mass` means E = I."""
    return B if mass is None or B.mid.shape[1] == 0 else enclose_solution(mass, B, mass.solve(B.mid), radius)


def extended_solution(mass: DenseMass, B: Extended, X: Array, radius: Array | None) -> Extended:
    """E⁻¹B as X and an enclosure of its error."""
    product = Extended.of(mass.scaled) @ Extended.of(X * mass.columns)
    residual = (B - product.scaled(mass.rows)).ball().widened(None if radius is None else radius @ abs(X))
    return Extended(X, solve_with_error(mass, residual, radius))
