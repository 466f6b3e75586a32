from .. import current_device, state


class Device:
    __hash__ = None
    mem_info = (16 << 30, 16 << 30)

    def __init__(self, number=None):
        self.id, self._earlier = current_device() if number is None else getattr(number, "id", number), []

    def __eq__(self, other):
        return isinstance(other, Device) and other.id == self.id

    def __enter__(self):
        self._earlier.append(current_device())
        state.device = self.id

    def __exit__(self, *error):
        state.device = self._earlier.pop()

    def synchronize(self):
        """Nothing is ever left to run."""
