"""`morgpu bench`: each stage on each back end, checked against NumPy and set beside the machine's limits."""

import json
import os
import platform
import statistics
import time
from argparse import Namespace
from collections.abc import Callable
from importlib.metadata import version
from typing import Any

import numpy as np

from .._files import atomic_write
from .._progress import stage
from ..backend import HOST, Backend, to_host
from ..backend.selection import select, survey, synchronise
from ..errors import BackendError
from . import arguments
from .report import Report
from .workload import STAGE_COUNT, STREAMED, Stage, Workload

_REPEATS = 3  # the fewest whose median ignores an outlier
_AGREEMENT = 1e-5  # relative: it must let another order of rounding pass, and catch a wrong result

Row = dict[str, Any]


def _timed(run: Callable[[], Any], backend: Backend) -> tuple[float, Any]:
    """The median time after a warm-up, with the device idle before each start and stop."""
    result = run()
    times = []
    for _ in range(_REPEATS):
        synchronise(backend)
        start = time.perf_counter()
        result = run()
        synchronise(backend)
        times.append(time.perf_counter() - start)
    return statistics.median(times), result


def _rates(step: Stage, seconds: float, limits: dict[str, float]) -> Row:
    """The stage's rates, and their shares of `limits`. The first rate of each kind is entered there."""
    rates = {}
    for key, amount in (("gflops", step.flops), ("gigabytes_per_second", step.moved)):
        if amount:
            rate = amount / seconds / 1e9
            limit = limits.setdefault(key, rate)
            rates[key] = rate
            rates[f"{key}_share_of_limit"] = rate / limit
    return rates


def _measure(workload: Workload, backend: Backend, reference: dict[str, np.ndarray]) -> list[Row]:
    """A row for each stage. The first back end that is measured enters its values in `reference`."""
    rows: list[Row] = []
    limits: dict[str, float] = {}
    with stage(f"measuring {backend.name}") as progress:
        for step in workload.stages(backend):
            seconds, result = _timed(step.run, backend)
            row: Row = {"backend": backend.name, "stage": step.name, "seconds": seconds}
            row |= _rates(step, seconds, limits)
            if step.value is not None:
                value = to_host(step.value(result))
                expected = reference.setdefault(step.name.removesuffix(STREAMED), value)
                difference = float(np.abs(value - expected).max() / np.abs(expected).max())
                if not difference <= _AGREEMENT:  # NaN fails too
                    raise BackendError(f"{step.name}: {backend.name} differs from NumPy by {difference:.1e}")
                row["difference_from_numpy"] = difference
            rows.append(row)
            progress(len(rows) / STAGE_COUNT)
    return rows


def _rate_text(row: Row, key: str) -> str:
    if key not in row:
        return ""
    share = row[f"{key}_share_of_limit"]
    return f"{row[key]:.1f} ({share:.0%})"


def _columns(backend: str, name: str, seconds: str, flops: str, bandwidth: str, difference: str) -> str:
    return f"{backend:<7}{name:<36}{seconds:>9}{flops:>20}{bandwidth:>17}{difference:>11}".rstrip()


def _line(row: Row) -> str:
    difference = ""
    if "difference_from_numpy" in row and row["backend"] != "numpy":
        difference = f"{row['difference_from_numpy']:.0e}"
    flops = _rate_text(row, "gflops")
    bandwidth = _rate_text(row, "gigabytes_per_second")
    return _columns(row["backend"], row["stage"], f"{row['seconds']:.4f}", flops, bandwidth, difference)


def bench(args: Namespace) -> Report:
    """Time each stage on each back end, beside the measured limits of the machine."""
    arguments.check_early(args)
    statuses = survey()
    if args.backend:
        chosen = [select(args.backend)]
    else:
        chosen = [status.backend for status in statuses if status.backend]
    workload = Workload(args.quick)
    reference: dict[str, np.ndarray] = {}
    rows = []
    for backend in dict.fromkeys([HOST, *chosen]):  # NumPy first, and only once
        rows += _measure(workload, backend, reference)

    versions = {name: version(name) for name in ("morgpu", "numpy", "scipy")}
    versions["python"] = platform.python_version()
    facts = {
        "machine": platform.machine(),
        "cores": os.cpu_count(),
        "versions": versions,
        "backends": {status.name: status.detail for status in statuses},
        "stages": rows,
    }
    if args.out:
        with atomic_write(args.out) as stream:
            stream.write(json.dumps(facts, indent=2).encode())

    lines = [_columns("", "stage", "seconds", "GFLOP/s (of limit)", "GB/s (of limit)", "vs NumPy")]
    lines += [_line(row) for row in rows]
    lines.append("")
    lines += [f"{status.name}: {status.detail}" for status in statuses]
    return Report(lines=lines, facts=facts)
