"""Matrices split into short heads, whose products are exact, so that a residual is not rounding noise (Lemma 3)."""

import math
from typing import NamedTuple

from ...backend import Array, backend_of
from ...backend.linalg import power_of_two, product

# Integers of 53 bits are exact. An entry may be √2 times the nearest power of two, which costs a product one bit,
# and rounding it to the grid costs less than another.
_EXACT_BITS = 51


def two_sum(a: Array, b: Array) -> tuple[Array, Array]:
    """The rounded sum, and exactly what its rounding lost (Knuth)."""
    total = a + b
    kept_of_b = total - a
    kept_of_a = total - kept_of_b
    return total, (a - kept_of_a) + (b - kept_of_b)


class SplitSum(NamedTuple):
    """A sum of products, with the only parts of it that were rounded."""

    value: Array
    small_products: list[tuple[Array, Array]]  # the factors of each product that has a tail in it
    carries: list[Array]  # what adding the exact products lost


def split_sum(*pairs: tuple[Array, Array], start: Array | None = None) -> SplitSum:
    """start + Σ L R over `pairs`, to about 20 more bits than a plain sum has.

    Each factor is split into a head so short that products of heads are exact, and a tail
    (Ozaki's scheme). The heads' sum is compensated, so only the tails' products round.
    """
    heads = start
    tails = []
    small_products = []
    carries = []
    for left, right in pairs:
        left_head, right_head = heads_of(left, right)
        left_tail = left - left_head
        right_tail = right - right_head
        exact = product(left_head, right_head)
        tail = product(left_head, right_tail) + product(left_tail, right)
        if heads is None:
            heads = exact
        else:
            heads, carry = two_sum(heads, exact)
            carries.append(carry)
            tail += carry
        tails.append(tail)
        small_products += [(left_head, right_tail), (left_tail, right)]
    all_tails = sum(tails[1:], tails[0])
    return SplitSum(all_tails + heads, small_products, carries)


def split_pair(left: Array, right: Array) -> list[tuple[Array, Array]]:
    """Pairs whose products sum to left @ right, and give `split_sum` another 20 bits."""
    left_head, right_head = heads_of(left, right)
    return [(left_head, right_head), (left_head, right - right_head), (left - left_head, right)]


def head_bits(terms: int) -> int:
    """How long heads may be, for a sum of this many of their products to be exact."""
    bits_of_sum = math.ceil(math.log2(max(terms, 1)))
    return (_EXACT_BITS - bits_of_sum) // 2


def thirds(A: Array, axis: int, bits: int) -> tuple[Array, Array, Array]:
    """Two heads and a tail that sum to A exactly. Each head has one grid along `axis`."""
    first = _head(A, axis, bits)
    rest = A - first
    second = _head(rest, axis, bits)
    return first, second, rest - second


def heads_of(left: Array, right: Array) -> tuple[Array, Array]:
    """A row on the left and a column on the right each have one grid, so their product is a sum of integers."""
    bits = head_bits(left.shape[1])
    return _head(left, axis=1, bits=bits), _head(right, axis=0, bits=bits)


def _head(A: Array, axis: int, bits: int) -> Array:
    """A, rounded to multiples of a power of two that lies `bits` below the largest entry along `axis`."""
    xp = backend_of(A).xp
    if min(A.shape) == 0:
        return A
    largest = xp.max(xp.abs(A), axis=axis, keepdims=True)
    grid = power_of_two(largest) * 2.0**-bits
    head = xp.round(A / grid)
    head *= grid
    return head
