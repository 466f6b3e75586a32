"""The text of a file in any encoding, and plain numbers in it."""

import codecs
import re
import zlib
from pathlib import Path

import numpy as np

from .._files import reading
from ..backend.memory import host_memory, require_memory
from ..errors import InputError
from .entry import damaged

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_COPIES = 12  # of the text that parsing it may need
_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|[-+]?(?:inf|nan)", re.ASCII | re.IGNORECASE)


def decode(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding, "replace")
    head = data[:400]
    if head.count(0) > len(head) // 4:  # UTF-16 without a mark
        return data.decode("utf-16-le" if head[1::2].count(0) > head[0::2].count(0) else "utf-16-be", "replace")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:  # a legacy code page, which can only affect labels
        return data.decode("latin-1")


def plain_text(path: Path, size: int | None = None) -> str:
    """The content, perhaps gzipped, with its lines ended by \\n; or that of about its first `size` bytes."""
    most, what = size or host_memory() // _COPIES, f"reading the text in {path}"
    with reading(path, "a text file"), open(path, "rb") as stream:
        if size is None:
            require_memory(_COPIES * path.stat().st_size, what, "convert it to .mat, .npy, HDF5 or Zarr")
        data, parts = stream.read(size), []
        while data.startswith(b"\x1f\x8b"):
            unpacker = zlib.decompressobj(31)
            parts.append(unpacker.decompress(data, most + 1))
            if size is None:
                require_memory(_COPIES * sum(map(len, parts)), what, "convert it to .mat, .npy, HDF5 or Zarr")
                if not unpacker.eof:
                    raise damaged(path, "its compressed data end early")
            data = unpacker.unused_data
    text = decode(b"".join(parts) if parts else data)
    return re.sub(r"\r*\n|\r", "\n", text) if "\r" in text else text


def with_plain_exponents(text: str) -> str:
    """Fortran writes 1.5D+03, and drops the letter in 1.5-103."""
    return re.sub(r"(?<=[\d.])(?:[dD]|(?=[-+]\d))", "e", text)


def numbers(path: Path, name: str, cells: list[str], count: int) -> np.ndarray:
    """The `count` numbers of the matrix `name`."""
    if len(cells) != count:
        raise damaged(path, f"{name} has {len(cells):,} numbers, but should have {count:,}")
    cells = with_plain_exponents("\n".join(cells)).split("\n") if cells else []
    if (strange := next((cell for cell in cells if not _NUMBER.fullmatch(cell)), None)) is not None:
        raise InputError(f"{path}: {strange[:40]!r} in {name} is not a plain real number")
    return np.array(cells, dtype=float)


def indices(path: Path, name: str, values: np.ndarray, most: int) -> np.ndarray:
    """From 0, for whole `values` that count from 1."""
    if not ((values >= 1) & (values <= most) & (values == np.floor(values))).all():
        raise damaged(path, f"{name} has an index outside 1 to {most:,}")
    return values.astype(np.int64) - 1
