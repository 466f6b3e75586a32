"""Sparse factorisations behind one interface, a file for each solver."""

import functools
import logging
from typing import Any

from ..backend import Backend
from .analysis import Analysis, factorise
from .cudss import CudssShiftedSolver, why_unusable
from .host import HostShiftedSolver
from .protocol import ShiftedSolver, SparseFactor, Use, shifted_name

__all__ = ["Analysis", "ShiftedSolver", "SparseFactor", "Use", "factorise", "shifted_name", "shifted_solver"]

log = logging.getLogger("morgpu")


@functools.cache
def _report_no_cudss(reason: str) -> None:
    """Once, and not for each matrix."""
    log.warning("cuDSS cannot be used (%s), so sparse factors are made on the host, which is slower", reason)


def shifted_solver(A: Any, E: Any, backend: Backend) -> ShiftedSolver:
    """cuDSS on CuPy where it is installed; else factors on the host, with the dense work on `backend`."""
    if backend.name == "cupy":
        reason = why_unusable()
        if reason is None:
            log.info("sparse solves: cuDSS on the device")
            return CudssShiftedSolver(A, E, backend)
        _report_no_cudss(reason)
    log.info("sparse solves: on the host, dense work on %s", backend.name)
    return HostShiftedSolver(A, E)
