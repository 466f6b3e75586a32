"""SuperLU's factors, solved with by compiled loops.

SuperLU calls BLAS for each supernode. In two dimensions those are tiny, and its threads wait for each other there.
"""

from typing import Any

import numpy as np

from ..backend import Array, backend_of, to_host
from ..backend.compiled import attempt, compiled
from .protocol import SparseFactor
from .superlu import HostFactor

_WORTH_LOADING = 1.5e7  # entries of the factors, times the columns of a solve


class TriangularFactor:
    """A permutation of Mᵀ as L D U, where L and U have unit diagonals."""

    is_reentrant = True

    def __init__(self, factor: HostFactor, loops: Any) -> None:
        L, U, self._rows, self._columns = factor.triangles()
        self._solve = loops.solve
        self._pivots = U.diagonal()
        self._lower = loops.off_diagonal(L.indptr, L.indices, L.data, np.ones(len(self._pivots)))
        self._upper = loops.off_diagonal(U.indptr, U.indices, U.data, self._pivots)
        self.entries = factor.entries
        self.nbytes = factor.nbytes
        self.solve(np.zeros((len(self._pivots), 0)))  # compiles the loops, while SuperLU's factors can still stand in

    def solve(self, rhs: Array, transposed: bool = False) -> Array:
        host = to_host(rhs)
        if np.iscomplexobj(host):
            solution = self.solve(host.real, transposed) + 1j * self.solve(host.imag, transposed)
            return backend_of(rhs).asarray(solution)
        if len(host) != len(self._pivots):
            raise ValueError(f"{len(host)} rows for a matrix of order {len(self._pivots)}")
        one_a_row = host.T if host.ndim == 2 else host[None]
        B = np.require(one_a_row, float, ["C_CONTIGUOUS", "ALIGNED", "WRITEABLE"])
        if transposed:
            X = self._solve(self._lower, self._pivots, self._upper, False, self._rows, self._columns, B)
        else:
            X = self._solve(self._upper, self._pivots, self._lower, True, self._columns, self._rows, B)
        return backend_of(rhs).asarray(X.T.reshape(host.shape))


def for_many_solves(factor: SparseFactor, columns: int) -> SparseFactor:
    """A real factor in the form that is fastest for solves with this many columns."""
    is_worthwhile = columns > 1 and factor.entries * columns >= _WORTH_LOADING
    if not is_worthwhile or not isinstance(factor, HostFactor):
        return factor
    loops = compiled("triangular")
    if loops is None:
        return factor
    return attempt(lambda: TriangularFactor(factor, loops)) or factor
