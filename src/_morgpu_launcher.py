"""The `morgpu` process. It stands outside the package so that Ctrl-C is quiet while SciPy loads, too."""

import os
import signal
import sys

_INTERRUPTED = 128 + signal.SIGINT  # the statuses that a shell gives for these signals
_TERMINATED = 128 + signal.SIGTERM


def _stop(number: int, frame: object) -> None:
    """Unwind, which removes a half-written file; a second signal must not break into that."""
    signal.signal(number, signal.SIG_IGN)
    if number == signal.SIGINT:
        raise KeyboardInterrupt
    raise SystemExit(_TERMINATED)


def main() -> int:
    for number in (signal.SIGINT, signal.SIGTERM):
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, _stop)
    try:
        from morgpu.cli import main as run

        status = run()
    except KeyboardInterrupt:
        status = _INTERRUPTED
    except SystemExit as stop:
        status = int(stop.code or 0)
    if status in (_INTERRUPTED, _TERMINATED):  # threads may be deep in a solve: do not wait
        sys.stderr.flush()
        os._exit(status)
    return status
