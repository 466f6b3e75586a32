"""An array in a file, which is listed without being read."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import scipy.sparse as sp

from .._files import reading
from ..backend.memory import require_memory
from ..errors import InputError
from .disk import DiskArray


@dataclass(frozen=True)
class Entry:
    """`size` is what `read` needs in bytes; `on_disk` is a view that reads slices."""

    shape: tuple[int, ...]
    size: float
    read: Callable[[], Any]
    on_disk: DiskArray | None = None

    @staticmethod
    def of(value: Any) -> "Entry":
        return Entry(value.shape, 0, lambda: checked(value))


def fetch(path: Path, name: str, entry: Entry) -> Any:
    """Read an entry whole, unless its declared size does not fit in memory."""
    shape = " × ".join(f"{n:,}" for n in entry.shape)
    advice = "store large matrices as sparse ones, and many states as .npy, HDF5 or Zarr"
    require_memory(entry.size, f"{name or 'the array'} ({shape}) in {path}", advice)
    with reading(path, "readable"):
        return entry.read()


def listing(found: dict[str, Entry], most: int = 16) -> str:
    """The names and shapes, largest first if there are too many."""
    names = list(found) if len(found) <= most else sorted(found, key=lambda name: -math.prod(found[name].shape))[:most]
    shapes = (f"{name or 'an array'} ({' × '.join(map(str, found[name].shape)) or 'a number'})" for name in names)
    return ", ".join(shapes) + ", …" * (len(found) > most) or "no numeric arrays"


def dense_size(shape: tuple[int, ...]) -> float:
    return 8.0 * math.prod(shape)


def sparse_size(shape: tuple[int, ...], stored: int) -> float:
    return 32.0 * stored + 16.0 * sum(shape)


def checked(M: Any) -> Any:
    """SciPy trusts the indices of a sparse matrix, and a damaged file would crash it."""
    if sp.issparse(M) and M.format in ("csc", "csr"):
        M.check_format(full_check=True)
    return M


def damaged(path: Path, what: str) -> InputError:
    return InputError(f"{path} is damaged: {what}")
