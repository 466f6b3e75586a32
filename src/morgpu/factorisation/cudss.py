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
from .host import HostShiftedSolver
from .protocol import SparseFactor, Use

_WIDEST = 64  # a solver's right-hand side has a fixed width, so others are padded or cut to it
_BACKWARD_ERROR = 1e-11
_GROWTH = 1e12  # of a solution: cuDSS replaces tiny pivots in silence, so beyond this the host must decide
log = logging.getLogger("morgpu")


def why_unusable() -> str | None:
    try:
        import nvmath.bindings.cudss
        import nvmath.sparse.advanced

        major, minor = (nvmath.bindings.cudss.get_property(i) for i in (0, 1))  # loads the library
    except Exception as error:
        return " ".join(str(error).split())[:200] or type(error).__name__
    return None if major == 1 else f"cuDSS {major}.{minor} is installed, but nvmath needs version 1"


class _InaccurateError(Exception):
    """The pivots that cuDSS fixed beforehand do not serve this matrix."""


class _Solver:
    """The factors of one matrix, checked by one solve. They belong to the thread that made them."""

    def __init__(self, M: Any, width: int, backend: Backend) -> None:
        import cupy
        import nvmath.sparse.advanced

        M = sp.csr_array(M)
        self._rhs = cupy.zeros((M.shape[0], min(max(width, 1), _WIDEST)), dtype=M.dtype, order="F")
        release_cached(backend)
        self._solver = nvmath.sparse.advanced.DirectSolver(on_cupy(M), self._rhs)
        weakref.finalize(self, self._solver.free)  # it has no finaliser of its own
        if (100 * np.abs(M.diagonal()) < abs(M).max(axis=1).toarray().ravel()).any():  # else it pivots only locally
            self._solver.plan_config.matching_algorithm = (
                nvmath.sparse.advanced.DirectSolverMatchingAlg.MAX_DIAG_PRODUCT
            )
        self._solver.plan()
        result = self._solver.factorize()
        self.entries, self.nbytes = int(result.lu_nnz), int(result.lu_nnz) * (M.dtype.itemsize + 4) + self._rhs.nbytes
        sizes = abs(M).sum(axis=1)[:, None]
        b = sizes * np.random.default_rng(0).standard_normal(sizes.shape)
        x = to_host(self.solve(backend.asarray(b.astype(M.dtype))))
        with np.errstate(all="ignore"):
            is_accurate = (np.abs(b - M @ x) <= _BACKWARD_ERROR * (abs(M) @ np.abs(x) + np.abs(b))).all()
        if result.info != 0 or not (is_accurate and np.abs(x).max() < _GROWTH):  # factorize() does not look at info
            raise _InaccurateError

    def solve(self, rhs: Array) -> Array:
        import cupy

        if rhs.dtype.kind == "c" and self._rhs.dtype.kind != "c":  # a real solver would drop the imaginary part
            return self.solve(rhs.real) + 1j * self.solve(rhs.imag)
        parts, width = [], self._rhs.shape[1]
        for start in range(0, rhs.shape[1], width):
            part = rhs[:, start : start + width]
            self._rhs[:, : part.shape[1]] = part  # the columns after it keep an earlier right-hand side
            parts.append(self._solver.solve()[:, : part.shape[1]])  # each solve returns a new array
        return parts[0] if len(parts) == 1 else cupy.concatenate(parts, axis=1) if parts else rhs


class CudssShiftedSolver:
    """Each shift is factorised once for each thread, while the budget allows; twice if both orientations are used."""

    def __init__(self, A: Any, E: Any, backend: Backend) -> None:
        self._A, self._E, self.backend = A, E, backend
        self._host, self._local, self._lock = HostShiftedSolver(A, E), threading.local(), threading.Lock()
        self.budget, self._used, self._is_broken = available_memory(backend) / 3, [0], False
        self.solves_both_ways = (A != A.T).nnz == 0 and (E != E.T).nnz == 0  # DirectSolver has no transposed solve
        self.expected = Use()

    def mass_factor(self) -> SparseFactor:
        return self._host.mass_factor()

    def factor(self, shift: complex, *, keep: bool = True) -> SparseFactor:
        return _Factor(self, shift, keep)

    def solver(self, shift: complex, use: Use, keep: bool) -> _Solver | SparseFactor:
        """On the device, with the orientation of `use`; or else the factors on the host."""
        kept, key = vars(self._local), f"{shift!r} {use.transposed and not self.solves_both_ways}"
        found = kept[key] if key in kept else self._on_device(shift if shift.imag else shift.real, use)
        with self._lock:
            if key not in kept and keep and (found is None or self._used[0] + found.nbytes <= self.budget):
                if found is not None:
                    weakref.finalize(found, _release, self._used, found.nbytes)
                    self._used[0] += found.nbytes
                kept[key] = found
        return found or self._host.factor(shift, keep=keep)

    def _on_device(self, shift: complex, use: Use) -> _Solver | None:
        M = self._A - shift * self._E
        try:
            return None if self._is_broken else _Solver(M.T if use.transposed else M, use.columns, self.backend)
        except _InaccurateError:
            log.info("cuDSS is not accurate for the shift %s; it is factorised on the host", shift)
        except Exception as error:  # its own errors, out of memory included, derive from Exception alone
            self.give_up(error)
        return None

    def give_up(self, error: Exception) -> None:
        log.warning("cuDSS failed (%s); sparse factors stay on the host from now on", " ".join(str(error).split()))
        self._is_broken = True
        vars(self._local).clear()


def _release(used: list[int], size: int) -> None:
    used[0] -= size


class _Factor:
    """It factorises at once for the use that is expected, so that a singular matrix shows here."""

    is_reentrant = False

    def __init__(self, owner: CudssShiftedSolver, shift: complex, keep: bool) -> None:
        self._owner, self._shift, self._keep = owner, shift, keep
        first = owner.solver(shift, owner.expected, keep)
        self._solvers = dict.fromkeys((False, True) if owner.solves_both_ways else (owner.expected.transposed,), first)
        self.entries, self.nbytes = first.entries, first.nbytes

    def solve(self, rhs: Array, transposed: bool = False) -> Array:
        if transposed not in self._solvers:
            self._solvers[transposed] = self._owner.solver(self._shift, Use(transposed, rhs.shape[1]), self._keep)
        if not isinstance(solver := self._solvers[transposed], _Solver):
            return solver.solve(rhs, transposed)
        try:
            return backend_of(rhs).asarray(solver.solve(self._owner.backend.asarray(rhs)))
        except Exception as error:
            self._owner.give_up(error)
            del self._solvers[transposed]
            return self.solve(rhs, transposed)
