"""An input as a piecewise polynomial."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from ..backend.linalg import norm


@dataclass(frozen=True)
class Signal:
    """From starts[i] until the next start, the polynomial with derivatives[i, j] as its j-th derivative there."""

    starts: np.ndarray
    derivatives: np.ndarray  # piece, derivative, input

    @property
    def degree(self) -> int:
        return int(self.derivatives.shape[1]) - 1

    def piece(self, times: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.starts, times, side="right") - 1

    def at(self, times: np.ndarray, derivative: int = 0) -> np.ndarray:
        piece = self.piece(times)
        return self._on_pieces(piece, times - self.starts[piece], derivative)

    def _on_pieces(self, pieces: np.ndarray | slice, offsets: np.ndarray, derivative: int = 0) -> np.ndarray:
        result = self.derivatives[pieces, -1]
        for j in range(self.degree - 1, derivative - 1, -1):
            result = self.derivatives[pieces, j] + result * offsets[:, None] / (j - derivative + 1)
        return np.asarray(result)

    def window(self, start: float, stop: float) -> "Signal":
        """The signal on [start, stop], in a time that begins at `start`."""
        inside = (self.starts > start) & (self.starts <= stop)
        first = np.stack([self.at(np.array([start]), j) for j in range(self.degree + 1)], axis=1)
        starts = np.append(0.0, self.starts[inside] - start)
        return Signal(starts, np.concatenate([first, self.derivatives[inside]]))

    def norm(self, stop: float) -> float:
        """In L2, by Gauss's rule, which is exact for these polynomials."""
        nodes, weights = legendre.leggauss(self.degree + 1)
        widths = np.diff(np.append(self.starts, stop))
        weighted = []
        for node, weight in zip(nodes, weights, strict=True):
            values = self._on_pieces(slice(None), widths * (node + 1) / 2)
            weighted.append(np.sqrt(weight / 2 * widths)[:, None] * values)
        return norm(np.concatenate(weighted))
