"""Samples from the host to a CuPy device, through pinned buffers."""

from collections.abc import Generator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Literal

import numpy as np

from .arrays import Array, to_host


def streamed(X: Any, ranges: list[slice], by_column: bool) -> Generator[Array, None, None]:
    """Yield X[:, columns] on the device for each of `ranges`, while the next two chunks are copied and read.

    A chunk is valid for the work queued on the current stream before the next one is asked for. Single
    precision crosses as it is, at half the cost.
    """
    import cupy

    order, dtype = X.shape[0], np.float32 if X.dtype == np.float32 else np.float64
    layout: Literal["C", "F"] = "F" if by_column else "C"
    shapes = [(order, columns.stop - columns.start) for columns in ranges]
    size = order * shapes[0][1]
    device = [cupy.empty(size, dtype=dtype) for _ in ranges[:2]]
    pinned = [_pinned(size, dtype) for _ in ranges[:3]]
    compute, copy = cupy.cuda.get_current_stream(), cupy.cuda.Stream(non_blocking=True)
    copied: dict[int, Any] = {}
    consumed = [compute.record()] * 2  # the pool may hand out memory that queued work still uses

    def fill(i: int) -> None:
        pinned[i % 3][: order * shapes[i][1]].reshape(shapes[i], order=layout)[...] = to_host(X[:, ranges[i]])

    def upload(i: int) -> None:
        filled.pop(i).result()
        copy.wait_event(consumed[i % 2])
        device[i % 2][: order * shapes[i][1]].set(pinned[i % 3][: order * shapes[i][1]], stream=copy)
        copied[i] = copy.record()
        if i + 1 < len(shapes):
            if i >= 2:
                copied.pop(i - 2).synchronize()  # the last copy out of that buffer
            filled[i + 1] = reader.submit(fill, i + 1)

    with ThreadPoolExecutor(1) as reader:  # the work on a chunk ends with a wait, so this thread cannot read meanwhile
        filled = {0: reader.submit(fill, 0)}
        try:
            upload(0)
            for i, shape in enumerate(shapes):
                if i + 1 < len(shapes):
                    upload(i + 1)
                compute.wait_event(copied[i])
                yield device[i % 2][: order * shape[1]].reshape(shape, order=layout)
                consumed[i % 2] = compute.record()
        finally:
            copy.synchronize()  # no buffer may return to its pool while a copy uses it


def _pinned(size: int, dtype: type) -> np.ndarray:
    import cupyx

    try:
        return np.asarray(cupyx.empty_pinned(size, dtype=dtype))
    except RuntimeError as error:  # CUDA's own error, so smaller chunks would not be tried
        raise MemoryError(f"no pinned memory for {size:,} numbers ({error})") from error
