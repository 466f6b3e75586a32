"""Products with a sparse matrix in about twice the working precision, for residuals that cancel."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ...backend import Array, Backend
from ...backend.linalg import power_of_two
from ...backend.sparse import SparseOperator
from .splitting import head_bits, thirds, two_sum


class SplitProduct(NamedTuple):
    """A product, with the only parts of it that were rounded."""

    value: Array
    small_factors: list[Array]  # one for each part of the matrix
    carries: list[Array]


class SplitOperator:
    """M as two heads and a tail, like the factors of `products.split_sum`."""

    def __init__(self, M: Any, backend: Backend) -> None:
        M = sp.csr_array(M)
        self._bits = head_bits(int(np.diff(M.indptr).max()))
        first = self._head(M)
        second = self._head(M - first)
        self.parts = [first, second, sp.csr_array(M - first - second)]
        self._operators = [SparseOperator(part, backend) for part in self.parts]

    def _head(self, M: Any) -> Any:
        grid = np.repeat(power_of_two(abs(M).max(axis=1).toarray().ravel()), np.diff(M.indptr)) * 2.0**-self._bits
        head = sp.csr_array((np.round(M.data / grid) * grid, M.indices, M.indptr), M.shape, copy=True)
        head.eliminate_zeros()
        return head

    def times(self, high: Array, low: Array) -> SplitProduct:
        """M (high + low). The three leading products of heads are exact."""
        (first, second, tail), (y1, y2, y3) = self._operators, thirds(high, 0, self._bits)
        small = [y3 + low, (high - y1) + low, high + low]
        total, carry = two_sum(first @ y1, first @ y2)
        total, another = two_sum(total, second @ y1)
        rest = first @ small[0] + second @ small[1] + tail @ small[2]
        return SplitProduct(total + (rest + (carry + another)), small, [carry, another])
