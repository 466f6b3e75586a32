"""Matrix Market files, through SciPy once their numbers are known to be ones that it reads whole."""

import io
import re
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from .._files import reading
from ..errors import InputError
from .entry import Entry, damaged, dense_size, sparse_size
from .plain import plain_text, with_plain_exponents

_KIND = "a Matrix Market file"
_BANNER = re.compile(r"\s*%+ ?matrixmarket\s+(.*)\n", re.IGNORECASE)
# SciPy stops reading a number at the first character it does not expect, so 1.5.3 would be 1.5.
_NOT_A_NUMBER = re.compile(
    r"[^-+.\deE \t\n]|\.\d*\.|[eE](?![-+]?\d+(?![.eE\d]))|[-+](?![\d.])|(?<!\d)\.(?!\d)|(?<![\d.])[eE]", re.ASCII
)
_NOT_AN_INTEGER = re.compile(r"[^-+\d \t\n]|[-+](?!\d)", re.ASCII)


def is_market(head: str) -> bool:
    return _BANNER.match(head) is not None


def _with_plain_banner(text: str) -> str:
    return _BANNER.sub(lambda banner: f"%%MatrixMarket {banner[1].lower()}\n", text.replace("\xa0", " "), count=1)


def market_entry(file: Path, head: str) -> Entry:
    with reading(file, _KIND):
        rows, columns, stored, layout, *_ = scipy.io.mminfo(io.BytesIO(_with_plain_banner(head + "\n").encode()))
    shape = (rows, columns)
    size = sparse_size(shape, 2 * stored) if layout == "coordinate" else dense_size(shape)
    return Entry(shape, size, partial(_read, file))


def _read(file: Path) -> Any:
    with reading(file, _KIND):
        text = _with_plain_banner(plain_text(file))
        start = next(m.start() for m in re.finditer(r"^[ \t]*\d", text, re.MULTILINE))
        banner, body = text.partition("\n")[0], with_plain_exponents(text[start:]).rstrip() + "\n"
        if "complex" in banner or "pattern" in banner:
            raise InputError(f"{file} is declared as {banner[15:].strip()}, but a model needs real values")
        if strange := (_NOT_AN_INTEGER if "integer" in banner else _NOT_A_NUMBER).search(body):
            line = text.count("\n", 0, start) + body.count("\n", 0, strange.start())
            raise InputError(
                f"{file}, line {line + 1}: {text.split(chr(10))[line][:60]!r} is not a line of plain finite numbers "
                "of the declared type"
            )
        _check_layout(file, body, "coordinate" in banner)
        M = scipy.io.mmread(io.BytesIO(f"{banner}\n{body}".encode()), spmatrix=False)
        if "coordinate" in banner and "general" not in banner and M.tocsr().nnz < M.nnz:
            lower = np.loadtxt(io.StringIO(body), skiprows=1, usecols=(0, 1), ndmin=2)
            if len({*np.sign(lower[:, 0] - lower[:, 1])} - {0}) > 1:
                raise InputError(f"{file} is declared symmetric, but stores both triangles; declare it as general")
        return M


def _check_layout(file: Path, body: str, is_sparse: bool) -> None:
    """SciPy skips whatever follows an entry on its line."""
    line = r"\d+[ \t]+\d+[ \t]+\S+" if is_sparse else r"\S+"
    if strange := re.search(rf"\n(?![ \t]*(?:{line}[ \t]*)?$)(.*)", body, re.MULTILINE):
        raise damaged(file, f"{strange[1][:60]!r} is not {'a row, a column and a value' if is_sparse else 'one value'}")
