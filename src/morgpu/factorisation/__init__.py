"""Sparse factorisations behind one interface, a file for each solver."""

import logging
from typing import Any

from ..backend import Backend
from .analysis import Analysis, factorise
from .cudss import CudssShiftedSolver, why_unusable
from .host import HostShiftedSolver
from .protocol import ShiftedSolver, SparseFactor, Use, shifted_name

__all__ = ["Analysis", "ShiftedSolver", "SparseFactor", "Use", "factorise", "shifted_name", "shifted_solver"]

log = logging.getLogger("morgpu")


def shifted_solver(A: Any, E: Any, backend: Backend) -> ShiftedSolver:
    """cuDSS on CuPy where it is installed; else factors on the host, with the dense work on `backend`."""
    if backend.name == "cupy":
        reason = why_unusable()
        if reason is None:
            log.info("sparse solves: cuDSS on the device")
            return CudssShiftedSolver(A, E, backend)
        log.info("cuDSS cannot be used: %s", reason)
    log.info("sparse solves: on the host, dense work on %s", backend.name)
    return HostShiftedSolver(A, E)
