"""Two devices, whose streams run everything at once."""

from types import SimpleNamespace

from .device import Device

__all__ = ["Device", "Stream", "get_current_stream", "runtime"]
runtime = SimpleNamespace(
    getDeviceCount=lambda: 2,
    getDeviceProperties=lambda number: {"name": b"a stand-in on the CPU"},
    driverGetVersion=lambda: 0,
)


class Stream:
    def __init__(self, non_blocking=False):
        self.is_non_blocking = non_blocking

    def record(self):
        return self

    def wait_event(self, event):
        assert isinstance(event, Stream)

    def synchronize(self):
        """Nothing is ever left to run."""


def get_current_stream():
    return Stream()
