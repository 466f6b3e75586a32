"""The online step on one chunk of samples, by the fastest route that its back end has."""

import math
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
_WIDE_TILE_COLUMNS = 4 * _TILE_COLUMNS  # for blocks, where samples are not contiguous or the loops are compiled
_DOUBLE_BYTES = 8


class Products(NamedTuple):
    """What a stage has computed of its samples, for a deeper stage to go on from."""

    Y: np.ndarray
    squares: np.ndarray


@np.errstate(all="ignore")  # samples that overflow come back marked unsafe
def enclose(
    stage: Stage, X: Array, forced: Any, limit: Any, picked: Array | None = None, known: Products | None = None
) -> tuple[Bounds, Products | None]:
    """Bounds for the columns of X, or for the `picked` ones, and the products if a deeper stage can go on from them.

    X may hold any real dtype. Products that are `known` from an earlier stage are not made again.
    """
    backend = backend_of(X)
    if backend.is_numpy and stage.blocks is not None and picked is None:
        Y, squares = _by_stretches(stage, stage.blocks, X)
        return interval(stage, Y, squares, forced, limit), None
    if backend.is_numpy:
        found = _tiled(stage, X, picked, known)
        return interval(stage, found.Y, found.squares, forced, limit), found
    xp = backend.xp
    if picked is not None:
        X = xp.take(X, picked, axis=1)
    X = xp.astype(X, xp.float64, copy=False)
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
    order = X.shape[0]
    count = X.shape[1] if picked is None else len(picked)
    Y = np.empty((len(stage.rows), count))
    if known is None:
        done = 0
        squares = np.zeros(count)
    else:
        done = len(known.Y)
        squares = known.squares
        Y[:done] = known.Y
    widest = max(_TILE_COLUMNS, _TILE_ENTRIES // order) if _has_contiguous_samples(X) else count
    for columns in _even_slices(count, widest):
        chosen = columns if picked is None else picked[columns]
        tallest = max(1, _TILE_ENTRIES // (columns.stop - columns.start))
        for part in _even_slices(order, tallest):
            tile = _for_blas(X[part, chosen])
            if known is None:
                squares[columns] += _tile_squares(tile, stage.weights, part)
            if part.start == 0:
                np.matmul(stage.rows[done:, part], tile, out=Y[done:, columns])
            else:
                Y[done:, columns] += stage.rows[done:, part] @ tile
    return Products(Y, squares)


def _has_contiguous_samples(X: np.ndarray) -> bool:
    return X.strides[0] < X.strides[1]


def _tile_squares(tile: np.ndarray, weights: Array | None, states: slice) -> Array:
    """What a tile with these states adds to the squared norms of the weighted samples."""
    return column_squares(tile if weights is None else tile * weights[states, None])


def _for_blas(tile: np.ndarray) -> np.ndarray:
    """The tile itself if BLAS can read it, and else a copy in double precision."""
    has_plain_strides = _DOUBLE_BYTES in tile.strides and min(tile.strides) > 0
    if tile.dtype == np.float64 and has_plain_strides and tile.flags.aligned:
        return tile
    return tile.astype(np.float64, order="K")


def _by_stretches(stage: Stage, blocks: Blocks, X: np.ndarray) -> Products:
    """The product with the blocks, and the squared norms while each stretch of X is in cache."""
    count = X.shape[1]
    if blocks.compiled and blocks.compiled.accepts(X):
        tiles = _even_slices(count, _WIDE_TILE_COLUMNS)
        if parts := attempt(lambda: [blocks.compiled(X[:, columns]) for columns in tiles]):
            Y_parts, square_parts = zip(*parts, strict=True)
            return Products(np.hstack(Y_parts), np.hstack(square_parts))
    Z = np.empty((blocks.left.shape[1], count))
    squares = np.zeros(count)
    widest = _TILE_COLUMNS if _has_contiguous_samples(X) else _WIDE_TILE_COLUMNS
    for columns in _even_slices(count, widest):
        row = 0
        for i, V in enumerate(blocks.right):
            part = slice(i * blocks.length, (i + 1) * blocks.length)
            tile = _for_blas(X[part, columns])
            np.matmul(V, tile, out=Z[row : row + len(V), columns])
            squares[columns] += _tile_squares(tile, stage.weights, part)
            row += len(V)
    return Products(blocks.left @ Z, squares)


def sample_squares(X: Array, weights: Array | None) -> Array:
    """The squared norms of the weighted samples, on a device in one pass."""
    backend = backend_of(X)
    if backend.name == "cupy":
        return backend.xp.sum(kernel.partial_squares(X, weights), axis=0)
    return column_squares(X if weights is None else X * weights[:, None])


def _product(stage: Stage, X: Array) -> Array:
    """stage.rows @ X on a device. With blocks, all whole stretches take one batched product."""
    backend = backend_of(X)
    would_be_copied = backend.name == "cupy" and not X.flags.c_contiguous  # for the batched product
    if stage.blocks is None or would_be_copied:
        return stage.rows @ X
    left, right, length, _ = stage.blocks
    order, count = X.shape
    whole, remainder = divmod(order, length)
    rank = right.shape[1]
    stretches = backend.xp.reshape(X[: whole * length, :], (whole, length, count))
    Z = backend.xp.reshape(right[:whole, ...] @ stretches, (-1, count))
    Y = left[:, : whole * rank] @ Z
    if remainder:
        Y += left[:, whole * rank :] @ (right[whole, :, :remainder] @ X[whole * length :, :])
    return Y


def _even_slices(length: int, most: int) -> list[slice]:
    """range(length) in the fewest runs of at most this many, all of about one size."""
    parts = math.ceil(length / max(most, 1))
    return [slice(length * i // parts, length * (i + 1) // parts) for i in range(parts)]
