"""Wide and blockwise matrices, a piece at a time."""

from collections.abc import Iterator, Sequence

import numpy as np

from .arrays import HOST, Array, Backend, backend_of
from .linalg import product

_PANEL_ENTRIES = 1 << 19  # more means fewer calls, and larger temporaries
_GPU_PANEL_FACTOR = 64  # a GPU's panels are this much larger, since each costs launches
_LEAST_PANEL_WIDTH = 256  # however high the matrix is: a product with few columns is slow
_STRIP = 64  # rows: more means fewer calls, and less of a strip in cache
_FEW_STRIPS = 4  # a matrix of no more strips than this is taken whole


def panels(height: int, width: int, backend: Backend = HOST) -> Iterator[slice]:
    """Column ranges whose panels are small enough for temporaries not to matter."""
    entries = _PANEL_ENTRIES
    if backend.is_gpu:
        entries *= _GPU_PANEL_FACTOR
    step = max(_LEAST_PANEL_WIDTH, entries // max(height, 1))
    return (slice(start, min(start + step, width)) for start in range(0, width, step))


def strips(order: int, backend: Backend = HOST) -> list[slice]:
    """Row ranges of a square matrix, so short that many passes over one stay in the CPU's cache."""
    if backend.is_numpy and order > _FEW_STRIPS * _STRIP:
        step = _STRIP
    else:
        step = max(order, 1)
    return [slice(start, min(start + step, order)) for start in range(0, order, step)]


def tail_norms(squares: np.ndarray) -> np.ndarray:
    """Entry r bounds the norm of the rows from r on, whose squared norms are `squares`."""
    tail_squares = np.cumsum(squares[::-1])[::-1]
    return np.sqrt(np.append(tail_squares, 0.0))


def stacked_product(coefficients: Array, blocks: Sequence[Array], columns: slice) -> Array:
    """coefficients @ [blocks stacked][:, columns], without stacking the blocks."""
    coefficients = backend_of(*blocks).asarray(coefficients)
    start = blocks[0].shape[0]
    result = product(coefficients[:, :start], blocks[0][:, columns])
    for block in blocks[1:]:
        if block.shape[0]:
            result += coefficients[:, start : start + block.shape[0]] @ block[:, columns]
            start += block.shape[0]
    return result


def blockwise(M: Array, X: Array) -> Array:
    """(M ⊗ I) X, with I of the order that fits."""
    if M.shape[1] == X.shape[0]:
        return M @ X
    xp = backend_of(X).xp
    block_rows = X.shape[0] // M.shape[1]
    block_a_row = xp.reshape(X, (M.shape[1], block_rows * X.shape[1]))
    return xp.reshape(M @ block_a_row, tuple(X.shape))
