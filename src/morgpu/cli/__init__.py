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


class _Notices(logging.Handler):
    """Holds notices back until the end, so that a failure is one line; --verbose prints all at once."""

    def __init__(self, verbose: bool) -> None:
        super().__init__()
        self.held: list[str] = []
        self._verbose = verbose

    def add(self, message: object, *_: object) -> None:
        topic = str(message).partition(" (")[0]  # each block of samples repeats a notice, with its own figures
        if self._verbose:
            print(f"morgpu: {message}", file=sys.stderr)
        elif "too wide" in topic and any(held.startswith(topic) for held in self.held):
            return
        elif str(message) not in self.held:
            self.held.append(str(message))

    def emit(self, record: logging.LogRecord) -> None:
        self.add(record.getMessage())


@contextmanager
def _session(verbose: bool) -> Iterator[_Notices]:
    log, notices = logging.getLogger("morgpu"), _Notices(verbose)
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
        with _session(args.verbose) as notices:
            report = args.run(args)
        for notice in notices.held:
            print(f"morgpu: notice: {notice}", file=sys.stderr)
        print(json.dumps(report.facts, indent=2) if args.json else "\n".join(report.lines), flush=True)
        return int(report.status)
    except KeyboardInterrupt:
        print("morgpu: interrupted", file=sys.stderr)
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except Exception as error:  # whatever it is, status 1 would read as a verdict
        if "--verbose" in (sys.argv if argv is None else argv) and not isinstance(error, MorgpuError):
            logging.getLogger(__name__).exception("unexpected error")
        cause = str(error) if isinstance(error, MorgpuError) else f"{type(error).__name__}: {error}"
        print(f"morgpu: error: {' '.join(cause.split())}", file=sys.stderr)
        return 2
