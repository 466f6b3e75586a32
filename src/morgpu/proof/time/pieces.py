"""An input that is linear in time on each of its pieces, and samples that are mixtures of a few columns (Lemma 32)."""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from ...backend.linalg import column_squares
from ..arithmetic.rounding import gamma

Length = Fraction | float  # the only float is infinity, for a last piece that never ends
_MOST_COVERED = 2  # an interval, as a share of its piece: so the rise over it is at most twice the piece's


@dataclass(frozen=True, eq=False)
class Pieces:
    """On piece i the input starts at values[i] and gains rises[i] over lengths[i].

    The arrays are (pieces, inputs, columns), or have one column for all. Each column is taken times its factor.
    """

    lengths: Sequence[Length]
    values: np.ndarray
    rises: np.ndarray
    factors: np.ndarray

    def is_driven(self) -> np.ndarray:
        """For each piece, whether any column has an input there."""
        return np.asarray(self.values.any(axis=(1, 2)) | self.rises.any(axis=(1, 2)))

    def on_intervals(
        self, pieces: Sequence[int], offsets: Sequence[Fraction], length: Fraction
    ) -> tuple[np.ndarray, np.ndarray]:
        """v and bounds on its entries, for intervals of this length at these offsets into these pieces.

        The columns of each interval follow those of the one before. No interval may be twice as long as its piece.
        """
        values = self.values[pieces] * self.factors
        rises = self.rises[pieces] * self.factors
        largest = np.abs(values) + np.abs(rises)
        if rises.any():
            wholes = [self.lengths[piece] or 1 for piece in pieces]  # an instant has no rise
            before = np.array([float(offset / whole) for offset, whole in zip(offsets, wholes, strict=True)])
            covered = np.array([float(min(length / whole, _MOST_COVERED)) for whole in wholes])
            values = values + rises * before[:, None, None]
            rises = rises * covered[:, None, None]
        return _side_by_side(values, rises), _side_by_side(largest, _MOST_COVERED * largest)


def _side_by_side(upper: np.ndarray, lower: np.ndarray) -> np.ndarray:
    """From two arrays of the axes (intervals, inputs, columns) to one matrix, with a row for each entry of v."""
    intervals, inputs, columns = upper.shape
    return np.concatenate([upper, lower], axis=1).transpose(1, 0, 2).reshape(2 * inputs, intervals * columns)


@dataclass(frozen=True, eq=False)
class Mixture:
    """The samples are the columns times `weights`; with none, the columns themselves. Columns are the last axis."""

    weights: np.ndarray | None = None
    magnitudes: np.ndarray | None = None

    @staticmethod
    def of(weights: np.ndarray) -> "Mixture":
        return Mixture(weights, np.abs(weights))

    def spread(self, bounds: np.ndarray) -> np.ndarray:
        """Bounds for the samples from those for the columns, by the triangle inequality."""
        if self.magnitudes is None:
            return bounds
        return _times(bounds, self.magnitudes)

    def mixed(self, M: np.ndarray, samples: np.ndarray) -> np.ndarray:
        """M for these samples, which ascend. Its rounding is at most `rounding` times the spread of |M|."""
        if self.weights is None:
            return M[..., samples]
        is_all = len(samples) == self.weights.shape[1]
        return _times(M, self.weights if is_all else self.weights[:, samples])

    @property
    def rounding(self) -> float:
        """The relative error of one mixture."""
        return 0.0 if self.weights is None else gamma(len(self.weights))

    def gram(self, M: np.ndarray) -> np.ndarray:
        """What `norms` needs of the rows M. It adds up over blocks of rows."""
        return column_squares(M) if self.weights is None else M.T @ M

    def norms(self, gram: np.ndarray, roundings: int) -> tuple[np.ndarray, np.ndarray]:
        """Bounds from both sides on the samples' norms. Each term of `gram` took at most so many roundings."""
        if self.weights is None:
            squares = gram
            error = gamma(roundings + 4) * gram
        else:  # by Cauchy-Schwarz, |cᵀ(rounding)c| ≤ γ n Σ gram[j, j] cⱼ²
            squares = np.einsum("ij,ij->j", self.weights, gram @ self.weights)
            diagonal_part = np.einsum("i,ij,ij->j", gram.diagonal(), self.weights, self.weights)
            error = gamma(roundings + 2 * len(gram) + 8) * len(gram) * diagonal_part
        return np.sqrt(np.maximum(squares - error, 0.0)), np.sqrt(squares + error)


def _times(M: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """As one product of matrices."""
    return (M.reshape(-1, M.shape[-1]) @ weights).reshape(*M.shape[:-1], weights.shape[1])
