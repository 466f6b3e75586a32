"""Solves with sparse triangular factors, four right-hand sides at a time."""

import numpy as np

from .lanes import load, loop, multiply_add, spread, store

Triangle = tuple[np.ndarray, np.ndarray, np.ndarray]  # the column starts, rows and negated values off the diagonal


@loop
def solve(
    first: Triangle,
    pivots: np.ndarray,
    second: Triangle,
    gathers: bool,
    into: np.ndarray,
    out: np.ndarray,
    B: np.ndarray,
) -> np.ndarray:
    """Solve with a unit lower triangle, the pivots and a unit upper triangle, for each row of B.

    Entry i of a row goes to place into[i], and entry i of its solution comes from place out[i].
    With `gathers`, both triangles are the transposes of those that are stored.
    """
    count, order = B.shape
    width = (count + 3) // 4 * 4  # whole vectors
    X = np.zeros(order * width)
    for i in range(order):
        for c in range(count):
            X[into[i] * width + c] = B[c, i]
    _sweep(first, X, width, range(order), gathers)
    for i in range(order):
        for c in range(count):
            X[i * width + c] /= pivots[i]
    _sweep(second, X, width, range(order - 1, -1, -1), gathers)
    result = np.empty((count, order))
    for i in range(order):
        for c in range(count):
            result[c, i] = X[out[i] * width + c]
    return result


@loop
def _sweep(triangle: Triangle, X: np.ndarray, width: int, columns: range, gathers: bool) -> None:
    """Substitute in place with a unit triangle. Each column gathers into its own row of X, or scatters from it."""
    starts, rows, values = triangle
    for j in columns:
        for lane in range(0, width, 4):
            x = load(X, j * width + lane)
            if gathers:
                for k in range(starts[j], starts[j + 1]):
                    x = multiply_add(spread(values[k]), load(X, rows[k] * width + lane), x)
                store(X, j * width + lane, x)
            else:
                for k in range(starts[j], starts[j + 1]):
                    place = rows[k] * width + lane
                    store(X, place, multiply_add(spread(values[k]), x, load(X, place)))


@loop
def off_diagonal(starts: np.ndarray, rows: np.ndarray, values: np.ndarray, pivots: np.ndarray) -> Triangle:
    """The triangle of a matrix in compressed columns, with each row divided by its pivot. Indices have no sign."""
    kept_starts = np.zeros(len(starts), np.uint32)
    kept_rows = np.empty(len(rows), np.uint32)
    kept_values = np.empty(len(rows))
    count = 0
    for j in range(len(starts) - 1):
        for k in range(starts[j], starts[j + 1]):
            if rows[k] != j:
                kept_rows[count] = rows[k]
                kept_values[count] = -values[k] / pivots[rows[k]]
                count += 1
        kept_starts[j + 1] = count
    return kept_starts, kept_rows[:count], kept_values[:count]
