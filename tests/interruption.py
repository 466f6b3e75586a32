"""Stopping a function at one of its Python calls, as Ctrl-C or a lack of memory would."""

import sys
import threading
from concurrent.futures import Future

DEADLOCK = 60  # seconds, for work that takes about one


def profiled(work, on_call):
    def hook(frame, event, argument):
        if event == "call":
            on_call()

    sys.setprofile(hook)
    try:
        return work()
    finally:
        sys.setprofile(None)


def count_calls(work):
    """The number of Python calls in `work`, and its result."""
    calls = []
    result = profiled(work, lambda: calls.append(None))
    return len(calls), result


def interrupt(work, stop, kind=KeyboardInterrupt):
    """Raise `kind` at call number `stop`. Returns what came out, whose traceback keeps every frame alive."""
    calls = 0

    def on_call():
        nonlocal calls
        calls += 1
        if calls == stop:
            raise kind

    try:
        profiled(work, on_call)
    except BaseException as error:
        if calls < stop:
            raise
        return error
    return None


def side_by_side(*tasks):
    """Their results, each from a new thread. They start together, and a deadlock is a TimeoutError."""
    start = threading.Barrier(len(tasks))
    futures = [Future() for _ in tasks]

    def run(task, future):
        start.wait()
        try:
            future.set_result(task())
        except BaseException as error:
            future.set_exception(error)

    for pair in zip(tasks, futures, strict=True):
        threading.Thread(target=run, args=pair, daemon=True).start()
    return [future.result(DEADLOCK) for future in futures]
