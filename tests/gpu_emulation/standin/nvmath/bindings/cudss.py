VERSION = [1, 0]


class cuDSSError(Exception):
    """As in nvmath, it is no MemoryError."""


def get_property(i):
    return VERSION[i]
