"""The online step on one chunk of samples, by the fastest route that its back end has."""

from typing import Any, NamedTuple

import numpy as np

from ...backend.arrays import Array, backend_of
from ...backend.compiled import attempt
from ...backend.linalg import column_squares
from ...proof.enclosures.enclosure import Blocks, Stage
from ...proof.enclosures.interval import Bounds, interval
from . import kernel

_TILE_ENTRIES = 1 << 19  # 4 MB: a tile is still in cache when its norms are taken
_TILE_COLUMNS = 256  # where samples are contiguous: wider tiles would cut them into short runs


class Products(NamedTuple):
    """What a stage has computed of its samples, for a deeper stage to go on from."""

    Y: np.ndarray
    squares: np.ndarray


@np.errstate(all="ignore")  # samples that overflow come back marked unsafe
def enclose(
    stage: Stage, X: Array, forced: Any, limit: Any, picked: Array | None = None, known: Products | None = None
) -> tuple[Bounds, Products | None]:
    """Bounds for the columns of X, or for the `picked` ones. X may hold any real dtype."""
    backend = backend_of(X)
    if backend.is_numpy and stage.blocks is not None and picked is None:
        return interval(stage, *_by_stretches(stage, stage.blocks, X), forced, limit), None
    if backend.is_numpy:
        found = _tiled(stage, X, picked, known)
        return interval(stage, *found, forced, limit), found
    xp = backend.xp
    X = xp.astype(X if picked is None else xp.take(X, picked, axis=1), xp.float64, copy=False)
    if backend.name == "cupy":
        return kernel.enclose(stage, X, _product(stage, X), forced, limit), None
    return interval(stage, _product(stage, X), sample_squares(X, stage.weights), forced, limit), None


def products(stage: Stage, X: Array) -> tuple[Array, Array]:
    """stage.rows @ X, and the squared norms of the samples."""
    backend = backend_of(X)
    if backend.is_numpy:
        return _tiled(stage, X, None, None) if stage.blocks is None else _by_stretches(stage, stage.blocks, X)
    X = backend.xp.astype(X, backend.xp.float64, copy=False)
    return _product(stage, X), sample_squares(X, stage.weights)


@np.errstate(all="ignore")
def enclose_one(stage: Stage, x: np.ndarray, forced: float, limit: float) -> Bounds:
    """For one state on the host, in scalars: here the bookkeeping of chunks would cost as much as the product."""
    x = x.astype(np.float64, copy=False)
    squares = column_squares(x if stage.weights is None else x * stage.weights)
    return interval(stage, stage.rows @ x, squares, forced, limit)


def _tiled(stage: Stage, X: np.ndarray, picked: np.ndarray | None, known: Products | None) -> Products:
    """rows @ X and the squared norms, reading X from memory once and converting only a tile at a time."""
    order, count = X.shape[0], X.shape[1] if picked is None else len(picked)
    done = 0 if known is None else len(known.Y)
    Y, squares = np.empty((len(stage.rows), count)), np.zeros(count) if known is None else known.squares
    if known is not None:
        Y[:done] = known.Y
    widest = max(_TILE_COLUMNS, _TILE_ENTRIES // order) if X.strides[0] < X.strides[1] else count
    for columns in _even_slices(count, widest):
        chosen = columns if picked is None else picked[columns]
        for part in _even_slices(order, max(1, _TILE_ENTRIES // (columns.stop - columns.start))):
            tile = _for_blas(X[part, chosen])
            if known is None:
                squares[columns] += column_squares(tile if stage.weights is None else tile * stage.weights[part, None])
            if part.start:
                Y[done:, columns] += stage.rows[done:, part] @ tile
            else:
                np.matmul(stage.rows[done:, part], tile, out=Y[done:, columns])
    return Products(Y, squares)


def _for_blas(tile: np.ndarray) -> np.ndarray:
    if tile.dtype != np.float64 or 8 not in tile.strides or min(tile.strides) <= 0 or not tile.flags.aligned:
        return tile.astype(np.float64, order="K")
    return tile


def _by_stretches(stage: Stage, blocks: Blocks, X: np.ndarray) -> Products:
    """The product with the blocks, and the squared norms while each stretch of X is in cache."""
    if blocks.compiled and blocks.compiled.accepts(X):
        tiles = _even_slices(X.shape[1], 4 * _TILE_COLUMNS)
        if parts := attempt(lambda: [blocks.compiled(X[:, columns]) for columns in tiles]):
            return Products(*(np.hstack(found) for found in zip(*parts, strict=True)))
    Z, squares = np.empty((blocks.left.shape[1], X.shape[1])), np.zeros(X.shape[1])
    for columns in _even_slices(X.shape[1], _TILE_COLUMNS * (1 if X.strides[0] < X.strides[1] else 4)):
        row = 0
        for i, V in enumerate(blocks.right):
            part = slice(i * blocks.length, (i + 1) * blocks.length)
            tile = _for_blas(X[part, columns])
            np.matmul(V, tile, out=Z[row : row + len(V), columns])
            squares[columns] += column_squares(tile if stage.weights is None else tile * stage.weights[part, None])
            row += len(V)
    return Products(blocks.left @ Z, squares)


def sample_squares(X: Array, weights: Array | None) -> Array:
    """The squared norms of the weighted samples, on a device in one pass."""
    backend = backend_of(X)
    if backend.name == "cupy":
        return backend.xp.sum(kernel.partial_squares(X, weights), axis=0)
    return column_squares(X if weights is None else X * weights[:, None])


def _product(stage: Stage, X: Array) -> Array:
    """On a device, all whole stretches take one batched product. CuPy would copy for it all but row-major samples."""
    if stage.blocks is None or (backend_of(X).name == "cupy" and not X.flags.c_contiguous):
        return stage.rows @ X
    (left, right, length, _), xp, (order, count) = stage.blocks, backend_of(X).xp, X.shape
    whole, rank = order // length, right.shape[1]
    Z = xp.reshape(right[:whole, ...] @ xp.reshape(X[: whole * length, :], (whole, length, count)), (-1, count))
    Y = left[:, : whole * rank] @ Z
    if order % length:
        Y += left[:, whole * rank :] @ (right[whole, :, : order % length] @ X[whole * length :, :])
    return Y


def _even_slices(length: int, most: int) -> list[slice]:
    parts = -(-length // max(most, 1))
    return [slice(length * i // parts, length * (i + 1) // parts) for i in range(parts)]
