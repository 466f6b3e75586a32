"""The rows of a Gramian factor, and what rotating them and dropping the last ones costs (Lemma 13)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ...backend import Array, backend_of, to_host
from ...backend.linalg import column_squares, norm
from ...backend.wide import panels, tail_norms
from ..arithmetic.rounding import SAFETY, gamma, nearly_orthonormal, orthogonality_defect

RunAll = Callable[[Sequence[Callable[[], Array]]], list[Array]]  # runs tasks, perhaps side by side


@dataclass(frozen=True)
class Factor:
    """A Gramian factor Zᵀ = mixing @ rows. The mixing is small, and on the host."""

    rows: Array
    mixing: Array | None = None
    is_ordered: bool = False  # whether the rows fall off about as fast as the singular values

    def combine(self, X: Array) -> Array:
        """mixing @ X, on the host."""
        return to_host(X) if self.mixing is None else self.mixing @ to_host(X)

    def pull(self, M: Array) -> Array:
        """M Zᵀ, for an M on the host."""
        on_rows = M if self.mixing is None else M @ self.mixing
        return backend_of(self.rows).asarray(on_rows) @ self.rows


class Compression(NamedTuple):
    """Rows of norm `size` were multiplied by rotationᵀ, and the last of them, of norm `dropped`, left out."""

    rotation: np.ndarray
    mixing_norm: float  # before it was multiplied by the rotation
    size: float
    dropped: float

    def error(self) -> float:
        """A bound on what that changed in the factor."""
        defect = nearly_orthonormal(orthogonality_defect(self.rotation.T))
        products = gamma(len(self.rotation)) * norm(self.rotation) * (1 + self.mixing_norm)
        return SAFETY * (self.dropped + (defect + products) * self.size)


def compress_in_place(factor: Factor, U: np.ndarray, tolerance: float, run_all: RunAll) -> tuple[Factor, Compression]:
    """Rotate the rows by a proposed square U, and drop the last ones up to a share `tolerance` of their norm."""
    rows = factor.rows
    backend = backend_of(rows)
    size = norm(rows)
    rotation = backend.asarray(U.T)

    def rotate(columns: slice) -> Array:
        rotated = rotation @ rows[:, columns]
        rows[:, columns] = rotated
        return column_squares(rotated.T)

    height, width = rows.shape
    squares = run_all([partial(rotate, columns) for columns in panels(height, width, backend)])
    tails = tail_norms(to_host(sum(squares, backend.zeros(height))))
    kept = int(np.argmax(tails <= tolerance * size))
    mixing_norm = 1.0 if factor.mixing is None else norm(factor.mixing)
    shorter = Factor(rows[:kept, :], factor.combine(U)[:, :kept])
    return shorter, Compression(U, mixing_norm, size, float(tails[kept]))
