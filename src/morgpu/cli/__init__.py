"""The command line. Exit status: 0 all accepted (or no tolerance), 1 some not, 2 bad input or a failed solve."""

import json
import logging
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from .._progress import shown_on
from ..errors import CertificateWarning, MorgpuError
from .parser import make_parser

_FAILED = 2
_INTERRUPTED = 130  # the statuses that a shell gives for SIGINT and SIGPIPE
_PIPE_CLOSED = 141


class _Notices(logging.Handler):
    """Holds notices back until the end, so that a failure is one line; --verbose prints all at once."""

    def __init__(self, verbose: bool) -> None:
        super().__init__()
        self.held: list[str] = []
        self._verbose = verbose

    def add(self, message: object, *_: object) -> None:
        text = str(message)
        if self._verbose:
            print(f"morgpu: {text}", file=sys.stderr)
        elif not self._is_repeated(text):
            self.held.append(text)

    def _is_repeated(self, text: str) -> bool:
        topic = text.partition(" (")[0]
        if "too wide" in topic:  # each block of samples repeats this notice, with its own figures
            return any(held.startswith(topic) for held in self.held)
        return text in self.held

    def emit(self, record: logging.LogRecord) -> None:
        self.add(record.getMessage())


@contextmanager
def _collected_notices(verbose: bool) -> Iterator[_Notices]:
    """Catch the log and the warnings, and show progress, while a command runs."""
    log = logging.getLogger("morgpu")
    notices = _Notices(verbose)
    level = log.level
    log.addHandler(notices)
    log.setLevel(logging.INFO if verbose else logging.WARNING)
    try:
        with warnings.catch_warnings(), shown_on(sys.stderr):
            warnings.showwarning = notices.add  # type: ignore[assignment]
            warnings.simplefilter("always", CertificateWarning)  # no setting of Python's may hide a missing proof
            yield notices
    finally:
        log.removeHandler(notices)
        log.setLevel(level)


def main(argv: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        args = make_parser().parse_args(argv)
        with _collected_notices(args.verbose) as notices:
            report = args.run(args)
        for notice in notices.held:
            print(f"morgpu: notice: {notice}", file=sys.stderr)
        summary = json.dumps(report.facts, indent=2) if args.json else "\n".join(report.lines)
        print(summary, flush=True)
        return int(report.status)
    except KeyboardInterrupt:
        print("morgpu: interrupted", file=sys.stderr)
        return _INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Python flushes once more as it exits
        return _PIPE_CLOSED
    except Exception as error:  # whatever it is, status 1 would read as a verdict
        words = sys.argv if argv is None else argv
        _print_error(error, verbose="--verbose" in words)
        return _FAILED


def _print_error(error: Exception, *, verbose: bool) -> None:
    """One line. With `verbose`, an unexpected error gets its traceback too."""
    cause = str(error)
    if not isinstance(error, MorgpuError):
        cause = f"{type(error).__name__}: {cause}"
        if verbose:
            logging.getLogger(__name__).error("unexpected error", exc_info=error)
    one_line = " ".join(cause.split())
    print(f"morgpu: error: {one_line}", file=sys.stderr)
