"""Bounds that are norms of the initial state."""

import math
from dataclasses import dataclass

from ..backend import UNIT, Array, backend_of, to_host
from ..backend.linalg import norms, spectral_norm

_MAX_ROWS = 8


@dataclass(frozen=True)
class Allowance:
    """x ↦ scalar ‖x‖ + ‖rows x‖. The rows single out the few states that are far worse than the rest."""

    scalar: float
    rows: Array | None = None

    def __add__(self, other: "Allowance") -> "Allowance":
        if self.rows is None or other.rows is None:
            rows = other.rows if self.rows is None else self.rows
        else:  # (a + b)² ≤ (1 + θ) a² + (1 + 1/θ) b², which is tight where b = θa
            a, b = norms(self.rows, other.rows)
            theta = min(max(float(b / a), 1e-12), 1e12) if a else 1e12
            parts = [self.rows * math.sqrt(1 + theta), other.rows * math.sqrt(1 + 1 / theta)]
            rows = backend_of(self.rows).xp.concat(parts)
        return Allowance(self.scalar + other.scalar, rows)

    def __mul__(self, factor: float) -> "Allowance":
        return Allowance(self.scalar * factor, None if self.rows is None else self.rows * factor)

    def worst(self) -> float:
        """The largest value at a unit state, or a bound on it."""
        return self.scalar + (0.0 if self.rows is None else spectral_norm(self.rows))

    def after(self, M: Array) -> "Allowance":
        """A bound on x ↦ self(M x)."""
        result = Allowance(0.0, self.scalar * M)
        return result if self.rows is None else result + Allowance(0.0, self.rows @ M)

    def compact(self) -> "Allowance":
        """A bound on this one with only the rows that are worth their cost online."""
        if self.rows is None or self.rows.shape[0] == 0:
            return Allowance(self.scalar)
        xp = backend_of(self.rows).xp
        squares, U = xp.linalg.eigh(self.rows @ self.rows.T)
        rounding = 4 * UNIT * math.prod(self.rows.shape)
        descending = [*to_host(squares)[::-1], 0.0]
        sigma = [math.sqrt(max(s, 0.0) + rounding * descending[0]) for s in descending]
        floor = self.scalar + sigma[min(_MAX_ROWS, len(sigma) - 1)]
        keep = sum(s > 2 * floor for s in sigma[:-1][:_MAX_ROWS])
        rows = (U[:, U.shape[1] - keep :].T @ self.rows) * (1 + rounding) if keep else None
        return Allowance(self.scalar + sigma[keep], rows)
