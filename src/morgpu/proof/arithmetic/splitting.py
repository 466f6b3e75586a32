"""Special matrix products: blockwise ones, and sums accurate enough that a residual is not rounding noise."""

import math
from typing import NamedTuple

from ...backend import Array, backend_of
from ...backend.linalg import power_of_two, product


def two_sum(a: Array, b: Array) -> tuple[Array, Array]:
    """The rounded sum, and exactly what its rounding lost (Knuth)."""
    total = a + b
    virtual = total - a
    return total, (a - (total - virtual)) + (b - virtual)


class SplitSum(NamedTuple):
    """A sum of products, with the only parts of it that were rounded."""

    value: Array
    small_products: list[tuple[Array, Array]]
    carries: list[Array]


def split_sum(*pairs: tuple[Array, Array], start: Array | None = None) -> SplitSum:
    """start + Σ L R over `pairs`, to about 20 more bits than a plain sum has.

    Each factor is split into a head so short that products of heads are exact, and a tail
    (Ozaki's scheme). The heads' sum is compensated, so only the tails' products round.
    """
    heads, tails, small_products, carries = start, [], [], []
    for left, right in pairs:
        left_head, right_head = _heads(left, right)
        left_tail, right_tail = left - left_head, right - right_head
        exact, tail = product(left_head, right_head), product(left_head, right_tail) + product(left_tail, right)
        if heads is None:
            heads = exact
        else:
            heads, carry = two_sum(heads, exact)
            carries.append(carry)
            tail += carry
        tails.append(tail)
        small_products += [(left_head, right_tail), (left_tail, right)]
    return SplitSum(sum(tails[1:], tails[0]) + heads, small_products, carries)


def split_pair(left: Array, right: Array) -> list[tuple[Array, Array]]:
    """Pairs whose products sum to left @ right, and give `split_sum` another 20 bits."""
    left_head, right_head = _heads(left, right)
    return [(left_head, right_head), (left_head, right - right_head), (left - left_head, right)]


def head_bits(terms: int) -> int:
    """How long heads may be, for a sum of this many of their products to be exact."""
    return (51 - math.ceil(math.log2(max(terms, 1)))) // 2


def thirds(A: Array, axis: int, bits: int) -> tuple[Array, Array, Array]:
    """Two heads and a tail that sum to A exactly. Each head has one grid along `axis`."""
    first = _head(A, axis, bits)
    second = _head(A - first, axis, bits)
    return first, second, (A - first) - second


def _heads(left: Array, right: Array) -> tuple[Array, Array]:
    bits = head_bits(left.shape[1])
    return _head(left, 1, bits), _head(right, 0, bits)


def _head(A: Array, axis: int, bits: int) -> Array:
    xp = backend_of(A).xp
    if min(A.shape) == 0:
        return A
    grid = power_of_two(xp.max(xp.abs(A), axis=axis, keepdims=True)) * 2.0**-bits
    head = xp.round(A / grid)
    head *= grid
    return head
