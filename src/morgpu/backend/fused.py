"""The online step on one chunk of samples, by the fastest route that its back end has."""

from typing import Any

import numpy as np

from . import twins
from .arrays import Array, backend_of
from .linalg import column_squares
from .twins import Bounds, Stage

_TILE_ENTRIES = 1 << 19  # 4 MB: a tile is still in cache when its norms are taken


@np.errstate(all="ignore")  # samples that overflow come back marked unsafe
def enclose(stage: Stage, X: Array, forced: Any, limit: Any, picked: Array | None = None) -> Bounds:
    """Bounds for the columns of X, or for the `picked` ones. X may hold any real dtype."""
    backend = backend_of(X)
    if backend.is_numpy:
        return twins.interval(stage, *_tiled(stage, X, picked), forced, limit)
    xp = backend.xp
    X = xp.astype(X if picked is None else xp.take(X, picked, axis=1), xp.float64, copy=False)
    if backend.name == "cupy":
        from . import kernels

        return kernels.enclose(stage, X, stage.rows @ X, forced, limit)
    squares = column_squares(X if stage.weights is None else X * stage.weights[:, None])
    return twins.interval(stage, stage.rows @ X, squares, forced, limit)


def _tiled(stage: Stage, X: np.ndarray, picked: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """rows @ X and the squared norms, reading X from memory once and converting only a tile at a time."""
    order, count = X.shape[0], X.shape[1] if picked is None else len(picked)
    height = -(-order // -(-order * count // _TILE_ENTRIES)) if count else order
    Y: Any = None
    squares: Any = None
    for start in range(0, order, height):
        part = slice(start, start + height)
        tile = X[part] if picked is None else X[part, picked]
        if tile.dtype != np.float64 or 8 not in tile.strides or min(tile.strides) <= 0 or not tile.flags.aligned:
            tile = tile.astype(np.float64, order="K")
        product = stage.rows[:, part] @ tile
        norms = column_squares(tile if stage.weights is None else tile * stage.weights[part, None])
        if Y is None:
            Y, squares = product, norms
        else:
            Y += product
            squares += norms
    return Y, squares


def step_energy(P: Array, L: Array, X: Array, steps: int) -> tuple[Array, Array]:
    """As `twins.step_energy`; in one launch on CuPy where the model fits on chip."""
    if backend_of(X).name == "cupy":
        from . import kernels

        if max(P.shape[0], L.shape[0]) <= kernels.MAX_ORDER:
            return kernels.step_energy(P, L, X, steps)
    return twins.step_energy(P, L, X, steps)
