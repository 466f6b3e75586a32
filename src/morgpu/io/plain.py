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

HEAD_BYTES = 4096  # enough of a file to recognise its format, and cheap to read

# UTF-32 comes first, because its little-endian mark begins like that of UTF-16.
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_COPIES = 12  # of the text that parsing it may need
_ENCODING_SAMPLE_BYTES = 400  # a few lines show whether every other byte is zero
_UTF16_ZERO_SHARE = 0.25  # midway between ASCII text in UTF-16, half of whose bytes are zero, and in UTF-8
_GZIP_START = b"\x1f\x8b"
_GZIP_WINDOW = 16 + zlib.MAX_WBITS  # how zlib is told to expect the header of gzip
_QUOTED_CHARACTERS = 40  # enough of a bad cell to find it, without flooding the message
_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|[-+]?(?:inf|nan)", re.ASCII | re.IGNORECASE)


def decode(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding, "replace")
    head = data[:_ENCODING_SAMPLE_BYTES]
    if head.count(0) > _UTF16_ZERO_SHARE * len(head):  # UTF-16 without a mark
        is_little_endian = head[1::2].count(0) > head[0::2].count(0)
        return data.decode("utf-16-le" if is_little_endian else "utf-16-be", "replace")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:  # a legacy code page, which can only affect labels
        return data.decode("latin-1")


def plain_text(path: Path, size: int | None = None) -> str:
    """The content, perhaps gzipped, with its lines ended by \\n; or that of about its first `size` bytes."""
    with reading(path, "a text file"), open(path, "rb") as stream:
        if size is None:
            _require_memory_to_parse(path, path.stat().st_size)
        data = stream.read(size)
        if data.startswith(_GZIP_START):
            data = _unzipped(path, data, size)
    text = decode(data)
    if "\r" in text:
        text = re.sub(r"\r*\n|\r", "\n", text)
    return text


def _unzipped(path: Path, data: bytes, size: int | None) -> bytes:
    """All members of a gzip file. None is unpacked beyond `size`, or beyond what could be parsed in memory."""
    most = size or host_memory() // _COPIES
    parts = []
    while data.startswith(_GZIP_START):
        unpacker = zlib.decompressobj(_GZIP_WINDOW)
        parts.append(unpacker.decompress(data, most + 1))
        if size is None:
            _require_memory_to_parse(path, sum(map(len, parts)))
            if not unpacker.eof:
                raise damaged(path, "its compressed data end early")
        data = unpacker.unused_data
    return b"".join(parts)


def _require_memory_to_parse(path: Path, length: int) -> None:
    require_memory(_COPIES * length, f"reading the text in {path}", "convert it to .mat, .npy, HDF5 or Zarr")


def last_two_differ_in_length(cells: list[str]) -> bool:
    """Numbers of a fixed format are equally long but for their signs, unless the last one was cut off."""
    lengths = {len(cell.lstrip("-+")) for cell in cells[-2:]}
    return len(lengths) > 1


def with_plain_exponents(text: str) -> str:
    """Fortran writes 1.5D+03, and drops the letter in 1.5-103."""
    return re.sub(r"(?<=[\d.])(?:[dD]|(?=[-+]\d))", "e", text)


def numbers(path: Path, name: str, cells: list[str], count: int) -> np.ndarray:
    """The `count` numbers of the matrix `name`."""
    if len(cells) != count:
        raise damaged(path, f"{name} has {len(cells):,} numbers, but should have {count:,}")
    if cells:
        cells = with_plain_exponents("\n".join(cells)).split("\n")
    for cell in cells:
        if not _NUMBER.fullmatch(cell):
            raise InputError(f"{path}: {cell[:_QUOTED_CHARACTERS]!r} in {name} is not a plain real number")
    return np.array(cells, dtype=float)


def indices(path: Path, name: str, values: np.ndarray, most: int) -> np.ndarray:
    """From 0, for whole `values` that count from 1."""
    is_in_range = (values >= 1) & (values <= most)
    is_whole = values == np.floor(values)
    if not (is_in_range & is_whole).all():
        raise damaged(path, f"{name} has an index outside 1 to {most:,}")
    return values.astype(np.int64) - 1
