"""The product of a block diagonal matrix with samples, and their norms, in one pass over the samples.

BLAS first copies each tile, and waits for memory while it does. Here the next samples arrive during the arithmetic.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided

from ..arithmetic import divide_up
from .lanes import entry, load, loop, multiply_add, prefetch, spread, store

# The shape of the block of sums that stays in registers. `_block` is written out for these.
_WIDE = 8
_NARROW = 6


class _Factors(NamedTuple):
    """The blocks, whose rows from edges[s] to edges[s + 1] belong to stretch s, and the weights of the states."""

    V: np.ndarray
    edges: np.ndarray
    length: int
    weights: np.ndarray


class _View(NamedTuple):
    """A matrix in a flat array, with its contiguous lines `step` apart."""

    data: np.ndarray
    start: int
    step: int


class Stretches:
    """`left` @ blockdiag(`right`) for stretches of `length` states, in the layouts that the loops read."""

    def __init__(self, left: np.ndarray, right: list[np.ndarray], length: int, weights: np.ndarray | None) -> None:
        self._order = sum(V.shape[1] for V in right)
        weights = np.ones(self._order) if weights is None else np.array(weights, float)
        self._layouts = {multiple: _padded(left, right, length, weights, multiple) for multiple in (_WIDE, _NARROW)}

    def accepts(self, X: np.ndarray) -> bool:
        """Whether the loops, which check no index, can read X."""
        if not isinstance(X, np.ndarray):
            return False
        has_plain_entries = X.dtype == np.float64 and X.flags.aligned
        if not has_plain_entries or X.shape[0] != self._order:
            return False
        return X.shape[1] >= _WIDE and min(X.strides) == X.itemsize

    def __call__(self, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The product with X, and the squared norms of its weighted columns."""
        if not self.accepts(X):
            raise ValueError("the compiled loops cannot read these samples")
        order, count = X.shape
        down = X.strides[0] // X.itemsize
        across = X.strides[1] // X.itemsize
        span = (order - 1) * down + (count - 1) * across + 1
        flat = as_strided(X, (span,), (X.itemsize,), writeable=False)
        left, factors = self._layouts[_WIDE if down == 1 else _NARROW]
        Z = np.empty(count * left.shape[1])
        squares = np.empty((len(factors.edges) - 1, count))  # a row for each stretch
        if down == 1:
            _by_columns(factors, flat, across, Z, squares)
            return left @ Z.reshape(count, -1).T, squares.sum(axis=0)
        _by_rows(factors, flat, down, Z, squares)
        return left @ Z.reshape(-1, count), squares.sum(axis=0)


def _padded(
    left: np.ndarray, right: list[np.ndarray], length: int, weights: np.ndarray, multiple: int
) -> tuple[np.ndarray, _Factors]:
    """With zeros that make each rank a multiple. For `_WIDE`, each group of rows is stored state by state."""
    ranks = [len(V) for V in right]
    padded_ranks = [divide_up(rank, multiple) * multiple for rank in ranks]
    edges = np.cumsum([0, *padded_ranks])
    U = np.zeros((len(left), edges[-1]))
    V = np.zeros((edges[-1], length))
    left_parts = np.split(left, np.cumsum(ranks)[:-1], axis=1)
    for start, columns, block in zip(edges[:-1], left_parts, right, strict=True):
        stop = start + len(block)
        U[:, start:stop] = columns
        V[start:stop, : block.shape[1]] = block
    stored = V.reshape(-1, _WIDE, length).mT if multiple == _WIDE else V
    return U, _Factors(V=stored.ravel(), edges=edges, length=length, weights=weights)


@loop
def _by_columns(factors: _Factors, X: np.ndarray, step: int, Z: np.ndarray, squares: np.ndarray) -> None:
    """For contiguous samples, `step` entries apart. Z gets a row for each. The last group overlaps the one before."""
    V, edges, length, weights = factors
    count = squares.shape[1]
    lanes = np.empty(4)
    for s in range(len(edges) - 1):
        first = s * length
        passes = (edges[s + 1] - edges[s]) // _WIDE
        states = min(length, len(weights) - first)
        for group in range(0, count, _NARROW):
            j = min(group, count - _NARROW)
            samples = _View(X, j * step + first, step)
            for k in range(passes):
                row = edges[s] + k * _WIDE
                result = _View(Z, j * edges[-1] + row, edges[-1])
                # Each pass fetches one sample of the next group.
                later = _View(X, samples.start + (_NARROW + min(k, _NARROW - 1)) * step, 4)
                _block(_View(V, row * length, _WIDE), samples, states, result, later)
            for c in range(_NARROW):
                squares[s, j + c] = _square(X, samples.start + c * step, weights, first, states, lanes)


