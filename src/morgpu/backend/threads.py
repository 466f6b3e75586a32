"""Independent tasks on the CPU's cores, without oversubscribing BLAS."""

import functools
import os
import queue
import threading
import weakref
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

from .arrays import Backend
from .machine import core_quota, requested_cores

T = TypeVar("T")
_holder: dict[str, "_BlasLimit"] = {}  # of at most one entry, which `setdefault` gives to one thread only
_own = threading.local()  # `cores`, for the thread that is inside `tasks_only`


def sheltered(task: Callable[[], T]) -> T:
    """The result of `task`, from a thread of its own. Ctrl-C ends the wait, and lets the task finish.

    It is for foreign code that an interruption would leave half done for good, such as a large import.
    """
    results: list[T] = []
    reply: queue.SimpleQueue[BaseException | None] = queue.SimpleQueue()

    def work() -> None:
        try:
            results.append(task())
            reply.put(None)
        except BaseException as error:
            reply.put(error)

    threading.Thread(target=work, daemon=True).start()
    failure = reply.get()
    if failure is not None:
        raise failure
    return results[0]


@functools.cache
def _blas() -> list[Any]:
    """The search runs in a callback from C, which would swallow Ctrl-C and miss a library."""
    return sheltered(_find_blas)


def _find_blas() -> list[Any]:
    import scipy.linalg  # noqa: F401  SciPy brings a BLAS of its own, which must be loaded to be found
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas").lib_controllers


def cores() -> int:
    """The threads we may use: as many as BLAS has, so OMP_NUM_THREADS limits both, and at most the quota."""
    kept = getattr(_own, "cores", 0)
    if kept:
        return kept
    counts = [library.num_threads for library in _blas()]
    if counts:
        threads = max(counts)
    else:  # threadpoolctl does not know Apple's Accelerate
        threads = requested_cores()
    return int(min(threads, core_quota()))


def is_shared() -> bool:
    """Whether the cores are divided among tasks at the moment."""
    return bool(_holder)


class _BlasLimit:
    """Holds BLAS to some threads for one `with` block. The setting is global, so only one caller gets it."""

    def __init__(self, threads: int, *, keeps_cores: bool = False) -> None:
        self._threads = threads
        self._keeps_cores = keeps_cores
        self._before: list[tuple[Any, int]] = []
        self._guard: weakref.ref[Any] | None = None

    def __enter__(self) -> bool:
        if _holder.setdefault("blas", self) is not self:
            return False
        self._before = [(library, library.num_threads) for library in _blas()]
        if self._keeps_cores:
            _own.cores = cores()
        for library in _blas():
            library.set_num_threads(self._threads)
        return True

    @property
    def __exit__(self) -> Callable[..., None]:
        """Ctrl-C can stop `__enter__` halfway, or a method `__exit__` before its first line.

        However the block is left, the interpreter drops the function that it gets here, and that restores again.
        """
        leave = functools.partial(self._restore)
        self._guard = weakref.ref(leave, self._restore)
        return leave

    def _restore(self, *_: object) -> None:
        if _holder.get("blas") is self:
            for library, threads in self._before:
                library.set_num_threads(threads)
            _own.cores = 0
            del _holder["blas"]
        self._guard = None


def single_threaded(when: bool = True) -> AbstractContextManager[bool]:
    """For many small products: NumPy's and SciPy's thread pools would only get in each other's way."""
    return _BlasLimit(1) if when else nullcontext(False)


def tasks_only() -> AbstractContextManager[bool]:
    """Keep the cores for `run_all` and the sparse solvers: after each call, BLAS's threads would spin on them."""
    return _BlasLimit(1, keeps_cores=True)


def run_all(tasks: Sequence[Callable[[], T]], backend: Backend) -> list[T]:
    """The results of `tasks`, in order. If several fail, the first of them raises.

    Only NumPy work goes on threads: a device has one queue, and its own threads.
    """
    workers = 1
    if backend.is_numpy and len(tasks) > 1:
        workers = min(len(tasks), cores())
    if workers > 1:
        with _BlasLimit(max(1, cores() // workers)) as granted:
            has_kept_cores = getattr(_own, "cores", 0) > 0  # inside `tasks_only`, BLAS is held back already
            if granted or has_kept_cores:
                return _on_threads(tasks, workers)
    return [task() for task in tasks]


def _on_threads(tasks: Sequence[Callable[[], T]], workers: int) -> list[T]:
    results: dict[int, T] = {}
    errors: dict[int, BaseException] = {}
    waiting = iter(range(len(tasks)))

    def work() -> None:
        while not errors:
            i = next(waiting, None)
            if i is None:
                return
            try:
                results[i] = tasks[i]()
            except BaseException as error:
                errors[i] = error

    threads = [threading.Thread(target=work, daemon=True) for _ in range(workers)]
    try:
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join()
    except BaseException as interrupt:  # Ctrl-C: start nothing new, and do not wait
        errors[-1] = interrupt
        raise
    if errors:
        raise errors[min(errors)]
    return [results[i] for i in range(len(tasks))]


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_holder.clear)
