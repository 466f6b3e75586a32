"""Products with sparse matrices that carry their own rounding (Lemmas 2 and 3)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...backend import HOST, Array, Backend, backend_of
from ...backend.linalg import norms
from .rounding import SAFETY, UNIT, Ball, gamma
from .split_operator import SplitOperator
from .splitting import two_sum

ADDITIONS = 3  # that may follow each product


@dataclass(frozen=True, eq=False)
class SparseBall:
    """All matrices within `radius` of `mid`, entry by entry. Both are SciPy matrices."""

    mid: Any
    radius: Any

    @staticmethod
    def of(M: Any) -> "SparseBall":
        return SparseBall(sp.csr_array(M), sp.csr_array(M.shape))

    @property
    def T(self) -> "SparseBall":
        return SparseBall(self.mid.T, self.radius.T)

    def __neg__(self) -> "SparseBall":
        return SparseBall(-self.mid, self.radius)

    def __add__(self, other: "SparseBall") -> "SparseBall":
        """An entry that only one of the two has stays exact."""
        mid, carry = two_sum(self.mid, other.mid)
        return SparseBall(mid, self.radius + other.radius + abs(carry))

    def __matmul__(self, other: Ball) -> Ball:
        """Lemma 2, with as many terms as a row has entries."""
        X = other.to(HOST)
        terms = np.diff(sp.csr_array(self.mid).indptr)[:, None]
        radius = gamma(1) * terms * (abs(self.mid) @ np.abs(X.mid)) + self.radius @ X.magnitude()
        product = Ball(self.mid @ X.mid, radius).widened(None if X.radius is None else abs(self.mid) @ X.radius)
        return product.to(backend_of(other.mid))

    def after(self, other: "SparseBall") -> "SparseBall":
        """The product with another sparse ball."""
        exact = sparse_product(self.mid, other.mid)
        return SparseBall(exact.mid, exact.radius + abs(self.mid) @ other.radius + self.radius @ other.magnitude())

    def doubled_part(self, sign: int) -> "SparseBall":
        """M + Mᵀ or M − Mᵀ."""
        return self.plus(SparseBall(sign * self.mid.T, self.radius.T))

    def plus(self, other: "SparseBall") -> "SparseBall":
        """A cheaper sum, in which every entry counts as rounded."""
        mid = self.mid + other.mid
        return SparseBall(mid, self.radius + other.radius + UNIT * abs(mid))

    def times(self, factor: float) -> "SparseBall":
        scaled = self.scaled(factor)
        return SparseBall(scaled.mid, scaled.radius + UNIT * scaled.magnitude())

    def scaled(self, power_of_two: float) -> "SparseBall":
        return SparseBall(self.mid * power_of_two, self.radius * abs(power_of_two))

    def between(self, rows: np.ndarray, columns: np.ndarray) -> "SparseBall":
        """diag(rows) M diag(columns), for zeros and signed powers of two."""

        def scale(M: Any, left: np.ndarray, right: np.ndarray) -> Any:
            return sp.csr_array(sp.diags_array(1.0 * left) @ M @ sp.diags_array(1.0 * right))

        return SparseBall(scale(self.mid, rows, columns), scale(self.radius, np.abs(rows), np.abs(columns)))

    def part(self, rows: np.ndarray, columns: np.ndarray) -> "SparseBall":
        return SparseBall(*(sp.csr_array(M)[rows][:, columns] for M in (self.mid, self.radius)))

    def magnitude(self) -> Any:
        return abs(self.mid) + self.radius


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


def radius_effect(radius: Any) -> np.ndarray:
    """w with ‖ΔᵀY‖ ≤ ‖w ∘ Y‖ for every |Δ| ≤ `radius`, by Cauchy-Schwarz."""
    return np.asarray(SAFETY * np.sqrt(radius @ radius.sum(axis=0))[:, None])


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
