"""The CUDA kernel of the interval."""

from typing import Any

from ...backend import Array, backend_of
from ...backend.kernels import Kernel, launch, packed, strides
from ...proof.enclosure import Stage
from .interval import PRECISION, Bounds, perpendicular_error, safe_squares

BY_COLUMN = Kernel("enclose.cu", "enclose_by_column", 8)
BY_ROW = Kernel("enclose.cu", "enclose_by_row", 32)


def _each_or_all(value: Any) -> tuple[Array | None, float]:
    return (None, float(value)) if isinstance(value, float) else (packed(value), 0.0)


def enclose(stage: Stage, X: Array, Y: Array, forced: Any, limit: Any) -> Bounds:
    """As `interval`, with the norms of the samples X taken in the same pass."""
    backend, (order, count) = backend_of(X), X.shape
    values, flags = backend.empty(5, count), backend.xp.empty((3, count), dtype=backend.xp.bool)
    launch(
        BY_COLUMN if abs(X.strides[0]) <= abs(X.strides[1]) else BY_ROW,
        count,
        *(X, order, count, *strides(X), packed(stage.weights)),
        *(Y, Y.shape[0], *strides(Y), stage.guides, stage.allowance_rows, packed(stage.rest)),
        *(float(stage.tail), float(stage.allowance), perpendicular_error(stage), PRECISION, *safe_squares(stage)),
        *(*_each_or_all(forced), *_each_or_all(limit), values, flags),
    )
    return Bounds(values[0], values[1], values[2], values[3], flags[0], values[4], flags[1], flags[2])
