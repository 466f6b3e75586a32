"""Special matrix products: blockwise ones, and sums accurate enough that a residual is not rounding noise."""

import math

from ..backend import UNIT, Array, backend_of
from ..backend.linalg import power_of_two, row_norms


def blockwise(M: Array, X: Array) -> Array:
    """(M ⊗ I) X, with I of the order that fits."""
    if M.shape[1] == X.shape[0]:
        return M @ X
    xp = backend_of(X).xp
    return xp.reshape(M @ xp.reshape(X, (M.shape[1], X.shape[0] // M.shape[1] * X.shape[1])), tuple(X.shape))


def accurate_sum(*pairs: tuple[Array, Array], start: Array = 0.0) -> tuple[Array, Array]:
    """start + Σ L R over `pairs` to about 20 more bits, and a bound on the error of each entry.

    Each factor is split into a head so short that products of heads are exact, and a tail
    (Ozaki's scheme). The heads' sum is compensated, so only the tails' products round.
    """
    heads = start
    tails: Array = 0.0
    bound: Array = 0.0
    for left, right in pairs:
        left_head, right_head = _heads(left, right)
        left_tail, right_tail = left - left_head, right - right_head
        exact = left_head @ right_head
        total = heads + exact
        virtual = total - heads
        lost = (heads - (total - virtual)) + (exact - virtual)
        heads, tails = total, tails + (lost + (left_head @ right_tail + left_tail @ right))
        size = _cauchy_schwarz(left_head, right_tail) + _cauchy_schwarz(left_tail, right)
        bound = bound + (left.shape[1] + 2 * len(pairs) + 2) * UNIT * (size + abs(lost))
    result = heads + tails
    return result, bound + UNIT * abs(result)


def split_pair(left: Array, right: Array) -> list[tuple[Array, Array]]:
    """Pairs whose products sum to left @ right, and give `accurate_sum` another 20 bits."""
    left_head, right_head = _heads(left, right)
    return [(left_head, right_head), (left_head, right - right_head), (left - left_head, right)]


def _heads(left: Array, right: Array) -> tuple[Array, Array]:
    bits = (51 - math.ceil(math.log2(max(left.shape[1], 1)))) // 2
    return _head(left, 1, bits), _head(right, 0, bits)


def _cauchy_schwarz(left: Array, right: Array) -> Array:
    return row_norms(left)[:, None] * row_norms(right.T)


def _head(A: Array, axis: int, bits: int) -> Array:
    xp = backend_of(A).xp
    if min(A.shape) == 0:
        return A
    grid = power_of_two(xp.max(xp.abs(A), axis=axis, keepdims=True)) * 2.0**-bits
    return xp.round(A / grid) * grid
