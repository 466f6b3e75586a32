"""Work on samples in chunks of bounded memory, wherever they live."""

import logging
from collections.abc import Callable, Generator
from functools import partial
from typing import Any

import numpy as np

from .._progress import stage
from ..errors import TooLargeError
from .arithmetic import divide_up
from .arrays import Array, Backend, backend_of, is_array
from .memory import available_memory, out_of_memory_errors
from .threads import cores, run_all

_HOST_ENTRIES = 1 << 18  # of the product: it stays in cache for the norms that follow
_HOST_SAMPLE_ENTRIES = 4 * _HOST_ENTRIES  # of the chunk itself: more means fewer calls, and less of it in cache
_LEAST_ROWS = 16  # a product with fewer counts as having these, which caps the width
_LEAST_WIDTH_BY_COLUMN = 256  # fewer samples would leave BLAS packing the rows over and over
_LEAST_WIDTH_BY_ROW = 1024  # the same for samples stored by rows, where a narrow chunk reads short pieces
_MANY_SHARES = 8  # with more groups than this for each thread, an uneven last one hardly matters
_COPY_BYTES = 1 << 27  # for a chunk that is copied in host memory: more means fewer calls, and a higher peak
_DEVICE_BYTES = 1 << 32  # the same for a chunk on a GPU
_MEMORY_PARTS = 4  # a chunk takes at most one of these parts of the free memory, since its need is only estimated
_VECTORS = 32  # an allowance for the work's arrays that have one number for each sample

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
                width *= _chunks_to_merge(count, width, merged)
            _on_host(X, work, width, backend, report)
        else:
            _on_device(X, work, _device_width(X, rows, backend), backend, report)


def _chunks_to_merge(count: int, width: int, most: int) -> int:
    """The largest number of chunks in a group that still loads the threads about equally."""
    share = divide_up(count, width * cores())  # chunks for each thread
    for group in range(min(most, share), 1, -1):
        if share % group == 0 or share > _MANY_SHARES * group:
            return group
    return 1


def is_by_column(X: Any) -> bool:
    """Whether each sample is known to be contiguous in memory."""
    strides = getattr(X, "strides", None)
    if not strides:
        return False
    return bool(strides[0] < strides[1])


def host_width(X: Any, rows: int) -> int:
    """The samples in a chunk on the host, for a product with this many rows."""
    order, count = X.shape
    least = _LEAST_WIDTH_BY_COLUMN if is_by_column(X) else _LEAST_WIDTH_BY_ROW
    in_cache = min(_HOST_ENTRIES // max(rows, _LEAST_ROWS), _HOST_SAMPLE_ENTRIES // order)
    width = max(least, in_cache)
    if not isinstance(X, np.ndarray):
        width = min(width, max(1, _COPY_BYTES // (8 * order)))
    chunks = divide_up(count, width)
    if chunks > 1 or count >= 2 * _LEAST_WIDTH_BY_COLUMN:
        threads = cores()
        chunks = divide_up(chunks, threads) * threads  # equal shares for the threads
    return max(1, divide_up(count, max(chunks, 1)))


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
    order, count = X.shape
    ceiling = _DEVICE_BYTES if backend.is_gpu else _COPY_BYTES
    budget = min(available_memory(backend) // _MEMORY_PARTS, ceiling)
    results = 2 * rows + _VECTORS  # numbers for each sample
    is_in_place = backend.name == "cupy" and _lives_on(X, backend) and X.dtype == np.float64
    if is_in_place and X.flags.c_contiguous:
        bytes_for_all = 8 * count * (order // 8 + results)
        if bytes_for_all <= budget:
            return max(int(count), 1)
    bytes_for_one = 8 * (3 * order + results)
    fitting = int(budget // bytes_for_one)
    exponent = max(fitting.bit_length() - 1, 0)
    return 1 << exponent


def _lives_on(X: Any, backend: Backend) -> bool:
    return is_array(X) and backend_of(X) == backend


def _device_chunks(X: Any, ranges: list[slice], backend: Backend) -> Generator[Array, None, None]:
    """X[:, columns] on the device, for each of `ranges`."""
    if backend.name == "cupy" and not _lives_on(X, backend):
        from .streaming import streamed

        return streamed(X, ranges, is_by_column(X))
    return (backend.asarray(X[:, columns]) for columns in ranges)


def _on_device(X: Any, work: Work, width: int, backend: Backend, report: Callable[[float], None]) -> None:
    """Where memory runs out, it goes on from the chunk that failed with half the width."""
    count = X.shape[1]
    start = 0
    while start < count:
        ranges = [slice(i, min(i + width, count)) for i in range(start, count, width)]
        try:
            chunks = _device_chunks(X, ranges, backend)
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
