"""How far a computed E⁻¹B is from the exact one (Lemma 8)."""

from ..backend import Array, backend_of
from ..backend.linalg import largest
from ..equations.mass import DenseMass, singular_mass
from .extended import Extended
from .rounding import SAFETY, Ball, accurate_sum


def enclose_solution(mass: DenseMass, B: Ball, X: Array) -> Ball:
    """A ball about X that holds E⁻¹B.

    With an approximate inverse R, the error is e = R (B − E X) + (I − R E) e. If ‖I − RE‖∞ < 1, this
    bounds each column of e, and putting that bound back in gives one for each entry.
    """
    backend, R = backend_of(X), Ball(mass.inverse)
    xp = backend.xp
    pairs = ((Ball(left), Ball(right)) for left, right in mass.negated_product(X * mass.columns))
    first = (R @ accurate_sum(*pairs, start=B.scaled(1 / mass.rows))).magnitude()
    contraction = (Ball(backend.eye(X.shape[0])) - R @ Ball(mass.scaled)).magnitude()
    sums = SAFETY * xp.sum(contraction, axis=1, keepdims=True)
    if not (rate := largest(sums)) < 0.9:
        raise singular_mass()
    error = first + sums * xp.max(first, axis=0, keepdims=True) / (1 - rate)
    return Ball(X, SAFETY * (first + contraction @ error) / mass.columns)


def solve_with_error(mass: DenseMass | None, B: Array) -> Ball:
    """E⁻¹B, where no `mass` means E = I."""
    return Ball(B) if mass is None or B.shape[1] == 0 else enclose_solution(mass, Ball(B), mass.solve(B))


def extended_solution(mass: DenseMass, B: Array, X: Array) -> Extended:
    """E⁻¹B as X and an enclosure of its error."""
    product = Extended.of(mass.scaled) @ Extended.of(X * mass.columns)
    residual = (Extended.of(B) - product.scaled(mass.rows)).ball()
    return Extended(X, enclose_solution(mass, residual, mass.solve(residual.mid)))
