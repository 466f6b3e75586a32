"""Which structure serves a model."""

import logging
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..backend import Backend, backend_of, to_host
from ..equations.matrices import has_few_entries, prefers_sparse
from ..equations.modal import is_lightly_damped
from ..errors import InputError, if_possible
from ..proving.pencil import Pencil
from .dense import DenseStructure
from .protocol import Structure
from .second_order import second_order_structure
from .sparse import SparseStructure

SOLVERS = ("auto", "dense", "sparse")
_ALIASES = {"sign": "dense", "adi": "sparse"}
_DENSE_FALLBACK_LIMIT = 4000
_STIFF = 1e7  # the squared ratio of the frequencies
_SMALL = 200

log = logging.getLogger("morgpu")


def check_solver(solver: str) -> str:
    if solver not in (*SOLVERS, *_ALIASES):
        raise InputError(f"unknown solver {solver!r}; choose from {', '.join(SOLVERS)}")
    return _ALIASES.get(solver, solver)


def make_structure(pencil: Pencil, name: str, backend: Backend, solver: str) -> Structure:
    if solver == "sparse" or (solver == "auto" and prefers_sparse(*pencil.matrices) and not _has_full_rank(pencil)):
        log.info("%s: sparse solvers (low-rank ADI)", name)
        return _sparse_structure(pencil, name, backend)
    if solver == "auto" and (stiff := _stiff_structure(pencil, name, backend)) is not None:
        log.info("%s: sparse solvers (low-rank ADI), since dense ones would round its slowest modes", name)
        return stiff
    log.info("%s: dense solvers on %s", name, backend.name)
    return DenseStructure(pencil, name, backend)


def _has_full_rank(pencil: Pencil) -> bool:
    """Whether ADI would need a shift for nearly every pole, where dense algebra is affordable."""
    A, E = pencil.sparse()
    mass = E.mid.diagonal()
    return pencil.order <= _DENSE_FALLBACK_LIMIT and bool(mass.all()) and is_lightly_damped(A.mid, mass)


def _sparse_structure(pencil: Pencil, name: str, backend: Backend) -> SparseStructure:
    return second_order_structure(pencil, name, backend) or SparseStructure(pencil, name, backend)


def _stiff_structure(pencil: Pencil, name: str, backend: Backend) -> Structure | None:
    """The sparse structure of a model with a penalty, or of a finely meshed one of second order."""
    A, E = pencil.matrices
    stiffness, mass = (1.0 if M is None else np.abs(_diagonal(M)) for M in (A, E))
    if np.all(stiffness) and np.all(mass) and np.ptp(np.log10(stiffness) - np.log10(mass)) > 12:
        return by_energy(pencil, name, backend)
    if (
        pencil.order % 2
        or np.ptp((stiffness / np.where(mass, mass, 1.0))[: pencil.order // 2])
        or not has_few_entries(A, E)
    ):
        return None
    with if_possible():
        found = second_order_structure(pencil, name, backend)
        if found is not None and found.stiffness_ratio > _STIFF and found.energy is not None:
            return found
    return None


def _diagonal(M: Any) -> np.ndarray:
    return np.asarray(M.diagonal()) if sp.issparse(M) else to_host(backend_of(M).xp.linalg.diagonal(M))


def by_energy(pencil: Pencil, name: str, backend: Backend) -> Structure | None:
    """The sparse structure of a model that the dense solvers find too stiff, if its energy proves it stable."""
    with if_possible():
        if has_few_entries(*pencil.matrices) and (found := _sparse_structure(pencil, name, backend)).energy is not None:
            return found
    return None


def unscaled(pencil: Pencil, name: str, backend: Backend) -> Structure | None:
    """A small model in the user's own states. Balancing can hide a slow state behind a one-way coupling."""
    return DenseStructure(pencil, name, backend, is_scaled=False) if pencil.order <= _SMALL else None


def may_fall_back(name: str, order: int, solver: str) -> bool:
    """Whether an ADI run that was chosen automatically, and failed, gives way to the dense solver."""
    allowed = solver == "auto" and order <= _DENSE_FALLBACK_LIMIT
    if allowed:
        log.warning("the sparse solver did not converge for %s; using the dense one", name)
    return allowed
