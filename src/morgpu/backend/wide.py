"""Wide and blockwise matrices, a piece at a time."""

from collections.abc import Iterator, Sequence

import numpy as np

from .arrays import HOST, Array, Backend, backend_of
from .linalg import product

_PANEL_ENTRIES = 1 << 19
_STRIP = 64


def panels(height: int, width: int, backend: Backend = HOST) -> Iterator[slice]:
    """Column ranges whose panels are small enough for temporaries not to matter."""
    step = max(256, _PANEL_ENTRIES * (64 if backend.is_gpu else 1) // max(height, 1))
    return (slice(start, min(start + step, width)) for start in range(0, width, step))


def strips(order: int, backend: Backend = HOST) -> list[slice]:
    """Row ranges of a square matrix, so short that many passes over one stay in the CPU's cache."""
    step = _STRIP if backend.is_numpy and order > 4 * _STRIP else max(order, 1)
    return [slice(start, min(start + step, order)) for start in range(0, order, step)]


def tail_norms(squares: np.ndarray) -> np.ndarray:
    """Entry r bounds the norm of the rows from r on, whose squared norms are `squares`."""
    return np.sqrt(np.append(np.cumsum(squares[::-1])[::-1], 0.0))


def stacked_product(coefficients: Array, blocks: Sequence[Array], columns: slice) -> Array:
    """coefficients @ [blocks stacked][:, columns], without stacking the blocks."""
    start, coefficients = blocks[0].shape[0], backend_of(*blocks).asarray(coefficients)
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
    return xp.reshape(M @ xp.reshape(X, (M.shape[1], X.shape[0] // M.shape[1] * X.shape[1])), tuple(X.shape))
