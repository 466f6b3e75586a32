"""Sparse shifted solves on the device, with cuDSS. Whatever it cannot do is done on the host."""

import logging
import threading
import weakref
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..backend import Array, Backend, backend_of, to_host
from ..backend.memory import available_memory, release_cached
from ..backend.sparse import on_cupy
from .accuracy import is_accurate
from .host import HostShiftedSolver
from .protocol import SparseFactor, Use

_WIDEST = 64  # a solver's right-hand side has a fixed width, so others are padded or cut to it
_BACKWARD_ERROR = 1e-11  # of the trial solve; less would send more shifts to the host, and more admit worse solves
_WEAK_DIAGONAL = 100  # a diagonal entry this many times smaller than another in its row is a poor pivot
_MEMORY_PARTS = 3  # kept factors take one of these parts of the free memory, and leave the others to dense work
_GROWTH = 1e12  # of a solution: cuDSS replaces tiny pivots in silence, so beyond this the host must decide
log = logging.getLogger("morgpu")


def why_unusable() -> str | None:
    """Why cuDSS cannot be used, or None if it can."""
    try:
        import nvmath.bindings.cudss
        import nvmath.sparse.advanced

        major = nvmath.bindings.cudss.get_property(0)  # loads the library
        minor = nvmath.bindings.cudss.get_property(1)
    except Exception as error:
        return " ".join(str(error).split())[:200] or type(error).__name__
    if major != 1:
        return f"cuDSS {major}.{minor} is installed, but nvmath needs version 1"
    return None


class _InaccurateError(Exception):
    """The pivots that cuDSS fixed beforehand do not serve this matrix."""


class _Solver:
    """The factors of one matrix, checked by one solve. They belong to the thread that made them."""

    def __init__(self, M: Any, width: int, backend: Backend) -> None:
        import cupy
        import nvmath.sparse.advanced

        M = sp.csr_array(M)
        columns = min(max(width, 1), _WIDEST)
        self._rhs = cupy.zeros((M.shape[0], columns), dtype=M.dtype, order="F")
        release_cached(backend)
        self._solver = nvmath.sparse.advanced.DirectSolver(on_cupy(M), self._rhs)
        weakref.finalize(self, self._solver.free)  # it has no finaliser of its own
        if _has_weak_diagonal(M):  # without matching it pivots only locally
            matching = nvmath.sparse.advanced.DirectSolverMatchingAlg.MAX_DIAG_PRODUCT
            self._solver.plan_config.matching_algorithm = matching
        self._solver.plan()
        result = self._solver.factorize()
        self.entries = int(result.lu_nnz)
        self.nbytes = self.entries * (M.dtype.itemsize + 4) + self._rhs.nbytes  # a value and a 32-bit index each
        has_passed = self._passes_trial(M, backend)
        if result.info != 0 or not has_passed:  # factorize() does not look at info
            raise _InaccurateError

    def _passes_trial(self, M: Any, backend: Backend) -> bool:
        """Whether the solution for a random right-hand side, of the size of the rows, is accurate and moderate."""
        row_sizes = abs(M).sum(axis=1)[:, None]
        b = row_sizes * np.random.default_rng(0).standard_normal(row_sizes.shape)
        x = to_host(self.solve(backend.asarray(b.astype(M.dtype))))
        return is_accurate(M, x, b, _BACKWARD_ERROR) and bool(np.abs(x).max() < _GROWTH)

    def solve(self, rhs: Array) -> Array:
        import cupy

        if rhs.dtype.kind == "c" and self._rhs.dtype.kind != "c":  # a real solver would drop the imaginary part
            return self.solve(rhs.real) + 1j * self.solve(rhs.imag)
        width = self._rhs.shape[1]
        parts = []
        for start in range(0, rhs.shape[1], width):
            part = rhs[:, start : start + width]
            self._rhs[:, : part.shape[1]] = part  # the columns after it keep an earlier right-hand side
            parts.append(self._solver.solve()[:, : part.shape[1]])  # each solve returns a new array
        if not parts:
            return rhs
        if len(parts) == 1:
            return parts[0]
        return cupy.concatenate(parts, axis=1)


