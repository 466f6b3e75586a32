"""MKL's supernodal solver, from the extra `fast`: Cholesky, LDLᵀ or LU, whichever the matrix allows.

The calls are made here, since pypardiso's wrapper keeps one factorisation at a time, and only real ones.
"""

import ctypes
import platform
import sys
import threading
import weakref
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..backend import EPS, Array, backend_of, to_host
from ..backend.threads import cores, is_shared
from ..errors import TooLargeError
from . import mkl

_DEFINITE, _SYMMETRIC, _COMPLEX_SYMMETRIC, _GENERAL, _COMPLEX = 2, -2, 6, 11, 13
_FACTORISE, _SOLVE, _RELEASE = 12, 33, -1
_OUT_OF_MEMORY = (-2, -8, -9)
# Places in iparm, from 0.
_OWN_SETTINGS, _ORDERING, _GIVEN_ORDER, _PERTURBATION, _SCALING, _TRANSPOSE, _MATCHING = 0, 1, 4, 9, 10, 11, 12
_PERTURBED, _ENTRIES, _PIVOTING, _FROM_ZERO = 13, 17, 20, 34
_SETTINGS = 64
_BACKWARD_ERROR = 1e-12


class BreakdownError(Exception):
    """PARDISO's fixed pivots do not serve this matrix."""


def is_available() -> bool:
    return mkl.library() is not None


def could_be_installed() -> bool:
    """Whether MKL is absent, and has a wheel for this machine."""
    has_wheel = sys.platform in ("linux", "win32") and platform.machine() in ("x86_64", "AMD64")
    return has_wheel and mkl.location() is None


class _Handle:
    """One factorisation inside MKL, and the arrays that it reads.

    The integers of pardiso_64 have 64 bits whatever MKL_INTERFACE_LAYER says; those of pardiso do not.
    """

    def __init__(self, M: Any, kind: int, permutation: np.ndarray | None) -> None:
        M.sort_indices()
        self._library = mkl.library()
        self._kind = kind
        self._order = M.shape[0]
        self._memory = np.zeros(_SETTINGS, np.int64)
        self._matrix = M.data, M.indptr.astype(np.int64), M.indices.astype(np.int64)
        self._permutation = np.zeros(self._order, np.int64) if permutation is None else permutation.astype(np.int64)
        self.settings = settings = np.zeros(_SETTINGS, np.int64)
        settings[[_OWN_SETTINGS, _ORDERING, _PERTURBATION, _ENTRIES, _PIVOTING, _FROM_ZERO]] = 1, 2, 15, -1, 1, 1
        if kind in (_GENERAL, _COMPLEX) and not M.diagonal().all():  # matching cannot go with a given order
            settings[[_SCALING, _MATCHING]] = 1
        else:
            settings[_GIVEN_ORDER] = permutation is not None

    def call(self, phase: int, rhs: np.ndarray, threads: int) -> tuple[np.ndarray, int]:
        solution = np.empty_like(rhs)
        error = np.zeros(1, np.int64)
        factorisations = which = 1
        verbosity = 0
        arguments = [
            *(self._memory, factorisations, which, self._kind, phase, self._order),
            *(*self._matrix, self._permutation, rhs.shape[1], self.settings, verbosity, rhs, solution, error),
        ]
        before = self._library.MKL_Set_Num_Threads_Local(threads)
        try:
            self._library.pardiso_64(*map(_by_reference, arguments))
        finally:
            self._library.MKL_Set_Num_Threads_Local(before)
        return solution, int(error[0])


def _by_reference(argument: Any) -> Any:
    if isinstance(argument, np.ndarray):
        return argument.ctypes.data_as(ctypes.c_void_p)
    return ctypes.byref(ctypes.c_int64(argument))


class PardisoFactor:
    """The factors of M/`sign`, or of its upper triangle and the mirror image. One thread solves at a time."""

    is_reentrant = False

    def __init__(self, M: Any, name: str, kind: int, permutation: np.ndarray | None, sign: float = 1.0) -> None:
        self._is_symmetric, self._sign, self._dtype = kind not in (_GENERAL, _COMPLEX), sign, M.dtype
        M = sp.csr_array(sp.triu(M) if self._is_symmetric else M) * sign
        self._handle, self._lock, nothing = _Handle(M, kind, permutation), threading.Lock(), np.zeros((1, 1), M.dtype)
        weakref.finalize(self, self._handle.call, _RELEASE, nothing, 1).atexit = False
        error = self._handle.call(_FACTORISE, nothing, cores())[1]
        if error in _OUT_OF_MEMORY:
            raise TooLargeError(f"the sparse factors of {name} do not fit in memory")
        if error or self._handle.settings[_PERTURBED] > 0:
            raise BreakdownError
        self.entries = int(self._handle.settings[_ENTRIES])
        self.nbytes = self.entries * (M.dtype.itemsize + 1)

    def solve(self, rhs: Array, transposed: bool = False) -> Array:
        host = to_host(rhs)
        if np.iscomplexobj(host) and self._dtype.kind != "c":
            return backend_of(rhs).asarray(self.solve(host.real, transposed) + 1j * self.solve(host.imag, transposed))
        if not host.size:
            return rhs
        columns = np.array(host.reshape(len(host), -1), self._dtype, order="F")
        with self._lock:  # unless BLAS is held back, its threads and MKL's would spin on the same cores
            self._handle.settings[_TRANSPOSE] = 2 * (transposed and not self._is_symmetric)
            solution, error = self._handle.call(_SOLVE, columns, cores() if is_shared() else 1)
        if error:
            raise TooLargeError(f"PARDISO could not solve (its error {error}); memory may have run out")
        return backend_of(rhs).asarray(solution.reshape(host.shape) * self._sign)


def cholesky(S: Any, permutation: np.ndarray | None) -> PardisoFactor:
    """Breaks down at a pivot that is not positive. The diagonal must be."""
    if not (S.diagonal() > 0).all():
        raise BreakdownError
    return PardisoFactor(S, "a definite matrix", _DEFINITE, permutation)


def factorise(M: Any, name: str, permutation: np.ndarray | None) -> PardisoFactor:
    """A matrix that is symmetric up to rounding counts as symmetric."""
    M, factor = sp.csr_array(M), None
    diagonal, is_real = M.diagonal(), M.dtype.kind != "c"
    scale = sp.diags_array(np.abs(diagonal) ** -0.5) if diagonal.all() else None
    if scale is None or abs(scale @ (M - M.T) @ scale).max() > EPS:
        factor = PardisoFactor(M, name, _GENERAL if is_real else _COMPLEX, permutation)
    elif is_real and abs(np.sign(diagonal).sum()) == len(diagonal):
        with suppress(BreakdownError):
            factor = PardisoFactor(M, name, _DEFINITE, permutation, np.sign(diagonal[0]))
    factor = factor or PardisoFactor(M, name, _SYMMETRIC if is_real else _COMPLEX_SYMMETRIC, permutation)
    b = M @ np.random.default_rng(0).standard_normal(len(diagonal))
    try:
        x = factor.solve(b)
    except TooLargeError as error:
        raise BreakdownError from error
    with np.errstate(all="ignore"):
        if not (np.abs(b - M @ x) <= _BACKWARD_ERROR * (abs(M) @ np.abs(x) + np.abs(b))).all():
            raise BreakdownError
    return factor
