"""Whole numbers of chunks and blocks."""


def divide_up(count: int, size: int) -> int:
    """⌈count / size⌉, exactly."""
    return (count + size - 1) // size