def _has_weak_diagonal(M: Any) -> bool:
    row_maxima = abs(M).max(axis=1).toarray().ravel()
    return bool((_WEAK_DIAGONAL * np.abs(M.diagonal()) < row_maxima).any())


class CudssShiftedSolver:
    """Each shift is factorised once for each thread, while the budget allows; twice if both orientations are used."""

    def __init__(self, A: Any, E: Any, backend: Backend) -> None:
        self._A = A
        self._E = E
        self.backend = backend
        self._host = HostShiftedSolver(A, E)
        self._local = threading.local()  # its attributes are the solvers that a thread keeps
        self._lock = threading.Lock()
        self.budget = available_memory(backend) / _MEMORY_PARTS
        self._used = [0]  # bytes; in a list, so that a finaliser can count down without holding this object
        self._is_broken = False
        self.solves_both_ways = (A != A.T).nnz == 0 and (E != E.T).nnz == 0  # DirectSolver has no transposed solve
        self.expected = Use()

    def mass_factor(self) -> SparseFactor:
        return self._host.mass_factor()

    def factor(self, shift: complex, *, keep: bool = True) -> SparseFactor:
        return _Factor(self, shift, keep)

    def solver(self, shift: complex, use: Use, keep: bool) -> _Solver | SparseFactor:
        """On the device, with the orientation of `use`; or else the factors on the host."""
        kept = vars(self._local)
        needs_transpose = use.transposed and not self.solves_both_ways
        key = f"{shift!r} {needs_transpose}"
        if key in kept:
            found = kept[key]
        else:
            found = self._on_device(shift if shift.imag else shift.real, use)
            if keep:
                self._keep(key, found)
        if found is None:
            return self._host.factor(shift, keep=keep)
        return found

    def _keep(self, key: str, solver: _Solver | None) -> None:
        """For this thread, if the budget allows. None notes that the shift belongs on the host."""
        with self._lock:
            if solver is not None:
                is_affordable = self._used[0] + solver.nbytes <= self.budget
                if not is_affordable:
                    return
                weakref.finalize(solver, _release, self._used, solver.nbytes)
                self._used[0] += solver.nbytes
            vars(self._local)[key] = solver

    def _on_device(self, shift: complex, use: Use) -> _Solver | None:
        """None where cuDSS fails or is not accurate."""
        if self._is_broken:
            return None
        M = self._A - shift * self._E
        try:
            return _Solver(M.T if use.transposed else M, use.columns, self.backend)
        except _InaccurateError:
            log.info("cuDSS is not accurate for the shift %s; it is factorised on the host", shift)
        except Exception as error:  # its own errors, out of memory included, derive from Exception alone
            self.give_up(error)
        return None

    def give_up(self, error: Exception) -> None:
        """Leave all further factors to the host."""
        log.warning("cuDSS failed (%s); sparse factors stay on the host from now on", " ".join(str(error).split()))
        self._is_broken = True
        vars(self._local).clear()


def _release(used: list[int], size: int) -> None:
    used[0] -= size


class _Factor:
    """It factorises at once for the use that is expected, so that a singular matrix shows here."""

    is_reentrant = False

    def __init__(self, owner: CudssShiftedSolver, shift: complex, keep: bool) -> None:
        self._owner = owner
        self._shift = shift
        self._keep = keep
        first = owner.solver(shift, owner.expected, keep)
        self._solvers = {owner.expected.transposed: first}  # by whether the solve is transposed
        if owner.solves_both_ways:
            self._solvers = {False: first, True: first}
        self.entries = first.entries
        self.nbytes = first.nbytes

    def solve(self, rhs: Array, transposed: bool = False) -> Array:
        if transposed not in self._solvers:
            use = Use(transposed=transposed, columns=rhs.shape[1])
            self._solvers[transposed] = self._owner.solver(self._shift, use, self._keep)
        solver = self._solvers[transposed]
        if not isinstance(solver, _Solver):
            return solver.solve(rhs, transposed)
        try:
            return backend_of(rhs).asarray(solver.solve(self._owner.backend.asarray(rhs)))
        except Exception as error:
            self._owner.give_up(error)
            del self._solvers[transposed]
            return self.solve(rhs, transposed)
