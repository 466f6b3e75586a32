"""Which structure serves a model."""

import logging
from typing import Any

from ..backend import Backend
from ..equations.matrices import as_dense, as_sparse, prefers_sparse
from ..errors import InputError
from .dense import DenseStructure
from .protocol import Structure
from .sparse import SparseStructure

SOLVERS = ("auto", "dense", "sparse")
_ALIASES = {"sign": "dense", "adi": "sparse"}
_DENSE_FALLBACK_LIMIT = 4000

log = logging.getLogger("morgpu")


def check_solver(solver: str) -> str:
    if solver not in (*SOLVERS, *_ALIASES):
        raise InputError(f"unknown solver {solver!r}; choose from {', '.join(SOLVERS)}")
    return _ALIASES.get(solver, solver)


def make_structure(A: Any, E: Any | None, name: str, backend: Backend, solver: str) -> Structure:
    if solver == "sparse" or (solver == "auto" and prefers_sparse(A, E)):
        log.info("%s: sparse solvers (low-rank ADI)", name)
        return SparseStructure(as_sparse(A), None if E is None else as_sparse(E), name, backend)
    log.info("%s: dense solvers (sign iteration) on %s", name, backend.name)
    return DenseStructure(as_dense(A, backend), None if E is None else as_dense(E, backend), name)


def may_fall_back(name: str, order: int, solver: str) -> bool:
    """Whether an ADI run that was chosen automatically, and failed, gives way to the dense solver."""
    allowed = solver == "auto" and order <= _DENSE_FALLBACK_LIMIT
    if allowed:
        log.warning("the sparse solver did not converge for %s; using the dense one", name)
    return allowed
