"""Bounds that are norms of the initial state (Lemma 7)."""

import math
from dataclasses import dataclass

import numpy as np

from ...backend import Array, backend_of, to_host
from ...backend.linalg import column_norms, norm, norms, unit_scale
from ..arithmetic.rounding import SAFETY, Ball, gamma, lapack_error, spectral_norm

# Any values of these are sound.
_MOST_ROWS = 8  # each costs a row of the product with the samples
_MOST_ROWS_IF_STIFF = 32
_WORTH_A_ROW = 2  # times the scalar part that remains anyway
_THETA_RANGE = (1e-12, 1e12)  # so that neither part of a sum is scaled out of range


@dataclass(frozen=True)
class Allowance:
    """x ↦ scalar ‖x‖ + ‖rows x‖. The rows single out the few states that are far worse than the rest."""

    scalar: float
    rows: Array | None = None

    def __post_init__(self) -> None:
        scalar = float(self.scalar)  # a NumPy scalar would pull the arrays that it multiplies to the host
        if math.isnan(scalar):  # as from ∞ · 0. No choice of the least bound may then take this one.
            scalar = math.inf
        object.__setattr__(self, "scalar", scalar)

    def __add__(self, other: "Allowance") -> "Allowance":
        scalar = self.scalar + other.scalar
        if self.rows is None:
            return Allowance(scalar, other.rows)
        if other.rows is None:
            return Allowance(scalar, self.rows)
        # (a + b)² ≤ (1 + θ) a² + (1 + 1/θ) b², which is tight where b = θa
        a, b = norms(self.rows, other.rows).tolist()
        ratio = b / a if a else math.inf
        theta = float(np.clip(ratio, *_THETA_RANGE))
        parts = [self.rows * math.sqrt(1 + theta), other.rows * math.sqrt(1 + 1 / theta)]
        return Allowance(scalar, backend_of(self.rows).xp.concat(parts))

    def __mul__(self, factor: float) -> "Allowance":
        return Allowance(self.scalar * factor, None if self.rows is None else self.rows * factor)

    def worst(self) -> float:
        """A bound on the largest value at a unit state."""
        if self.rows is None:
            return self.scalar
        return self.scalar + spectral_norm(self.rows)

    def values(self, X: Array) -> Array:
        """About the value at each column of X."""
        values = self.scalar * column_norms(X)
        if self.rows is not None:
            values = values + column_norms(self.rows @ X)
        return values

    def largest_on(self, B: Ball) -> float:
        """A bound on the value at B v, for a unit v."""
        value = self.scalar * B.norm()
        if self.rows is not None:
            value += (Ball(self.rows) @ B).norm()
        return SAFETY * value

    def on_columns(self, B: Ball) -> np.ndarray:
        """A bound on the value at each column of every member of B, on the host."""
        values = self.scalar * column_norms(B.magnitude())
        if self.rows is not None:
            values = values + column_norms((Ball(self.rows) @ B).magnitude())
        return SAFETY * to_host(values)

    def after(self, M: Array) -> "Allowance":
        """A bound on x ↦ self(M x)."""
        if self.rows is None:
            return Allowance(0.0, self.scalar * M)
        rounding = gamma(M.shape[0]) * norm(self.rows) * norm(M)
        return Allowance(rounding, self.scalar * M) + Allowance(0.0, backend_of(M).asarray(self.rows) @ M)

    def compact(self, more_rows: bool = False) -> "Allowance":
        """A bound on this one, in which all but the leading singular directions are traded for their norm."""
        if self.rows is None or self.rows.shape[0] == 0:
            return Allowance(self.scalar)
        sigma, U = _singular_bounds(self.rows)
        most = min(_MOST_ROWS_IF_STIFF if more_rows else _MOST_ROWS, len(sigma) - 1)
        remains_anyway = self.scalar + sigma[most]
        kept = len([value for value in sigma[:most] if value > _WORTH_A_ROW * remains_anyway])
        scalar = self.scalar + SAFETY * sigma[kept]
        if not kept:
            return Allowance(scalar)
        leading = backend_of(self.rows).asarray(U[:, -kept:].T)
        return Allowance(scalar, (leading @ self.rows) * SAFETY)


def _singular_bounds(rows: Array) -> tuple[list[float], np.ndarray]:
    """Bounds on the singular values, descending, and then on the rounding; and the left vectors, ascending."""
    scale = unit_scale(rows)
    unit_rows = rows / scale
    gram = to_host(unit_rows @ unit_rows.T)
    squares, U = np.linalg.eigh(gram)
    rounding = (gamma(math.prod(rows.shape)) + lapack_error(gram)) * squares[-1]
    return [scale * math.sqrt(max(square, 0.0) + rounding) for square in (*squares[::-1], 0.0)], U
