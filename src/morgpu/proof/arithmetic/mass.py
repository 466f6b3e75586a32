"""How far a computed E⁻¹B is from the exact one, for a dense E (Lemma 8)."""

from dataclasses import dataclass

import numpy as np

from ...backend import Array, backend_of
from ...backend.linalg import largest, power_of_two
from .extended import Extended
from .rounding import LARGEST_RESIDUAL, SAFETY, Ball, accurate_sum, gamma
from .splitting import split_pair


@dataclass(frozen=True, eq=False)
class ScaledMass:
    """E = diag(rows) `scaled` diag(columns), exactly. The factors are columns of powers of two."""

    E: Ball
    scaled: Array
    rows: Array
    columns: Array

    @staticmethod
    def of(E: Ball, rows: Array, columns: Array) -> "ScaledMass":
        """With the powers of two nearest to the proposed factors."""
        exact_rows = power_of_two(rows)
        exact_columns = power_of_two(columns)
        return ScaledMass(E, E.mid / exact_rows / exact_columns.T, exact_rows, exact_columns)

    def with_radius(self, B: Ball, X: Array) -> Ball:
        """B, widened by what the radius of E can do to E X."""
        return B if self.E.radius is None else B.widened(self.E.radius @ abs(X))


def enclose_solution(mass: ScaledMass, B: Ball, X: Array, R: Array, *, is_delicate: bool) -> Ball | None:
    """A ball about the proposal X that holds E⁻¹B; None if R, a proposed inverse of the scaled E, is too poor.

    In scaled units the error is e = R (B − E X) + (I − R E) e. If ‖I − RE‖∞ < 1, this bounds each column of e, and
    putting that bound back in gives one for each entry. If E `is_delicate`, the residual gets more digits.
    """
    if _is_exact_diagonal(mass.E):
        return _enclose_quotient(mass.E.mid.diagonal()[:, None], B, X)
    backend = backend_of(X)
    xp = backend.xp
    factors = (-mass.scaled, X * mass.columns)
    pairs = split_pair(*factors) if is_delicate else [factors]
    right_side = mass.with_radius(B, X).scaled(1 / mass.rows)
    residual = accurate_sum(*((Ball(left), Ball(right)) for left, right in pairs), start=right_side)
    first_term = (Ball(R) @ residual).magnitude()

    radius = None if mass.E.radius is None else mass.E.radius / mass.rows / mass.columns.T
    contraction = (Ball(backend.eye(X.shape[0])) - Ball(R) @ Ball(mass.scaled, radius)).magnitude()
    row_sums = SAFETY * xp.sum(contraction, axis=1, keepdims=True)
    rate = largest(row_sums)
    if not rate < LARGEST_RESIDUAL:
        return None
    coarse_error = first_term + row_sums * xp.max(first_term, axis=0, keepdims=True) / (1 - rate)
    return Ball(X, SAFETY * (first_term + contraction @ coarse_error) / mass.columns)


def _is_exact_diagonal(E: Ball) -> bool:
    """Only on the host: on a device, counting would be a wait."""
    if E.radius is not None or not isinstance(E.mid, np.ndarray):
        return False
    return np.count_nonzero(E.mid) == np.count_nonzero(E.mid.diagonal()) == len(E.mid)


def _enclose_quotient(diagonal: Array, B: Ball, X: Array) -> Ball:
    """A division rounds once, and not at all by a power of two."""
    quotient = B.mid / diagonal
    sizes = abs(diagonal)
    rounding = np.where(sizes == power_of_two(sizes), 0.0, gamma(1))
    radius = abs(X - quotient) + abs(quotient) * rounding
    if B.radius is not None:
        radius = radius + B.radius / sizes
    return Ball(X, SAFETY * radius)


def fine_residual(mass: ScaledMass, B: Extended, X: Array) -> Ball:
    """B − E X, from a product in extended precision. E⁻¹B is X plus the solution for this residual."""
    product = Extended.of(mass.scaled) @ Extended.of(X * mass.columns)
    return mass.with_radius((B - product.scaled(mass.rows)).ball(), X)
