"""A limit on processor time, so that a few slow certifiers do not take up a whole search."""

import signal

LEAST_SECONDS = 1e-6  # a timer of zero never rings


class OutOfPatience(BaseException):
    """Not an `Exception`, which the interrupted code might catch."""


def give_up(*_):
    raise OutOfPatience


class Patience:
    """Seconds that all `with` blocks share. There is no limit without seconds, or on a system without timers."""

    def __init__(self, seconds):
        self.seconds = seconds if hasattr(signal, "setitimer") else None

    def __enter__(self):
        if self.seconds:
            signal.signal(signal.SIGVTALRM, give_up)
            signal.setitimer(signal.ITIMER_VIRTUAL, self.seconds)

    def __exit__(self, *_):
        if self.seconds:
            left, _ = signal.setitimer(signal.ITIMER_VIRTUAL, 0)
            self.seconds = max(left, LEAST_SECONDS)
