"""Sparse or dense: which suits a matrix, and the change from one to the other."""

from typing import Any

import scipy.sparse as sp

from ..backend import Array, Backend, to_host
from .sign import require_room

_SMALL = 600
_FULL = 0.1


def prefers_sparse(A: Any, E: Any | None) -> bool:
    """Sparse solvers pay for a sparse A above order 600 with at most a tenth of its entries, and E's, filled."""
    order = A.shape[0]
    if not sp.issparse(A) or order <= _SMALL:
        return False
    mass = 0 if E is None else E.nnz if sp.issparse(E) else int((to_host(E) != 0).sum())
    return bool(max(A.nnz, mass) <= _FULL * order**2)


def as_sparse(M: Any) -> Any:
    return M if sp.issparse(M) else sp.csr_array(to_host(M))


def as_dense(M: Any, backend: Backend) -> Array:
    if not sp.issparse(M):
        return M
    require_room(backend.zeros(0), M.shape[0])
    return backend.asarray(M.toarray())
