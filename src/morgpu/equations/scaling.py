"""Diagonal scalings by powers of two: exact, so they change the rounding and nothing else."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ..backend import HOST, Array, backend_of
from ..backend.linalg import clip, largest, power_of_two

_SWEEPS = 12
_ROUNDS = 6
# Balancing can make a well-scaled model less normal, so it must earn its place by one of these.
_WORTHWHILE_SHRINKING = 8.0
_WORTHWHILE_RATIO = 2.0**12


def balancing_weights(A: Any, slowest: float = 0.0) -> Array | None:
    """w for which diag(w) A diag(w)⁻¹ has rows and columns of like norm; None if A is fine as it is.

    This is Osborne's iteration, damped because all weights move at once. It shrinks one-way
    couplings to the size of the diagonal, or to the `slowest` rate of interest if that is larger.
    """
    backend = HOST if sp.issparse(A) else backend_of(A)
    xp = backend.xp
    top = largest(A.data if sp.issparse(A) else A)
    if top == 0:
        return None
    squares = (A / top) * (A / top)
    floor = min(slowest / top, 1.0) ** 2 + 1e-100
    w2 = ones = backend.zeros(A.shape[0]) + 1.0

    def imbalance(w2: Array) -> Array:
        return ((squares.T @ w2) / w2 + floor) / (w2 * (squares @ (1.0 / w2)) + floor)

    for _ in range(_ROUNDS):
        if largest(xp.log2(imbalance(w2))) < 2:
            break
        for _ in range(_SWEEPS):
            w2 = clip(w2 * imbalance(w2) ** 0.3, 1e-120, 1e120)
    if w2 is ones:
        return None
    shrinking = float(xp.sum(squares @ ones) / xp.sum(w2 * (squares @ (1.0 / w2)))) ** 0.5
    ratio = float(xp.max(w2) / xp.min(w2)) ** 0.5
    if shrinking < _WORTHWHILE_SHRINKING and ratio < _WORTHWHILE_RATIO:
        return None
    return power_of_two(xp.sqrt(w2 / xp.max(w2)))


def mass_weights(diagonal: Array) -> Array | None:
    """w for which |w x|² is about the energy xᵀE x; None if the diagonal of E is even, or has a zero."""
    xp = backend_of(diagonal).xp
    least, most = float(xp.min(xp.abs(diagonal))), largest(diagonal)
    return power_of_two(xp.sqrt(xp.abs(diagonal) / most)) if 0 < 16 * least < most else None


def combined(first: Array | None, second: Array | None) -> Array | None:
    return first if second is None else second if first is None else first * second


def similar(A: Array, weights: Array | None) -> Array:
    """diag(w) A diag(w)⁻¹."""
    return A if weights is None else A * weights[:, None] / weights


def equilibrium(M: Any) -> tuple[np.ndarray, np.ndarray]:
    """Factors for the rows and the columns of a sparse matrix that bring the largest entry of each near 1."""
    M = abs(sp.csr_array(M))
    rows, columns = np.ones(M.shape[0]), np.ones(M.shape[1])
    for _ in range(_SWEEPS):
        left, right = (1 / power_of_two(np.sqrt(M.max(axis=axis).toarray().ravel())) for axis in (1, 0))
        if (left == 1).all() and (right == 1).all():
            break
        M, rows, columns = sp.diags_array(left) @ M @ sp.diags_array(right), rows * left, columns * right
    return rows, columns
