"""Sparse or dense: which suits a matrix, and the change from one to the other."""

from typing import Any

import scipy.sparse as sp

from ..backend import Array, Backend, backend_of, to_host
from .sign import require_room

_SMALL = 600  # up to this order dense algebra is cheap, whatever the pattern
_FULL = 0.1  # with a larger share of entries, sparse factors are about as full as dense ones


def prefers_sparse(A: Any, E: Any | None) -> bool:
    """Sparse solvers pay for a sparse A above order 600 with at most a tenth of its entries, and E's, filled."""
    return bool(sp.issparse(A) and A.shape[0] > _SMALL and has_few_entries(A, E))


def has_few_entries(A: Any, E: Any | None) -> bool:
    """Whether sparse solvers are affordable: a tenth of the entries filled, or as few as that allows at order 600."""
    filled = _count_entries(A)
    if E is not None:
        filled = max(filled, _count_entries(E))
    return bool(filled <= _FULL * max(A.shape[0], _SMALL) ** 2)


def _count_entries(M: Any) -> int:
    if sp.issparse(M):
        return int(M.nnz)
    return int(backend_of(M).xp.count_nonzero(M))


def as_sparse(M: Any) -> Any:
    return M if sp.issparse(M) else sp.csr_array(to_host(M))


def as_dense(M: Any, backend: Backend) -> Array:
    if not sp.issparse(M):
        return M
    require_room(backend.zeros(0), M.shape[0])
    return backend.asarray(M.toarray())
