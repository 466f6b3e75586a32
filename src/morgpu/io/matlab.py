"""MATLAB files before v7.3, through SciPy."""

import math
import warnings
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from ..backend.memory import require_memory
from .entry import Entry, checked, dense_size, sparse_size

_NOT_NUMBERS = ("char", "cell", "struct", "object", "opaque", "function", "unknown")
_BYTE_ORDER = slice(126, 128)  # where the header marks it


def is_mat(head: bytes) -> bool:
    return head.startswith(b"MATLAB") and head[_BYTE_ORDER] in (b"IM", b"MI")


def mat_entries(path: Path) -> dict[str, Entry]:
    found: dict[str, Entry] = {}
    for source, (name, shape, kind) in _variables(path):
        if kind == "struct" and math.prod(shape) == 1:
            found |= dict(_fields(name, _read(source, name)))
        elif kind not in _NOT_NUMBERS and not name.startswith("__"):
            size = sparse_size(shape, 0) if kind == "sparse" else dense_size(shape)
            found[name] = Entry(shape, size, partial(_read, source, name))
    return found


def _variables(path: Path) -> list[tuple[Any, Any]]:
    """For each variable, what to read it from, and its name, shape and kind.

    SciPy cannot list a file that holds an object of MATLAB's, so that one is split into its variables.
    """
    with suppress(TypeError):
        return [(str(path), variable) for variable in scipy.io.whosmat(str(path), appendmat=False)]
    require_memory(2 * path.stat().st_size, f"reading {path}", "save its matrices without the objects")
    found = []
    with open(path, "rb") as stream:
        for _, part in scipy.io.matlab.varmats_from_mat(stream):
            with suppress(TypeError):
                found += [(part, variable) for variable in scipy.io.whosmat(part)]
    return found


def _read(source: Any, name: str) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", scipy.io.matlab.MatReadWarning)
        variables = scipy.io.loadmat(source, variable_names=[name], appendmat=False, spmatrix=False)
        return checked(variables[name])


def _fields(name: str, struct: np.ndarray) -> Iterator[tuple[str, Entry]]:
    """The numeric fields of a struct, and of the structs in it."""
    for field in struct.dtype.names or ():
        value = struct[field].item()
        dtype = getattr(value, "dtype", np.dtype(object))
        if dtype.kind in "biufc":
            yield f"{name}/{field}", Entry.of(value)
        elif dtype.names and _is_one_struct(value):
            yield from _fields(f"{name}/{field}", value)


def _is_one_struct(value: Any) -> bool:
    """SciPy gives MATLAB's objects as subclasses of ndarray."""
    return type(value) is np.ndarray and value.size == 1
