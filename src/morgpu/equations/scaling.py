"""Diagonal scalings by powers of two: exact, so they change the rounding and nothing else."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ..backend import HOST, Array, backend_of
from ..backend.linalg import clip, largest, power_of_two

_SWEEPS = 12  # between two tests of the balance, each of which waits for the device
_ROUNDS = 6  # of that many sweeps; a rough balance serves, so the cost is capped
_BALANCED = 2  # log₂ of the ratio of squared norms: a column and its row agree to a factor of two
_DAMPING = 0.3  # the exponent of a step; the full 0.5 overshoots when all weights move at once
_TINY = 1e-100  # keeps an empty row or column from dividing by zero
_LEAST_SQUARE = 1e-120  # of a weight, so that ratios of squares do not underflow
_LARGEST_SQUARE = 1e120  # nor overflow
# Balancing can make a well-scaled model less normal, so it must earn its place by one of these two.
_WORTHWHILE_SHRINKING = 8.0  # of the Frobenius norm
_WORTHWHILE_RATIO = 2.0**12  # of the largest weight to the least
_UNEVEN_MASS = 16  # a smaller ratio on the diagonal of E would change the weights by a factor of 4 at most
_EQUILIBRIUM_SWEEPS = 12  # each about halves the exponents, of which a double has 2¹¹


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
    floor = min(slowest / top, 1.0) ** 2 + _TINY
    ones = backend.zeros(A.shape[0]) + 1.0
    w2 = ones  # the squares of the weights

    def imbalance(w2: Array) -> Array:
        columns = (squares.T @ w2) / w2 + floor
        rows = w2 * (squares @ (1.0 / w2)) + floor
        return columns / rows

    for _ in range(_ROUNDS):
        if largest(xp.log2(imbalance(w2))) < _BALANCED:
            break
        for _ in range(_SWEEPS):
            w2 = clip(w2 * imbalance(w2) ** _DAMPING, _LEAST_SQUARE, _LARGEST_SQUARE)
    if w2 is ones:
        return None
    sum_before = xp.sum(squares @ ones)
    sum_after = xp.sum(w2 * (squares @ (1.0 / w2)))
    shrinking = float(sum_before / sum_after) ** 0.5
    ratio = float(xp.max(w2) / xp.min(w2)) ** 0.5
    if shrinking < _WORTHWHILE_SHRINKING and ratio < _WORTHWHILE_RATIO:
        return None
    return power_of_two(xp.sqrt(w2 / xp.max(w2)))


def mass_weights(diagonal: Array) -> Array | None:
    """w for which |w x|² is about the energy xᵀE x; None if the diagonal of E is even, or has a zero."""
    xp = backend_of(diagonal).xp
    least = float(xp.min(xp.abs(diagonal)))
    most = largest(diagonal)
    if not 0 < _UNEVEN_MASS * least < most:
        return None
    return power_of_two(xp.sqrt(xp.abs(diagonal) / most))


def combined(first: Array | None, second: Array | None) -> Array | None:
    """The product of two sets of weights, where None stands for ones."""
    if first is None:
        return second
    if second is None:
        return first
    return first * second


def similar(A: Array, weights: Array | None) -> Array:
    """diag(w) A diag(w)⁻¹."""
    return A if weights is None else A * weights[:, None] / weights


def equilibrium(M: Any) -> tuple[np.ndarray, np.ndarray]:
    """Factors for the rows and the columns of a sparse matrix that bring the largest entry of each near 1."""
    M = abs(sp.csr_array(M))
    rows = np.ones(M.shape[0])
    columns = np.ones(M.shape[1])
    for _ in range(_EQUILIBRIUM_SWEEPS):
        left = 1 / power_of_two(np.sqrt(M.max(axis=1).toarray().ravel()))
        right = 1 / power_of_two(np.sqrt(M.max(axis=0).toarray().ravel()))
        if (left == 1).all() and (right == 1).all():
            break
        M = sp.diags_array(left) @ M @ sp.diags_array(right)
        rows = rows * left
        columns = columns * right
    return rows, columns
