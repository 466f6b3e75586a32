"""Samples in blocks, so that memory does not grow with the file; locally or on a Dask cluster."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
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

_BLOCK_BYTES = 1 << 28
_BLOCK_SAMPLES = 1 << 16
_CONNECT_SECONDS = 10
_NOT_TEXT = re.compile(
    r"[\s=+\-@#$€£.,(]|\d[\d\s.,:/%eE+-]*([ap]m)?$|(true|false)$"
    r"|(\d+\W?)?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*(?(3)\b|\W?\d)",
    re.IGNORECASE,
)


def block_width(X: Any, size: int = _BLOCK_BYTES) -> int:
    """Whole chunks of the file where it has them, so that none is read twice."""
    width = max(1, min(_BLOCK_SAMPLES, size // (8 * X.shape[0])))
    stored = (getattr(X, "chunks", None) or (1, 1))[1]
    return int(width - width % stored if stored <= width else width)


def column_blocks(X: Any) -> Iterator[slice]:
    count, width = X.shape[1], block_width(X)
    with stage("certifying") as report:
        for start in range(0, max(count, 1), width):
            yield slice(start, min(start + width, count))
            report((start + width) / max(count, 1))


def locally(certifier: Certifier, X: Any, request: Request) -> Iterator[Certificate]:
    return (judge_of(certifier).evaluate(X[:, columns], request.part(columns)) for columns in column_blocks(X))


def on_cluster(certifier: Certifier, X: Any, request: Request, address: str, backend: str) -> Iterator[Certificate]:
    distributed, da = (require(name, "dask", "--scheduler") for name in ("distributed", "dask.array"))
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise BackendError(
            f"no Dask scheduler answers at {address} ({error}); start one with `dask scheduler`"
        ) from error
    with client, stage("certifying") as report:
        try:
            client.wait_for_workers(1, timeout=6 * _CONNECT_SECONDS)
            width = min(block_width(X, _BLOCK_BYTES // 2), -(-X.shape[1] // (4 * sum(client.nthreads().values()))))
            samples = da.from_array(
                X, chunks=(-1, max(width, 1)), name=False, inline_array=True, meta=np.empty((0, 0), X.dtype)
            )
            lazy = judge_of(certifier).evaluate(samples, replace(request, workers_backend=backend))
            names = request.fields
            kept = client.persist([getattr(lazy, name) for name in names])
            futures = distributed.futures_of(kept[0])
            for done, future in enumerate(distributed.as_completed(futures), 1):
                if future.status == "error":
                    future.result()
                report(done / len(futures))
            result = replace(lazy, **dict(zip(names, kept, strict=True))).compute()
        except (OSError, TimeoutError, distributed.KilledWorker) as error:
            if isinstance(error, MorgpuError):
                raise
            raise BackendError(f"the cluster at {address} did not finish: {error}") from error
    yield result


def as_text(label: str) -> str:
    """With an apostrophe before what a spreadsheet would take for a formula, a number, a date or a truth value."""
    return f"'{label}" if _NOT_TEXT.match(label) else label


@contextmanager
def csv_writer(path: Path | None, header: str, labels: list[str] | None) -> Iterator[Any]:
    """A function that appends rows, which begin with their sample's number and get its label at their end.

    The file appears only when the block ends well; with no path, never.
    """
    if path is None:
        yield lambda rows: None
        return
    with atomic_write(path) as stream:
        stream.write(f"{header}{',label' * bool(labels)}\n".encode())

        def write(rows: Iterable[tuple[Any, ...]]) -> None:
            rows = ((*row, as_text(labels[row[0]])) for row in rows) if labels else rows
            text = io.StringIO()
            csv.writer(text, lineterminator="\n").writerows(rows)
            stream.write(text.getvalue().encode())

        yield write
