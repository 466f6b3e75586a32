"""Sparse products and shifted solves whose dense operands live on any back end."""

import logging
import threading
from concurrent.futures import Future
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp

from .arrays import Array, Backend, to_host
from .cudss import CudssShiftedSolver, why_unusable
from .memory import host_memory
from .superlu import HostFactor, shifted_name

log = logging.getLogger("morgpu")
_FACTOR_BUDGET = 5e9  # bytes of cached factors for one system, and at most a quarter of the memory


class SparseOperator:
    """A SciPy matrix that multiplies arrays of `backend`: with cuSPARSE on CuPy, else on the host."""

    def __init__(self, M: Any, backend: Backend) -> None:
        self._backend = backend
        self._matrix = sp.csr_array(M)
        if backend.name == "cupy":
            import cupyx.scipy.sparse

            self._matrix = cupyx.scipy.sparse.csr_matrix(sp.csr_matrix(M))

    def __matmul__(self, X: Array) -> Array:
        if self._backend.name == "cupy":
            import cupy

            return self._matrix @ cupy.asfortranarray(X)
        host = to_host(X)
        if host.flags.f_contiguous and 0 < host.shape[1] < host.shape[0] // 200:  # SciPy would copy to row order
            return self._backend.asarray(np.stack([self._matrix @ column for column in host.T]).T)
        return self._backend.asarray(self._matrix @ host)


class SparseFactor(Protocol):
    @property
    def entries(self) -> int: ...

    def solve(self, rhs: Array, transposed: bool = False) -> Array: ...


class ShiftedSolver(Protocol):
    """Factors of A − qE for one pair of matrices."""

    budget: float

    def factor(self, shift: complex, *, keep: bool = True) -> SparseFactor: ...


class HostShiftedSolver:
    """SuperLU factors, kept while they fit the budget. Threads that ask for one shift share the work."""

    def __init__(self, A: Any, E: Any) -> None:
        self._A, self._E = sp.csr_array(A), sp.csr_array(E)
        self.budget = min(_FACTOR_BUDGET, host_memory() / 4)
        self._used = 0
        self._cache: dict[complex, Future[HostFactor]] = {}
        self._lock = threading.Lock()

    def factor(self, shift: complex, *, keep: bool = True) -> SparseFactor:
        mine: Future[HostFactor] = Future()
        with self._lock:
            entry = self._cache.setdefault(shift, mine)
        if entry is not mine:
            return entry.result()
        try:
            factor = HostFactor(self._A - (shift if shift.imag else shift.real) * self._E, shifted_name(shift))
        except BaseException as error:
            del self._cache[shift]
            mine.set_exception(error)
            raise
        with self._lock:
            if keep and self._used + factor.nbytes <= self.budget:
                self._used += factor.nbytes
            else:
                del self._cache[shift]
        mine.set_result(factor)
        return factor


def shifted_solver(A: Any, E: Any, backend: Backend) -> ShiftedSolver:
    """cuDSS on CuPy where it is installed; else factors on the host, with the dense work on `backend`."""
    if backend.name == "cupy":
        reason = why_unusable()
        if reason is None:
            log.info("sparse solves: cuDSS on the device")
            return CudssShiftedSolver(A, E)
        log.info("cuDSS cannot be used: %s", reason)
    log.info("sparse solves: SuperLU on the host, dense work on %s", backend.name)
    return HostShiftedSolver(A, E)
