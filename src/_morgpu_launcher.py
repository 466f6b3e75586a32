"""The `morgpu` process. It stands outside the package so that Ctrl-C is quiet while SciPy loads, too."""

import os
import signal
import sys


def _stop(number: int, frame: object) -> None:
    """Unwind, which removes a half-written file; a second signal must not break into that."""
    signal.signal(number, signal.SIG_IGN)
    raise KeyboardInterrupt if number == signal.SIGINT else SystemExit(128 + number)


def main() -> int:
    for number in (signal.SIGINT, signal.SIGTERM):
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, _stop)
    try:
        from morgpu.cli import main as run

        status = run()
    except KeyboardInterrupt:
        status = 130
    except SystemExit as stop:
        status = int(stop.code or 0)
    if status in (128 + signal.SIGINT, 128 + signal.SIGTERM):  # threads may be deep in a solve: do not wait
        sys.stderr.flush()
        os._exit(status)
    return status
