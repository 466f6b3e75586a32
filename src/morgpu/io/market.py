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
_PLAIN_BANNER = "%%MatrixMarket "
_QUOTED_CHARACTERS = 60  # enough of a bad line to find it, without flooding the message
_BANNER = re.compile(r"\s*%+ ?matrixmarket\s+(.*)\n", re.IGNORECASE)
# SciPy stops reading a number at the first character it does not expect, so 1.5.3 would be 1.5.
_NOT_A_NUMBER = re.compile(
    r"[^-+.\deE \t\n]"  # a foreign character
    r"|\.\d*\."  # two points
    r"|[eE](?![-+]?\d+(?![.eE\d]))"  # an exponent that is no integer
    r"|[-+](?![\d.])"  # a sign without a number
    r"|(?<!\d)\.(?!\d)"  # a point without a digit
    r"|(?<![\d.])[eE]",  # an exponent without a number
    re.ASCII,
)
_NOT_AN_INTEGER = re.compile(r"[^-+\d \t\n]|[-+](?!\d)", re.ASCII)


def is_market(head: str) -> bool:
    return _BANNER.match(head) is not None


def _with_plain_banner(text: str) -> str:
    """With the banner in the one spelling that SciPy accepts."""
    text = text.replace("\xa0", " ")
    return _BANNER.sub(lambda banner: f"{_PLAIN_BANNER}{banner[1].lower()}\n", text, count=1)


def market_entry(file: Path, head: str) -> Entry:
    with reading(file, _KIND):
        stream = io.BytesIO(_with_plain_banner(head + "\n").encode())
        rows, columns, stored, layout, *_ = scipy.io.mminfo(stream)
    shape = (rows, columns)
    if layout == "coordinate":
        size = sparse_size(shape, 2 * stored)  # once a triangle is mirrored
    else:
        size = dense_size(shape)
    return Entry(shape, size, partial(_read, file))


def _read(file: Path) -> Any:
    with reading(file, _KIND):
        text = _with_plain_banner(plain_text(file))
        banner = text.partition("\n")[0]
        line_of_sizes = next(re.finditer(r"^[ \t]*\d", text, re.MULTILINE))
        start = line_of_sizes.start()
        body = with_plain_exponents(text[start:]).rstrip() + "\n"
        if "complex" in banner or "pattern" in banner:
            declared = banner.removeprefix(_PLAIN_BANNER).strip()
            raise InputError(f"{file} is declared as {declared}, but a model needs real values")

        mistakes = _NOT_AN_INTEGER if "integer" in banner else _NOT_A_NUMBER
        mistake = mistakes.search(body)
        if mistake:
            lines_before = text.count("\n", 0, start) + body.count("\n", 0, mistake.start())
            quoted = text.split("\n")[lines_before][:_QUOTED_CHARACTERS]
            raise InputError(
                f"{file}, line {lines_before + 1}: {quoted!r} is not a line of plain finite numbers "
                "of the declared type"
            )
        is_sparse = "coordinate" in banner
        _check_layout(file, body, is_sparse)

        M = scipy.io.mmread(io.BytesIO(f"{banner}\n{body}".encode()), spmatrix=False)
        if is_sparse and "general" not in banner:
            _check_one_triangle(file, body, M)
        return M


def _check_layout(file: Path, body: str, is_sparse: bool) -> None:
    """SciPy skips whatever follows an entry on its line."""
    if is_sparse:
        entry = r"\d+[ \t]+\d+[ \t]+\S+"
        expected = "a row, a column and a value"
    else:
        entry = r"\S+"
        expected = "one value"
    other_line = re.search(rf"\n(?![ \t]*(?:{entry}[ \t]*)?$)(.*)", body, re.MULTILINE)
    if other_line:
        raise damaged(file, f"{other_line[1][:_QUOTED_CHARACTERS]!r} is not {expected}")


def _check_one_triangle(file: Path, body: str, M: Any) -> None:
    """SciPy mirrors every entry of a symmetric file, so one that is stored on both sides would count twice."""
    has_duplicates = M.tocsr().nnz < M.nnz
    if not has_duplicates:
        return
    rows, columns = np.loadtxt(io.StringIO(body), skiprows=1, usecols=(0, 1), ndmin=2, unpack=True)
    if (rows > columns).any() and (rows < columns).any():
        raise InputError(f"{file} is declared symmetric, but stores both triangles; declare it as general")
