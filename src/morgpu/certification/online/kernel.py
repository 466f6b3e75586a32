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
    return (None, float(value)) if isinstance(value, float) else (packed(value), 0.0)


def partial_squares(X: Array, weights: Array | None) -> Array:
    """Rows that add up to the squared norms of the weighted samples."""
    kernel, (order, count) = BY_COLUMN if abs(X.strides[0]) <= abs(X.strides[1]) else BY_ROW, X.shape
    partial = backend_of(X).empty(slabs := slabs_for(kernel, count, order), count)
    launch(kernel, count, X, order, count, *strides(X), packed(weights), slabs, partial, slabs=slabs)
    return partial


def enclose(stage: Stage, X: Array, Y: Array, forced: Any, limit: Any) -> Bounds:
    """As `interval`, with the norms of the samples X."""
    backend, count, partial = backend_of(X), X.shape[1], partial_squares(X, stage.weights)
    values, flags = backend.empty(5, count), backend.xp.empty((3, count), dtype=backend.xp.bool)
    launch(
        ENCLOSE,
        count,
        *(partial, partial.shape[0], count, Y, Y.shape[0], *strides(Y), stage.guides, stage.allowance_rows),
        *(packed(stage.rest), packed(stage.row_errors)),
        *(float(stage.tail), float(stage.allowance), perpendicular_error(stage), PRECISION, *safe_squares(stage)),
        *(*_each_or_all(forced), *_each_or_all(limit), values, flags),
    )
    return Bounds(values[0], values[1], values[2], values[3], flags[0], values[4], flags[1], flags[2])