@loop
def _by_rows(factors: _Factors, X: np.ndarray, step: int, Z: np.ndarray, squares: np.ndarray) -> None:
    """For contiguous states, `step` entries apart. Z gets a column for each sample."""
    V, edges, length, weights = factors
    count = squares.shape[1]
    zero = spread(0.0)
    tile = _View(np.empty(length * _WIDE), 0, _WIDE)
    for s in range(len(edges) - 1):
        first = s * length
        passes = (edges[s + 1] - edges[s]) // _NARROW
        states = min(length, len(weights) - first)
        for group in range(0, count, _WIDE):
            j = min(group, count - _WIDE)
            low = zero
            high = zero
            samples = _View(X, first * step + j, step)
            for i in range(states):
                a = load(X, samples.start + i * step)
                b = load(X, samples.start + i * step + 4)
                store(tile.data, i * _WIDE, a)
                store(tile.data, i * _WIDE + 4, b)
                weight = spread(entry(weights, first + i))
                weighted_a = multiply_add(a, weight, zero)
                weighted_b = multiply_add(b, weight, zero)
                low = multiply_add(weighted_a, weighted_a, low)
                high = multiply_add(weighted_b, weighted_b, high)
            store(squares, s * count + j, low)
            store(squares, s * count + j + 4, high)
            for k in range(passes):
                row = edges[s] + k * _NARROW
                result = _View(Z, row * count + j, count)
                # Each of the first four passes fetches a quarter of the states of the next group.
                later = _View(X, samples.start + 2 * _WIDE - 1 + min(k, 3) * (states // 4) * step, step)
                _block(tile, _View(V, row * length, length), states, result, later)


@loop
def _square(X: np.ndarray, start: int, weights: np.ndarray, first: int, states: int, lanes: np.ndarray) -> float:
    """Σᵢ (X[start + i] weights[first + i])²."""
    zero = spread(0.0)
    whole = states - states % 8
    low = zero
    high = zero
    for i in range(0, whole, 8):
        a = multiply_add(load(X, start + i), load(weights, first + i), zero)
        b = multiply_add(load(X, start + i + 4), load(weights, first + i + 4), zero)
        low = multiply_add(a, a, low)
        high = multiply_add(b, b, high)
    store(lanes, 0, multiply_add(spread(1.0), low, high))
    total = lanes[0] + lanes[1] + lanes[2] + lanes[3]
    for i in range(whole, states):
        total += (X[start + i] * weights[first + i]) ** 2
    return float(total)


@loop
def _block(P: _View, Q: _View, terms: int, result: _View, later: _View) -> None:
    """result[c, r] = Σᵢ P[i, r] Q[c, i] for c < 6 and r < 8. Meanwhile it fetches terms/4 lines of `later`."""
    # Variables stay in registers, which an array would not: a holds the sums for r < 4, and b the others.
    a0 = a1 = a2 = a3 = a4 = a5 = b0 = b1 = b2 = b3 = b4 = b5 = spread(0.0)
    for i in range(terms):
        prefetch(later.data, later.start + (i >> 2) * later.step)
        low = load(P.data, P.start + _WIDE * i)
        high = load(P.data, P.start + _WIDE * i + 4)
        q = spread(entry(Q.data, Q.start + i))
        a0 = multiply_add(q, low, a0)
        b0 = multiply_add(q, high, b0)
        q = spread(entry(Q.data, Q.start + Q.step + i))
        a1 = multiply_add(q, low, a1)
        b1 = multiply_add(q, high, b1)
        q = spread(entry(Q.data, Q.start + 2 * Q.step + i))
        a2 = multiply_add(q, low, a2)
        b2 = multiply_add(q, high, b2)
        q = spread(entry(Q.data, Q.start + 3 * Q.step + i))
        a3 = multiply_add(q, low, a3)
        b3 = multiply_add(q, high, b3)
        q = spread(entry(Q.data, Q.start + 4 * Q.step + i))
        a4 = multiply_add(q, low, a4)
        b4 = multiply_add(q, high, b4)
        q = spread(entry(Q.data, Q.start + 5 * Q.step + i))
        a5 = multiply_add(q, low, a5)
        b5 = multiply_add(q, high, b5)
    for c, (a, b) in enumerate(((a0, b0), (a1, b1), (a2, b2), (a3, b3), (a4, b4), (a5, b5))):
        store(result.data, result.start + c * result.step, a)
        store(result.data, result.start + c * result.step + 4, b)
