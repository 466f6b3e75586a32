"""Sparse products whose dense operands live on any back end."""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from .arrays import Array, Backend, to_host

_TALL = 200  # rows for each column, above which a product column by column is taken instead of a copy


def on_cupy(M: Any) -> Any:
    """A SciPy matrix in CuPy's CSR format, sorted and with the 32-bit indices that cuSPARSE and cuDSS take."""
    import cupyx.scipy.sparse

    M = sp.csr_array(M, copy=True)
    M.sum_duplicates()
    M.indices, M.indptr = sp.safely_cast_index_arrays(M, np.int32, "the GPU")
    return cupyx.scipy.sparse.csr_matrix(M)


class SparseOperator:
    """A SciPy matrix that multiplies arrays of `backend`: with cuSPARSE on CuPy, else on the host."""

    def __init__(self, M: Any, backend: Backend) -> None:
        self._backend = backend
        self._matrix = sp.csr_array(M)
        if backend.name == "cupy":
            self._matrix = on_cupy(M)

    def __matmul__(self, X: Array) -> Array:
        if self._backend.name == "cupy":
            import cupy

            return self._matrix @ cupy.asfortranarray(X)
        host = to_host(X)
        if host.flags.f_contiguous and 0 < host.shape[1] < host.shape[0] // _TALL:  # SciPy would copy to row order
            columns = [self._matrix @ column for column in host.T]
            return self._backend.asarray(np.stack(columns).T)
        return self._backend.asarray(self._matrix @ host)


def norm_bound(M: Any) -> float:
    """An upper bound on the 2-norm of a sparse matrix, and of its absolute value."""
    magnitudes = abs(M)
    return math.sqrt(magnitudes.sum(axis=0).max()) * math.sqrt(magnitudes.sum(axis=1).max())
