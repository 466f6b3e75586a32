"""Samples in blocks, so that memory does not grow with the file; locally or on a Dask cluster."""

import csv
import io
import math
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .._extras import require
from .._files import atomic_write
from .._progress import stage
from ..certification import Certificate, Certifier
from ..certification.certifier import judge_of
from ..certification.online.engine import Request
from ..errors import BackendError, MorgpuError

_BLOCK_BYTES = 1 << 28  # trades memory against the number of reads
_BLOCK_SAMPLES = 1 << 16  # for a small model, whose results take more room than its states
_CONNECT_SECONDS = 10  # trades a slow network against the wait after a mistyped address
_WORKER_SECONDS = 60  # longer, since workers may still be starting
_TASKS_PER_THREAD = 4  # at least, so that no worker is idle for long at the end

# The beginnings of labels that a spreadsheet would not keep as text.
_FORMULA_OR_AMOUNT = r"[\s=+\-@#$€£.,(]"
_NUMBER_OR_TIME = r"\d[\d\s.,:/%eE+-]*([ap]m)?$"
_TRUTH_VALUE = r"(true|false)$"
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = rf"\d+\W?{_MONTH}\b|{_MONTH}\W?\d"
_NOT_TEXT = re.compile("|".join([_FORMULA_OR_AMOUNT, _NUMBER_OR_TIME, _TRUTH_VALUE, _DATE]), re.IGNORECASE)

Rows = Iterable[tuple[Any, ...]]


def block_width(X: Any, size: int = _BLOCK_BYTES) -> int:
    """The samples in about `size` bytes: whole chunks of the file where it has them, so that none is read twice."""
    width = max(1, min(_BLOCK_SAMPLES, size // (8 * X.shape[0])))
    chunks = getattr(X, "chunks", None)
    if chunks and chunks[1] <= width:
        width -= width % chunks[1]
    return int(width)


def column_blocks(X: Any) -> Iterator[slice]:
    """The columns of each block, with progress. No samples make one empty block."""
    count = X.shape[1]
    width = block_width(X)
    with stage("certifying") as report:
        for start in range(0, max(count, 1), width):
            yield slice(start, min(start + width, count))
            report((start + width) / max(count, 1))


def locally(certifier: Certifier, X: Any, request: Request) -> Iterator[Certificate]:
    for columns in column_blocks(X):
        yield judge_of(certifier).evaluate(X[:, columns], request.part(columns))


def on_cluster(certifier: Certifier, X: Any, request: Request, address: str, backend: str) -> Iterator[Certificate]:
    distributed = require("distributed", "dask", "--scheduler")
    da = require("dask.array", "dask", "--scheduler")
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise BackendError(
            f"no Dask scheduler answers at {address} ({error}); start one with `dask scheduler`"
        ) from error
    with client, stage("certifying") as report:
        try:
            client.wait_for_workers(1, timeout=_WORKER_SECONDS)
            chunks = (-1, _task_width(X, client))
            samples = da.from_array(X, chunks=chunks, name=False, inline_array=True, meta=np.empty((0, 0), X.dtype))
            lazy = judge_of(certifier).evaluate(samples, replace(request, workers_backend=backend))
            kept = client.persist([getattr(lazy, name) for name in request.fields])
            futures = distributed.futures_of(kept[0])
            for done, future in enumerate(distributed.as_completed(futures), 1):
                if future.status == "error":
                    future.result()  # raises the worker's error
                report(done / len(futures))
            fields = dict(zip(request.fields, kept, strict=True))
            result = replace(lazy, **fields).compute()
        except (OSError, TimeoutError, distributed.KilledWorker) as error:
            if isinstance(error, MorgpuError):
                raise
            raise BackendError(f"the cluster at {address} did not finish: {error}") from error
    yield result


def _task_width(X: Any, client: Any) -> int:
    """The samples in one task of a cluster."""
    threads = sum(client.nthreads().values())
    even_share = math.ceil(X.shape[1] / (_TASKS_PER_THREAD * threads))
    return int(max(1, min(block_width(X, _BLOCK_BYTES // 2), even_share)))


def as_text(label: str) -> str:
    """With an apostrophe before what a spreadsheet would take for a formula, a number, a date or a truth value."""
    return f"'{label}" if _NOT_TEXT.match(label) else label


@contextmanager
def csv_writer(path: Path | None, header: str, labels: list[str] | None) -> Iterator[Callable[[Rows], None]]:
    """A function that appends rows, which begin with their sample's number and get its label at their end.

    The file appears only when the block ends well; with no path, never.
    """
    if path is None:
        yield lambda rows: None
        return
    if labels:
        header += ",label"
    with atomic_write(path) as stream:
        stream.write(f"{header}\n".encode())

        def write(rows: Rows) -> None:
            if labels:
                rows = ((*row, as_text(labels[row[0]])) for row in rows)
            text = io.StringIO()
            csv.writer(text, lineterminator="\n").writerows(rows)
            stream.write(text.getvalue().encode())

        yield write
