"""The memory and the cores that this process may use: the machine's, or less where a control group limits them."""

import functools
import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

_GROUPS = Path("/sys/fs/cgroup")
_OWN_GROUPS = Path("/proc/self/cgroup")
_THREAD_VARIABLES = ("VECLIB_MAXIMUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS")


@functools.cache
def host_memory() -> int:
    """In bytes."""
    limits = [_physical_memory()]
    for folder in _group_folders("memory"):
        limits += _numbers(folder / "memory.max") + _numbers(folder / "memory.limit_in_bytes")
    return min(limits)


def _physical_memory() -> int:
    with suppress(AttributeError, OSError, ValueError):
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    import psutil  # required on Windows, which has no sysconf

    return int(psutil.virtual_memory().total)


@functools.cache
def core_quota() -> float:
    """How many cores' time a container or a batch job gets; infinite without a limit. No BLAS looks at this."""
    quotas = [math.inf]
    for folder in _group_folders("cpu"):
        version_2 = _numbers(folder / "cpu.max")
        version_1 = _numbers(folder / "cpu.cfs_quota_us") + _numbers(folder / "cpu.cfs_period_us")
        for found in (version_2, version_1):
            if len(found) == 2:
                time, period = found
                quotas.append(math.ceil(time / period))
    return min(quotas)


def requested_cores() -> int:
    """What the usual variables ask of a BLAS, or else the cores that this process may run on."""
    for name in _THREAD_VARIABLES:
        outermost = os.environ.get(name, "").partition(",")[0].strip()
        if outermost.isdecimal() and int(outermost) > 0:
            return int(outermost)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _group_folders(controller: str) -> Iterator[Path]:
    """Of this process's control group and all above it, in both versions. Slurm limits a job, not its steps."""
    groups = [(_GROUPS, "/"), (_GROUPS / controller, "/")]  # a container may see only its own, under any name
    with suppress(OSError, ValueError):
        for line in _OWN_GROUPS.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers:
                groups.append((_GROUPS, group))
            elif controller in controllers.split(","):
                groups += [(_GROUPS / name, group) for name in {controller, controllers}]
    for root, group in groups:
        path = PurePosixPath(group.lstrip("/"))
        yield from (root / part for part in (path, *path.parents))


def _numbers(file: Path) -> list[int]:
    """The positive numbers in a file, if there is one. "max" and −1 stand for no limit."""
    with suppress(OSError):
        return [int(word) for word in file.read_text().split() if word.isdecimal() and int(word) > 0]
    return []
