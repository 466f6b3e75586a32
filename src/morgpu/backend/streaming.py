"""Samples from the host to a CuPy device, through two pinned buffers."""

from collections.abc import Generator
from typing import Any, Literal

import numpy as np

from .arrays import Array


def streamed(X: Any, ranges: list[slice], by_column: bool) -> Generator[Array, None, None]:
    """Yield X[:, columns] on the device for each of `ranges`, while the next chunk is on its way.

    A chunk is valid for the work queued on the current stream before the next one is asked for.
    """
    import cupy
    import cupyx

    order = X.shape[0]
    layout: Literal["C", "F"] = "F" if by_column else "C"
    shapes = [(order, columns.stop - columns.start) for columns in ranges]
    size, slots = order * shapes[0][1], range(min(2, len(ranges)))
    pinned = [cupyx.empty_pinned(size, dtype=np.float64) for _ in slots]
    device = [cupy.empty(size, dtype=np.float64) for _ in slots]
    compute, copy = cupy.cuda.get_current_stream(), cupy.cuda.Stream(non_blocking=True)
    copied: list[Any] = [None, None]
    consumed = [compute.record()] * 2  # the pool may hand out memory that queued work still uses

    def upload(i: int) -> None:
        slot, entries = i % 2, order * shapes[i][1]
        if copied[slot] is not None:
            copied[slot].synchronize()
        pinned[slot][:entries].reshape(shapes[i], order=layout)[...] = X[:, ranges[i]]
        copy.wait_event(consumed[slot])
        device[slot][:entries].set(pinned[slot][:entries], stream=copy)
        copied[slot] = copy.record()

    try:
        upload(0)
        for i, shape in enumerate(shapes):
            if i + 1 < len(shapes):
                upload(i + 1)
            compute.wait_event(copied[i % 2])
            yield device[i % 2][: order * shape[1]].reshape(shape, order=layout)
            consumed[i % 2] = compute.record()
    finally:
        copy.synchronize()  # no buffer may return to its pool while a copy uses it
