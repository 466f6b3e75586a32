"""Checks of what the proof assumes of the arithmetic. They can show that an assumption fails, never that it holds."""

import functools
import math
import os
import sys

import numpy as np

from ...backend import HOST, Backend
from ...backend.arrays import host_copies
from .rounding import UNIT, gamma, lapack_error

_EMULATION = "CUBLAS_EMULATE_DOUBLE_PRECISION"
_ORDER = 64  # of the test matrices: large enough for the blocked code of a BLAS
_DECOMPOSED = 12
_SPREAD = 200  # binary orders of magnitude within a row: more than any format with one exponent for the row holds


def arithmetic_fault(backend: Backend) -> str:
    """Why nothing that is computed on this back end and the host is proved; empty if no fault shows."""
    with np.errstate(all="ignore"):
        fault = processor_fault() or emulation_fault(backend) or _fault_on(HOST)
        if not fault and not backend.is_numpy:
            with backend.current():
                fault = _fault_on(backend)
    return fault


def processor_fault(one: float = 1.0) -> str:
    """For the modes that a library can change at any moment. `one` is an argument so that no compiler folds it."""
    if one + UNIT != one or one + 1.5 * UNIT == one:
        return "the processor does not round to nearest; a library has changed its rounding mode"
    if one * sys.float_info.min / 2 * 2 != sys.float_info.min:
        return "the processor flushes tiny numbers to zero; a library has switched that on"
    return ""


def emulation_fault(backend: Backend) -> str:
    """cuBLAS may emulate only large products, which no quick trial would show."""
    if backend.is_gpu and os.environ.get(_EMULATION, "").strip() not in ("", "0"):
        return f"{_EMULATION} is set, so the GPU's products are not IEEE arithmetic; unset it"
    return ""


def _fault_on(backend: Backend) -> str:
    if not (_has_ieee_operations(backend) and _has_exact_products(backend)):
        return f"the arithmetic of {backend.name} on {backend.device} is not IEEE double precision"
    if not _has_stable_decompositions(backend):
        return f"the matrix decompositions of {backend.name} on {backend.device} are less accurate than assumed"
    if backend.is_numpy and not _has_accurate_functions():
        return "exp or log is less accurate than assumed"
    return ""


def _has_ieee_operations(backend: Backend) -> bool:
    """Sums round to nearest with ties to even, and tiny numbers survive."""
    left = np.array([1.0, 1.0, 1.0 + 2 * UNIT, 0.0])
    right = np.array([UNIT, 1.5 * UNIT, UNIT, math.ulp(0.0)])
    expected = np.array([1.0, 1.0 + 2 * UNIT, 1.0 + 4 * UNIT, math.ulp(0.0)])
    (found,) = host_copies(backend.asarray(left) + backend.asarray(right))
    return found.tobytes() == expected.tobytes()


def _has_exact_products(backend: Backend) -> bool:
    """Sums of products that need 52 bits are exact, in any order and however the terms' factors are scaled."""
    rng = np.random.default_rng(0)
    bits = (52 - _ORDER.bit_length() + 1) // 2
    left, right = rng.integers(2 ** (bits - 1), 2**bits, (2, _ORDER, _ORDER))
    scales = np.ldexp(1.0, rng.integers(0, _SPREAD, _ORDER))
    A = backend.asarray(left * scales)
    B = backend.asarray(right / scales[:, None])
    full_digits = rng.standard_normal((_ORDER, _ORDER))
    found = host_copies(A @ B, A @ B[:, 0], backend.asarray(full_digits) @ backend.eye(_ORDER))
    exact = left @ right  # of integers, which no BLAS touches
    return all(np.array_equal(*pair) for pair in zip(found, (exact, exact[:, 0], full_digits), strict=True))


@functools.cache
def _has_stable_decompositions(backend: Backend) -> bool:
    """Once for each process: a device is slow at small decompositions."""
    M = np.random.default_rng(0).standard_normal((_DECOMPOSED, _DECOMPOSED))
    S = M @ M.T + np.eye(_DECOMPOSED)
    S = (S + S.T) / 2
    linalg = backend.xp.linalg
    on_device = backend.asarray(S)
    Q, R, values, V, L = host_copies(*linalg.qr(on_device), *linalg.eigh(on_device), linalg.cholesky(on_device))
    allowed = lapack_error(S) * np.linalg.norm(S)
    are_stable = np.linalg.norm(Q @ R - S) <= allowed and np.linalg.norm(V * values @ V.T - S) <= allowed
    return bool(are_stable and np.linalg.norm(L @ L.T - S) <= 2 * gamma(_DECOMPOSED + 2) * np.trace(S))


def _has_accurate_functions() -> bool:
    return abs(math.exp(1.0) / math.e - 1) <= gamma(4) and abs(math.log(math.e) - 1) <= gamma(4)
