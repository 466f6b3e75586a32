"""Progress of long stages: silent unless the command line turns it on."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TextIO

_WIDTH = 20  # of the bar, in characters
_CLEAR_LINE = "\r\x1b[K"
_lock = threading.Lock()
_running: dict[str, float] = {}
_terminal: TextIO | None = None


@contextmanager
def shown_on(stream: TextIO) -> Iterator[None]:
    """Draw the stages on `stream` while the block runs, if it is a terminal."""
    global _terminal
    _running.clear()  # an interruption may have left a stage behind
    try:
        _terminal = stream if stream.isatty() else None
        yield
    finally:
        _terminal = None


@contextmanager
def stage(name: str) -> Iterator[Callable[[float], None]]:
    """Yield a function that takes the finished share of the stage, from 0 to 1."""
    if name in _running:  # a part of a larger stage of this name, which reports for it
        yield lambda share: None
        return
    try:
        _update(name, 0.0)
        yield lambda share: _update(name, share)
    finally:
        _update(name, None)


def _update(name: str, share: float | None) -> None:
    """Record the share of a stage, or with None its end, and draw the stage that is furthest behind."""
    terminal = _terminal
    if terminal is None:
        return
    with _lock:
        if share is None:
            _running.pop(name, None)
        else:
            _running[name] = min(max(share, 0.0), 1.0)
        line = ""
        if _running:
            slowest, done = min(_running.items(), key=lambda item: item[1])
            bar = "#" * round(done * _WIDTH)
            line = f"{slowest} [{bar:<{_WIDTH}}] {done:4.0%}"
        terminal.write(_CLEAR_LINE + line)
        terminal.flush()
