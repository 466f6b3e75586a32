"""Products with sparse matrices that carry their own rounding (Lemmas 2 and 3)."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..backend import Array, Backend
from ..backend.linalg import norms
from ..equations.split_operator import SplitOperator
from .rounding import SAFETY, UNIT, gamma

ADDITIONS = 3  # that may follow each product


class SparseBall(NamedTuple):
    """All matrices within `radius` of `mid`, entry by entry."""

    mid: Any
    radius: Any

    def doubled_part(self, sign: int) -> "SparseBall":
        """M + Mᵀ or M − Mᵀ."""
        return self.plus(SparseBall(sign * self.mid.T, self.radius.T))

    def plus(self, other: "SparseBall") -> "SparseBall":
        mid = self.mid + other.mid
        return SparseBall(mid, self.radius + other.radius + UNIT * abs(mid))

    def scaled(self, power_of_two: float) -> "SparseBall":
        return SparseBall(self.mid * power_of_two, self.radius * power_of_two)


def sparse_product(L: Any, R: Any) -> SparseBall:
    """L R. An entry rounds once for each term after its first, and once more unless each has a power of two in it."""
    L, R = sp.csr_array(L), sp.csr_array(R)

    def marked(M: Any, which: np.ndarray) -> Any:
        return sp.csr_array((1.0 * which, M.indices, M.indptr), M.shape)

    terms = marked(L, L.data != 0) @ marked(R, R.data != 0)
    inexact = marked(L, np.abs(np.frexp(L.data)[0]) > 0.5) @ marked(R, np.abs(np.frexp(R.data)[0]) > 0.5)
    roundings = terms - terms.sign() + inexact.sign()
    return SparseBall(L @ R, (abs(L) @ abs(R)).multiply(gamma(1) * roundings))


def product_rounding(M: Any) -> np.ndarray:
    """w such that MᵀY, in a short sum, rounds by at most ‖w ∘ Y‖; Cauchy-Schwarz gives it for |M|ᵀ|Y|."""
    M = sp.csr_array(M)
    magnitudes, terms = abs(M), np.bincount(M.indices, minlength=M.shape[1]) + float(ADDITIONS)
    return np.asarray(gamma(1) * np.sqrt(magnitudes @ (terms**2 * magnitudes.sum(axis=0)))[:, None])


class AccurateProduct:
    """Products with a split operator, and the norm of their error once its rows are divided by `weights`."""

    def __init__(self, operator: SplitOperator, weights: np.ndarray, backend: Backend) -> None:
        self._operator, self._weights = operator, backend.asarray(weights[:, None])
        unweigh = sp.diags_array(1 / weights)
        # The small parts of Y round once before they are multiplied, and the sum takes five additions.
        self._rounding = [backend.asarray(2 * product_rounding(part.T @ unweigh)) for part in operator.parts]

    def __call__(self, high: Array, low: Array) -> tuple[Array, float]:
        found = self._operator.times(high, low)
        products = norms(*(Y * w for Y, w in zip(found.small_factors, self._rounding, strict=True))).sum()
        sums = norms(*(M / self._weights for M in (found.value, *found.carries))).sum()
        return found.value, float(SAFETY * (products + gamma(3) * sums))
