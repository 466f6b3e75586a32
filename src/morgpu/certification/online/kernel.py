"""The CUDA kernel of the interval."""

from typing import Any

from ...backend import Array, backend_of
from ...backend.kernels import Kernel, launch, packed, slabs_for, strides
from ...proof.enclosures.enclosure import Stage
from ...proof.enclosures.interval import PRECISION, Bounds, perpendicular_error, safe_squares

BY_COLUMN = Kernel("squares.cu", "squares_by_column", 8)
BY_ROW = Kernel("squares.cu", "squares_by_row", 32)
ENCLOSE = Kernel("enclose.cu", "enclose", 16)


def _each_or_all(value: Any) -> tuple[Array | None, float]:
    """A kernel's two arguments for one value: an array with an entry for each sample, or else a number for all."""
    if isinstance(value, float):
        return None, float(value)
    return packed(value), 0.0


def partial_squares(X: Array, weights: Array | None) -> Array:
    """Rows that add up to the squared norms of the weighted samples."""
    order, count = X.shape
    kernel = BY_COLUMN if abs(X.strides[0]) <= abs(X.strides[1]) else BY_ROW
    slabs = slabs_for(kernel, count, order)
    partial = backend_of(X).empty(slabs, count)
    launch(kernel, count, X, order, count, *strides(X), packed(weights), slabs, partial, slabs=slabs)
    return partial


def enclose(stage: Stage, X: Array, Y: Array, forced: Any, limit: Any) -> Bounds:
    """As `interval`, with the norms of the samples X. The arguments of the launch are in the order of enclose.cu."""
    backend = backend_of(X)
    count = X.shape[1]
    partial = partial_squares(X, stage.weights)
    values = backend.empty(5, count)
    flags = backend.xp.empty((3, count), dtype=backend.xp.bool)
    launch(
        ENCLOSE,
        count,
        partial,
        partial.shape[0],
        count,
        Y,
        Y.shape[0],
        *strides(Y),
        stage.guides,
        stage.allowance_rows,
        packed(stage.rest),
        packed(stage.row_errors),
        float(stage.tail),
        float(stage.allowance),
        perpendicular_error(stage),
        PRECISION,
        *safe_squares(stage),
        *_each_or_all(forced),
        *_each_or_all(limit),
        values,
        flags,
    )
    return Bounds(
        delta=values[0],
        lower=values[1],
        upper=values[2],
        total=values[3],
        rounding=values[4],
        accepted=flags[0],
        coarse=flags[1],
        unsafe=flags[2],
    )
