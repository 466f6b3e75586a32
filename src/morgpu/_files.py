"""Atomic writing, and one wording for files that cannot be read."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from .errors import FileError, InputError, MissingFileError, MorgpuError, TooLargeError

PathLike = str | os.PathLike[str]


@contextmanager
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    """Yield a stream whose content replaces `path` only once all of it is on disk."""
    target = Path(path)
    try:
        if target.exists() and not target.is_file():  # a pipe or a device must not be replaced
            with open(target, "wb") as stream:
                yield stream
            return
        target = target.resolve()
        partial = target.with_name(f".{target.name}.{secrets.token_hex(4)}.partial")
        try:
            with open(partial, "xb") as stream:
                yield stream
                stream.flush()
                os.fsync(stream.fileno())
            if target.exists():
                shutil.copymode(target, partial)
            os.replace(partial, target)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        if isinstance(error, MorgpuError):
            raise
        raise FileError(f"cannot write {path}: {error.strerror or error}") from error


def check_writable(path: PathLike) -> None:
    """Refuse an output that cannot be written, before any work is spent on it."""
    target = Path(path)
    if target.is_dir():
        raise FileError(f"cannot write {path}: it is a folder; name a file")
    if not target.parent.is_dir():
        raise FileError(f"cannot write {path}: the folder {target.parent} does not exist")


@contextmanager
def reading(path: PathLike, kind: str) -> Iterator[None]:
    """Turn whatever a third-party reader raises into an error that names the file."""
    try:
        yield
    except MorgpuError:
        raise
    except FileNotFoundError as error:
        raise MissingFileError(f"{path} does not exist") from error
    except (PermissionError, IsADirectoryError) as error:
        raise FileError(f"cannot read {path}: {error.strerror}") from error
    except MemoryError as error:
        raise TooLargeError(f"{path} declares more data than fits in memory ({error})") from error
    except Exception as error:
        raise InputError(f"{path} is damaged or is not {kind} ({error})") from error
