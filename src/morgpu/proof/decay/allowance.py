"""Bounds that are norms of the initial state (Lemma 7)."""

import math
from dataclasses import dataclass

import numpy as np

from ...backend import Array, backend_of, to_host
from ...backend.linalg import column_norms, norm, norms, row_norms, unit_scale
from ..arithmetic.rounding import SAFETY, Ball, gamma, lapack_error, spectral_norm

_MAX_ROWS = 8


@dataclass(frozen=True)
class Allowance:
    """x ↦ scalar ‖x‖ + ‖rows x‖. The rows single out the few states that are far worse than the rest."""

    scalar: float
    rows: Array | None = None

    def __post_init__(self) -> None:
        if math.isnan(self.scalar):  # as from ∞ · 0. No choice of the least bound may then take this one.
            object.__setattr__(self, "scalar", math.inf)

    def __add__(self, other: "Allowance") -> "Allowance":
        if self.rows is None or other.rows is None:
            rows = other.rows if self.rows is None else self.rows
        else:  # (a + b)² ≤ (1 + θ) a² + (1 + 1/θ) b², which is tight where b = θa
            a, b = norms(self.rows, other.rows).tolist()
            theta = min(max(b / a, 1e-12), 1e12) if a else 1e12
            parts = [self.rows * math.sqrt(1 + theta), other.rows * math.sqrt(1 + 1 / theta)]
            rows = backend_of(self.rows).xp.concat(parts)
        return Allowance(self.scalar + other.scalar, rows)

    def __mul__(self, factor: float) -> "Allowance":
        return Allowance(self.scalar * factor, None if self.rows is None else self.rows * factor)

    def worst(self) -> float:
        """A bound on the largest value at a unit state."""
        return self.scalar + (0.0 if self.rows is None else spectral_norm(self.rows))

    def values(self, X: Array) -> Array:
        """About the value at each column of X."""
        return self.scalar * row_norms(X.T) + (0.0 if self.rows is None else row_norms((self.rows @ X).T))

    def largest_on(self, B: Ball) -> float:
        """A bound on the value at B v, for a unit v."""
        return SAFETY * (self.scalar * B.norm() + (0.0 if self.rows is None else (Ball(self.rows) @ B).norm()))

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
        """A bound on this one with only the rows that are worth their cost online."""
        if self.rows is None or self.rows.shape[0] == 0:
            return Allowance(self.scalar)
        scale = unit_scale(self.rows)
        rows = self.rows / scale
        gram = to_host(rows @ rows.T)
        squares, U = np.linalg.eigh(gram)
        descending = [*squares[::-1], 0.0]
        rounding = (gamma(math.prod(rows.shape)) + lapack_error(gram)) * descending[0]
        sigma = [scale * math.sqrt(max(s, 0.0) + rounding) for s in descending]
        most = 4 * _MAX_ROWS if more_rows else _MAX_ROWS
        floor = self.scalar + sigma[min(most, len(sigma) - 1)]
        keep = sum(s > 2 * floor for s in sigma[:-1][:most])
        kept = (backend_of(rows).asarray(U[:, U.shape[1] - keep :].T) @ self.rows) * SAFETY if keep else None
        return Allowance(self.scalar + SAFETY * sigma[keep], kept)
