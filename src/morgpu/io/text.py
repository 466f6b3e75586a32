"""Tables of numbers as spreadsheets and people save them. What is ambiguous is an error, never a guess."""

import codecs
import csv
import gzip
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .._files import reading
from ..backend.memory import require_memory
from ..errors import InputError
from .numerals import decimal_mark, is_numeral, parse_row

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_INDEX_NAMES = re.compile(r"|#|i|id|idx|index|n|no\.?|nr\.?|row|sample|state|dof|node|unnamed: 0", re.IGNORECASE)
_SUMMARY_NAMES = re.compile(r"(grand |sub)?(total|sum|mean|average)s?:?", re.IGNORECASE)
_PLAIN = str.maketrans({"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "\u200b": None, "\ufeff": None, "\x1a": None})


@dataclass
class Row:
    line: int
    cells: list[str]


def decode(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    head = data[:400]
    if head.count(0) > len(head) // 4:  # UTF-16 without a mark
        return data.decode("utf-16-le" if head[1::2].count(0) > head[0::2].count(0) else "utf-16-be")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:  # a legacy code page, which can only affect labels
        return data.decode("latin-1")


def read_table(
    path: Path, order: int, *, decimal: str | None = None, header: bool | None = None, index: bool | None = None
) -> np.ndarray:
    """The numbers of a text file, one of whose sides should have length `order`."""
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal must be "." or ",", not {decimal!r}')
    with reading(path, "a text file"):
        require_memory(12 * path.stat().st_size, f"reading the text in {path}", "convert it to .npy, HDF5 or Zarr")
        data = path.read_bytes()
        text = decode(gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data).translate(_PLAIN).rstrip("\0")
        if "\0" in text:
            raise InputError(f"{path} is in no format that morgpu reads: .npy, .npz, .mat, HDF5, Zarr or text")
        try:
            return _numbers(_split(text, order, decimal), order, decimal, header, index)
        except InputError as error:
            raise InputError(f"{path}, {error}") from None


def _split(text: str, order: int, decimal: str | None) -> list[Row]:
    lines = [(i, line) for i, line in enumerate(re.split(r"\r*\n|\r", text), 1) if line.strip(' \t,;|"')]
    lines = [(i, line) for i, line in lines if not re.match(r'\s*"?(#(?![,;\t]|N/A|[A-Z/0]+[!?])|%|//|sep=)', line)]
    if not lines:
        raise InputError("which is empty, has no numbers")
    delimiter = _delimiter(lines, order, decimal)
    if delimiter == " ":
        lines = [(i, line.replace("\t", " ").strip().rstrip(";")) for i, line in lines]
    csv.field_size_limit(max(csv.field_size_limit(), 1 << 20))
    cells = (next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)) for _, line in lines)
    rows = [Row(i, [cell.strip() for cell in found]) for (i, _), found in zip(lines, cells, strict=True)]
    for row in rows:  # a delimiter at the end of the line
        while row.cells and not row.cells[-1]:
            row.cells.pop()
    return [row for row in rows if row.cells]


def _delimiter(lines: list[tuple[int, str]], order: int, decimal: str | None) -> str:
    last = [re.sub(r'"[^"]*"', "0", line).strip() for _, line in lines[len(lines) // 2 :][-200:]]
    for mark in ";|\t":
        if 2 * sum(mark in line.rstrip(";") for line in last) > len(last):
            mixed = mark == "\t" and any(re.search(r"\d +[-+.\d]|\t\t", line) for line in last)
            return " " if mixed and not any("\t\t" in line and " " not in line for line in last) else mark
    if decimal == "," or not any("," in line for line in last):
        return " "
    if all(re.fullmatch(r"[-+]?\d+(,\d+)?([eEdD][-+]?\d+)?;?", line) for line in last) and decimal is None:
        if len({line.count(",") for line in last}) > 1 or any(re.search(r",0\d", line) for line in last):
            return " "
        first = lines[0][1]
        if not re.search(r"[A-Za-z\"]\w*\"?,|^,|\.", first) and (order != 2 or len(lines) == 2):
            raise InputError(
                f"line {lines[-1][0]}: {last[-1]!r} could be two integers or one number with a decimal comma; "
                "say which with --decimal . or --decimal , (decimal= in Python)"
            )
    spaced = all(
        " " in line and not re.search(r"\s,|,\s|,[^\s,]*,", line) and is_numeral(line.split()[-1]) for line in last
    )
    return " " if spaced and decimal is None and not any("." in line for line in last) else ","


def _counts(cells: list[str]) -> bool:
    """Whether the cells are 0, 1, 2, … or 1, 2, 3, …, written as integers."""
    return any(cells == [str(i) for i in range(start, start + len(cells))] for start in (0, 1))


def _is_heading(row: Row, width: int, labelled: bool) -> bool:
    """A line with a mistyped number is not one: it must be reported, not skipped."""
    cells = row.cells[1:] if labelled and len(row.cells) == width else row.cells
    numerals = sum(is_numeral(cell) for cell in cells)
    if len(row.cells) != width:
        return (not is_numeral(cells[0]) and numerals < max(width - 1, 1)) or 2 * numerals < len(cells)
    if labelled and _counts(cells) and _INDEX_NAMES.fullmatch(row.cells[0]):
        return True
    if not numerals:
        return width > 1 or not re.match(r"[-+]?\.?\d", cells[0])
    return not is_numeral(cells[0]) and _counts(cells[1:])


def _numbers(rows: list[Row], order: int, decimal: str | None, header: bool | None, index: bool | None) -> np.ndarray:
    later = rows[len(rows) // 2 :]
    if all(not row.cells[0] for row in rows):  # the table begins in a later column
        return _numbers([Row(row.line, row.cells[1:]) for row in rows], order, decimal, header, index)
    width = int(np.median([len(row.cells) for row in later]) + 0.5)
    labelled = width > 1 and not any(is_numeral(row.cells[0]) for row in later)
    first = next((i for i, row in enumerate(rows) if not _is_heading(row, width, labelled)), None)
    if first is None:
        raise InputError(f"line {rows[-1].line}: there is no line of numbers")
    names = rows[first - 1].cells if first else []
    if header and len(names) not in (width, width - 1 or 1):
        names, first = rows[first].cells, first + 1
    elif not first and len(rows[0].cells) == width - 1 and _counts(rows[0].cells) and header is None:
        names, first = rows[0].cells, 1
    rows = rows[first:]
    if not rows:
        raise InputError("below its header, has no numbers")
    for row in rows:
        if len(row.cells) != width:
            raise InputError(f"line {row.line}: it has {len(row.cells)} values, but the other lines have {width}")
        if labelled and _SUMMARY_NAMES.fullmatch(row.cells[0]):
            raise InputError(f"line {row.line}: {row.cells[0]!r} looks like a summary, not a state; remove the line")
    named = width > 1 and len(names) == width and _INDEX_NAMES.fullmatch(names[0]) is not None
    if index is None and (labelled or (named and (not names[0] or all(row.cells[0].isdigit() for row in rows)))):
        index = True
    drop_row, drop_column = _counters(rows, order, False if len(names) >= max(width - 1, 1) else header, index)
    rows = [Row(row.line, row.cells[drop_column:]) for row in rows[drop_row:]]
    mark = decimal or decimal_mark([(row.line, row.cells) for row in rows])
    return np.array([parse_row(row.line, row.cells, mark, int(drop_column), is_stated=bool(decimal)) for row in rows])


def _counters(rows: list[Row], order: int, header: bool | None, index: bool | None) -> tuple[bool, bool]:
    """Whether the first row and the first column only number the others. The model's order decides if it can."""
    height, width = len(rows), len(rows[0].cells)
    readings = []
    for top in (False, True):
        for left in (False, True) if index is None else (index,):
            if top and not (header is None and height > 1 and width - left > 1 and _counts(rows[0].cells[left:])):
                continue
            if (
                left
                and index is None
                and not (width > 1 and height - top > 1 and _counts([r.cells[0] for r in rows[top:]]))
            ):
                continue
            if order in (height - top, width - left):
                readings.append((top, left))
    if len(readings) > 1:
        if len({top for top, _ in readings}) > 1:
            what, flag = "this line counts up, so it could be a header", "header"
        else:
            what, flag = "the first column counts up, so it could be an index", "index"
        raise InputError(
            f"line {rows[0].line}: {what} or a state; say which with --{flag} or --no-{flag} ({flag}= in Python)"
        )
    return readings[0] if readings else (False, bool(index))
