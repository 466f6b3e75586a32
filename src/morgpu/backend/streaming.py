"""Samples from the host to a CuPy device, through pinned buffers."""

from collections.abc import Generator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Literal

import numpy as np

from .arrays import Array, to_host

_DEVICE_BUFFERS = 2  # one is worked on while the other is copied to
_PINNED_BUFFERS = 3  # one is read into while the copies out of two may still be queued


def streamed(X: Any, ranges: list[slice], by_column: bool) -> Generator[Array, None, None]:
    """Yield X[:, columns] on the device for each of `ranges`, while the next two chunks are copied and read.

    A chunk is valid for the work queued on the current stream before the next one is asked for. Single
    precision crosses as it is, at half the cost.
    """
    import cupy

    order = X.shape[0]
    dtype = np.float32 if X.dtype == np.float32 else np.float64
    layout: Literal["C", "F"] = "F" if by_column else "C"
    shapes = [(order, columns.stop - columns.start) for columns in ranges]
    sizes = [order * width for _, width in shapes]
    device = [cupy.empty(sizes[0], dtype=dtype) for _ in ranges[:_DEVICE_BUFFERS]]
    pinned = [_pinned(sizes[0], dtype) for _ in ranges[:_PINNED_BUFFERS]]
    compute = cupy.cuda.get_current_stream()
    copy = cupy.cuda.Stream(non_blocking=True)
    copied: dict[int, Any] = {}  # by chunk, the event after which it is on the device
    # By device buffer, the event after which it may be overwritten. The pool may hand out memory that queued work uses.
    consumed = [compute.record()] * _DEVICE_BUFFERS

    def pinned_part(i: int) -> np.ndarray:
        return pinned[i % _PINNED_BUFFERS][: sizes[i]]

    def device_part(i: int) -> Any:
        return device[i % _DEVICE_BUFFERS][: sizes[i]]

    def fill(i: int) -> None:
        target = pinned_part(i).reshape(shapes[i], order=layout)
        target[...] = to_host(X[:, ranges[i]])

    def upload(i: int) -> None:
        """Queue the copy of chunk i, and start to read the next."""
        filled.pop(i).result()
        copy.wait_event(consumed[i % _DEVICE_BUFFERS])
        device_part(i).set(pinned_part(i), stream=copy)
        copied[i] = copy.record()
        following = i + 1
        if following < len(shapes):
            if following >= _PINNED_BUFFERS:
                copied.pop(following - _PINNED_BUFFERS).synchronize()  # the last copy out of that buffer
            filled[following] = reader.submit(fill, following)

    with ThreadPoolExecutor(1) as reader:  # the work on a chunk ends with a wait, so this thread cannot read meanwhile
        filled = {0: reader.submit(fill, 0)}
        try:
            upload(0)
            for i, shape in enumerate(shapes):
                if i + 1 < len(shapes):
                    upload(i + 1)
                compute.wait_event(copied[i])
                yield device_part(i).reshape(shape, order=layout)
                consumed[i % _DEVICE_BUFFERS] = compute.record()
        finally:
            copy.synchronize()  # no buffer may return to its pool while a copy uses it


def _pinned(size: int, dtype: type) -> np.ndarray:
    import cupyx

    try:
        return np.asarray(cupyx.empty_pinned(size, dtype=dtype))
    except RuntimeError as error:  # CUDA's own error, so smaller chunks would not be tried
        raise MemoryError(f"no pinned memory for {size:,} numbers ({error})") from error
