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
_HEADER_BYTES = 1 << 20
_FORTRAN = bytes.maketrans(b"dD", b"ee")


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


def _content(file: Path, size: int = -1) -> bytes:
    """The file as plain ASCII lines, or its first `size` bytes."""
    with open(file, "rb") as stream:
        packed = stream.read(2) == b"\x1f\x8b"
    with (gzip.open if packed else open)(file, "rb") as stream:
        data = stream.read(size)
    if data.startswith(b"%%") and data.isascii() and b"\r" not in data:
        return data
    return "\n".join(decode(data).replace("\xa0", " ").strip().splitlines()).encode() + b"\n"


def _entry(file: Path) -> Entry:
    with reading(file, _KIND):
        rows, columns, stored, layout, *_ = scipy.io.mminfo(io.BytesIO(_content(file, _HEADER_BYTES)))
    shape = (rows, columns)
    size = sparse_size(shape, 2 * stored) if layout == "coordinate" else dense_size(shape)
    return Entry(shape, size, partial(_read, file))


def _read(file: Path) -> Any:
    """SciPy stops reading a number at the first character it does not expect, so 1.5D+03 would be 1.5."""
    with reading(file, _KIND):
        data = _content(file)
        start = next(m.start() for m in re.finditer(rb"^[ \t]*\d", data, re.MULTILINE))
        header, body = data[:start], re.sub(rb"(?<=\d)([-+]\d)", rb"e\1", data[start:].translate(_FORTRAN))
        allowed = b"0123456789-+ \t\n" + (b"" if b"integer" in header.partition(b"\n")[0].lower() else b".eE")
        if strange := body.translate(None, allowed):
            line = data.count(b"\n", 0, start) + body.count(b"\n", 0, body.index(strange[:1])) + 1
            text = data.splitlines()[line - 1].decode(errors="replace")
            raise InputError(
                f"{file}, line {line}: {text[:60]!r} is not a line of plain finite numbers of the declared type"
            )
        return scipy.io.mmread(io.BytesIO(header + body.rstrip() + b"\n"))
