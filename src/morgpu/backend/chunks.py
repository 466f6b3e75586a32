"""Work on samples in chunks of bounded memory, wherever they live."""

import logging
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._progress import stage
from ..errors import TooLargeError
from .arrays import Array, Backend, backend_of, is_array
from .memory import available_memory, out_of_memory_errors
from .threads import cores, run_all

_HOST_ENTRIES = 1 << 18  # of the product: it stays in cache for the norms that follow
_HOST_COLUMNS = (256, 1024)  # fewer would leave BLAS packing the rows over and over
_COPY_BYTES = 1 << 27
_DEVICE_BYTES = 1 << 32

log = logging.getLogger("morgpu")
Work = Callable[[Array, slice], None]


def for_each_chunk(X: Any, work: Work, backend: Backend, rows: int, name: str, merged: int = 1) -> None:
    """Call `work(chunk, columns)` for chunks of X on `backend`; `rows` sizes the work's own memory.

    X is an array, or a file-backed object that gives one when sliced. `work` may run on several
    threads, and again on a part of the same columns if the device ran out of memory. For an array
    on the host, up to `merged` chunks of `host_width` go together.
    """
    count = X.shape[1]
    if count == 1:
        return work(backend.asarray(X[:, :]), slice(0, 1))
    with stage(name) as report:
        if backend.is_numpy:
            width = host_width(X, rows)
            if isinstance(X, np.ndarray):
                shares = -(-count // (width * cores()))  # chunks for each thread, merged into equal groups
                width *= next(m for m in range(min(merged, max(shares, 1)), 0, -1) if shares % m == 0 or shares > 8 * m)
            _on_host(X, work, width, backend, report)
        else:
            _on_device(X, work, _device_width(X, rows, backend), backend, report)


def is_by_column(X: Any) -> bool:
    """Whether each sample is known to be contiguous in memory."""
    strides = getattr(X, "strides", None)
    return bool(strides and strides[0] < strides[1])


def host_width(X: Any, rows: int) -> int:
    order, count = X.shape
    width = max(_HOST_COLUMNS[not is_by_column(X)], min(_HOST_ENTRIES // max(rows, 16), 4 * _HOST_ENTRIES // order))
    if not isinstance(X, np.ndarray):
        width = min(width, max(1, _COPY_BYTES // (8 * order)))
    chunks = -(-count // width)
    if chunks > 1 or count >= 2 * _HOST_COLUMNS[0]:
        chunks += -chunks % cores()  # equal shares for the threads
    return max(1, -(-count // max(chunks, 1)))


def _on_host(X: Any, work: Work, width: int, backend: Backend, report: Callable[[float], None]) -> None:
    count = X.shape[1]

    def task(start: int) -> None:
        columns = slice(start, min(start + width, count))
        work(backend.asarray(X[:, columns]), columns)
        report(columns.stop / count)

    run_all([partial(task, start) for start in range(0, count, width)], backend)


def _device_width(X: Any, rows: int, backend: Backend) -> int:
    """A power of two, so that the chunks do not change with every byte of free memory.

    Some columns of an array that is stored by rows would be copied for the product, and the whole of it is not.
    """
    budget, (order, count) = (
        min(available_memory(backend) // 4, _DEVICE_BYTES if backend.is_gpu else _COPY_BYTES),
        X.shape,
    )
    is_in_place = backend.name == "cupy" and is_array(X) and backend_of(X) == backend and X.dtype == np.float64
    if is_in_place and X.flags.c_contiguous and 8 * count * (order // 8 + 2 * rows + 32) <= budget:
        return max(int(count), 1)
    return 1 << max(int(budget // (8 * (3 * order + 2 * rows + 32))).bit_length() - 1, 0)


def _on_device(X: Any, work: Work, width: int, backend: Backend, report: Callable[[float], None]) -> None:
    start, count = 0, X.shape[1]
    while start < count:
        ranges = [slice(i, min(i + width, count)) for i in range(start, count, width)]
        try:
            if backend.name == "cupy" and not (is_array(X) and backend_of(X) == backend):
                from .streaming import streamed

                chunks = streamed(X, ranges, is_by_column(X))
            else:
                chunks = (backend.asarray(X[:, columns]) for columns in ranges)
            try:
                for columns in ranges:
                    work(next(chunks), columns)
                    start = columns.stop
                    report(start / count)
            finally:
                chunks.close()
        except out_of_memory_errors() as error:
            if width == 1:
                raise TooLargeError(f"{backend.name} has no memory left for even one sample ({error})") from error
            width = max(min(width, count - start) // 2, 1)
            log.info("out of device memory: chunks of %d samples from now on", width)
