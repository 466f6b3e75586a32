"""The choice between the dense and the sparse solvers."""

import logging
from typing import Any

import scipy.sparse as sp

from ..backend import Array, Backend, to_host
from ..errors import InputError
from .dense import DensePencil
from .sign import require_room
from .sparse import SparsePencil

Pencil = DensePencil | SparsePencil
SOLVERS = ("auto", "dense", "sparse")
_ALIASES = {"sign": "dense", "adi": "sparse"}
_SMALL = 600
_FULL = 0.1
DENSE_FALLBACK_LIMIT = 4000

log = logging.getLogger("morgpu")


def check_solver(solver: str) -> str:
    if solver not in (*SOLVERS, *_ALIASES):
        raise InputError(f"unknown solver {solver!r}; choose from {', '.join(SOLVERS)}")
    return _ALIASES.get(solver, solver)


def prefers_sparse(A: Any, E: Any | None) -> bool:
    """Sparse solvers pay for a sparse A above order 600 with at most a tenth of its entries, and E's, filled."""
    order = A.shape[0]
    if not sp.issparse(A) or order <= _SMALL:
        return False
    mass = 0 if E is None else E.nnz if sp.issparse(E) else int((to_host(E) != 0).sum())
    return bool(max(A.nnz, mass) <= _FULL * order**2)


def make_pencil(A: Any, E: Any | None, name: str, backend: Backend, solver: str) -> Pencil:
    if solver == "sparse" or (solver == "auto" and prefers_sparse(A, E)):
        log.info("%s: sparse solvers (low-rank ADI)", name)
        return SparsePencil(as_sparse(A), None if E is None else as_sparse(E), name, backend)
    log.info("%s: dense solvers (sign iteration) on %s", name, backend.name)
    return DensePencil(as_dense(A, backend), None if E is None else as_dense(E, backend), name)


def may_fall_back(pencil: Pencil, solver: str) -> bool:
    """Whether a sparse solver that was chosen automatically, and failed, gives way to the dense one."""
    allowed = solver == "auto" and pencil.is_sparse and pencil.order <= DENSE_FALLBACK_LIMIT
    if allowed:
        log.warning("the sparse solver did not converge for %s; using the dense one", pencil.name)
    return allowed


def as_sparse(M: Any) -> Any:
    return M if sp.issparse(M) else sp.csr_array(to_host(M))


def as_dense(M: Any, backend: Backend) -> Array:
    if not sp.issparse(M):
        return M
    require_room(backend.zeros(0), M.shape[0])
    return backend.asarray(M.toarray())
