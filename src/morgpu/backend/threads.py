"""Independent tasks on the CPU's cores, without oversubscribing BLAS."""

import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, TypeVar

from .arrays import Backend

T = TypeVar("T")
_busy = threading.Lock()
_own = threading.local()  # `cores`, for the thread that is inside `tasks_only`


@functools.cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  SciPy brings a BLAS of its own, which must be loaded to be found
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def cores() -> int:
    """The threads we may use: as many as BLAS has, so OMP_NUM_THREADS limits both."""
    return getattr(_own, "cores", 0) or max((library.num_threads for library in _blas().lib_controllers), default=1)


def is_shared() -> bool:
    """Whether the cores are divided among tasks at the moment."""
    return _busy.locked()


@contextmanager
def _share_of_blas(workers: int) -> Iterator[bool]:
    """Divide the BLAS threads among `workers`. The setting is global, so only one caller gets it."""
    if not _busy.acquire(blocking=False):
        yield False
        return
    try:
        with _blas().limit(limits=max(1, cores() // workers)):
            yield True
    finally:
        _busy.release()


def single_threaded(when: bool = True) -> AbstractContextManager[bool]:
    """For many small products: NumPy's and SciPy's thread pools would only get in each other's way."""
    return _share_of_blas(cores()) if when else nullcontext(False)


@contextmanager
def tasks_only() -> Iterator[None]:
    """Keep the cores for `run_all` and the sparse solvers: after each call, BLAS's threads would spin on them."""
    count = cores()
    with single_threaded() as granted:
        before = getattr(_own, "cores", 0)
        _own.cores = count if granted else before
        try:
            yield
        finally:
            _own.cores = before


def run_all(tasks: Sequence[Callable[[], T]], backend: Backend) -> list[T]:
    """The results of `tasks`, in order. If several fail, the first of them raises.

    Only NumPy work goes on threads: a device has one queue, and its own threads.
    """
    workers = min(len(tasks), cores()) if backend.is_numpy and len(tasks) > 1 else 1
    if workers > 1:
        with _share_of_blas(workers) as granted:
            if granted or getattr(_own, "cores", None):
                return _on_threads(tasks, workers)
    return [task() for task in tasks]


def _on_threads(tasks: Sequence[Callable[[], T]], workers: int) -> list[T]:
    results: dict[int, T] = {}
    errors: dict[int, BaseException] = {}
    waiting = iter(range(len(tasks)))

    def work() -> None:
        while not errors and (i := next(waiting, None)) is not None:
            try:
                results[i] = tasks[i]()
            except BaseException as error:
                errors[i] = error

    threads = [threading.Thread(target=work, daemon=True) for _ in range(workers)]
    for thread in threads:
        thread.start()
    try:
        for thread in threads:
            thread.join()
    except BaseException as interrupt:  # Ctrl-C: start nothing new, and do not wait
        errors[-1] = interrupt
    if errors:
        raise errors[min(errors)]
    return [results[i] for i in range(len(tasks))]


def _reset_after_fork() -> None:
    global _busy
    _busy = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_reset_after_fork)
