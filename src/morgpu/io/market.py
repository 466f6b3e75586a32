"""Sets of Matrix Market files: `name.A`, `name.A.mtx`, or `A.mtx` in a folder, each perhaps gzipped."""

import gzip
import io
import re
from functools import partial
from pathlib import Path
from typing import Any

import scipy.io

from .._files import reading
from ..errors import InputError, MissingFileError
from .containers import Entry, dense_size, sparse_size
from .text import decode

_MEMBER = re.compile(
    r"(?:(?P<set>.*)[._])?(?P<matrix>[A-EKM]|Cp|Cv|Damp|Damping)(?:\.mtx|\.mm)?(?:\.gz)?", re.IGNORECASE
)
_KIND = "a Matrix Market file"


def market_entries(path: Path) -> dict[str, Entry]:
    """The matrices of the set that `path` names: its folder, its common stem, or any of its files."""
    folder = path if path.is_dir() else path.parent
    sets: dict[str, dict[str, Path]] = {}
    for file in sorted(folder.iterdir()) if folder.is_dir() else ():
        if (match := _MEMBER.fullmatch(file.name)) and file.is_file():
            sets.setdefault(match["set"] or "", {}).setdefault(match["matrix"], file)
    if path.is_dir():
        models = [name for name, members in sets.items() if {"A", "K"} & {m.upper() for m in members}]
        if len(models) != 1:
            problem = f"several models ({', '.join(models)}); name one" if models else "no A.mtx or name.A"
            raise InputError(f"the folder {path} holds {problem}")
        name = models[0]
    elif path.exists():
        if not (match := _MEMBER.fullmatch(path.name)):
            raise InputError(
                f"{path} is not a model file; "
                "morgpu reads .mat, .npz and Matrix Market sets such as name.A, name.B, name.C"
            )
        name = match["set"] or ""
    elif (name := path.name) not in sets:
        raise MissingFileError(f"{path} does not exist")
    return {matrix: _entry(file) for matrix, file in sets[name].items()}


def _source(file: Path) -> Any:
    """The path itself, unless the file must first be decoded."""
    with open(file, "rb") as stream:
        packed = stream.read(2) == b"\x1f\x8b"
    with (gzip.open if packed else open)(file, "rb") as stream:
        head = stream.read(256)
        if head.startswith(b"%%MatrixMarket") and b"\n" in head and packed == (file.suffix == ".gz"):
            return str(file)
        return io.BytesIO("\n".join(decode(head + stream.read()).strip().splitlines()).encode() + b"\n")


def _entry(file: Path) -> Entry:
    with reading(file, _KIND):
        rows, columns, stored, layout, *_ = scipy.io.mminfo(_source(file))
    shape = (rows, columns)
    return Entry(
        shape, sparse_size(shape, 2 * stored) if layout == "coordinate" else dense_size(shape), partial(_read, file)
    )


def _read(file: Path) -> Any:
    with reading(file, _KIND):
        return scipy.io.mmread(_source(file))
