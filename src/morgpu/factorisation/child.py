"""Foreign code in a process of its own, where it can neither end ours nor take over its signals."""

import subprocess
import sys

_FLAGS = ("-I", "-S")  # a quick start; the program gets the paths that it needs
_LAST_WORDS = 200  # characters of a failed child's output


class ChildError(Exception):
    """The program did not run to its end."""


def run_child(program: str, arguments: list[str], data: bytes = b"") -> bytes:
    """What a Python program writes when it reads `data`. An interruption of the wait ends it."""
    if not sys.executable or getattr(sys, "frozen", False):
        raise ChildError("there is no interpreter to run it in")
    command = [sys.executable, *_FLAGS, "-c", program, *arguments]
    try:
        done = subprocess.run(command, input=data, capture_output=True)
    except OSError as error:
        raise ChildError(f"no process could be started: {error}") from error
    if done.returncode:
        words = " ".join((done.stderr or done.stdout).decode(errors="replace").split())
        raise ChildError(f"status {done.returncode}: {words[-_LAST_WORDS:]}")
    return done.stdout
