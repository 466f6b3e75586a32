"""Tables of numbers as spreadsheets and people save them. What is ambiguous is an error, never a guess."""

import csv
import re
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._files import reading
from ..errors import InputError
from .numerals import decimal_mark, is_numeral, parse_row
from .plain import plain_text
from .workbook import Cells

_INDEX_NAMES = re.compile(r"|#|i|id|idx|index|n|no\.?|nr\.?|row|sample|state|dof|node|unnamed: 0", re.IGNORECASE)
_SUMMARY_NAMES = re.compile(r"(grand |sub)?(total|sum|mean|average)s?:?", re.IGNORECASE)
_PLAIN = str.maketrans({"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "\u200b": None, "\ufeff": None, "\x1a": None})


@dataclass
class Row:
    line: int
    cells: list[str]
    notes: tuple[str, ...] = ()  # the cells of its further text columns


class Table(NamedTuple):
    """Numbers, and the labels of their rows and of their columns, where those say more than a count."""

    values: np.ndarray
    rows: list[str] | None
    columns: list[str] | None


def read_table(
    path: Path,
    order: int,
    cells: Cells | None = None,
    *,
    decimal: str | None = None,
    header: bool | None = None,
    index: bool | None = None,
) -> Table:
    """The numbers of a text file, or of the `cells` of a sheet, one of whose sides should have length `order`."""
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal must be "." or ",", not {decimal!r}')
    text = "" if cells else plain_text(path).translate(_PLAIN).rstrip("\0")
    if "\0" in text:
        raise InputError(f"{path} is in no format that morgpu reads: .npy, .npz, .mat, HDF5, Zarr, .xlsx or text")
    with reading(path, "a table"):
        try:
            rows = _trimmed([Row(*row) for row in cells]) if cells else _split(text, order, decimal)
            return _numbers(_without_text_columns(rows, order), order, "." if cells else decimal, header, index)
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
    return _trimmed(rows)


def _trimmed(rows: list[Row]) -> list[Row]:
    for row in rows:  # a delimiter at the end of the line
        while row.cells and not row.cells[-1]:
            row.cells.pop()
    return [row for row in rows if row.cells]


def _without_text_columns(rows: list[Row], order: int) -> list[Row]:
    """Set aside the columns after the first that hold only text. Numbers with a unit, say, are no such text."""
    later = rows[len(rows) // 2 :]
    width = max(len(row.cells) for row in later)
    columns = [[row.cells[j] for row in later if j < len(row.cells) and row.cells[j]] for j in range(width)]
    has_numbers = [any(map(is_numeral, cells)) for cells in columns]
    text = [j for j in range(1, width) if columns[j] and not has_numbers[j]]
    if sum(has_numbers) - order not in (0, 1) or len(rows) - order in (0, 1):  # the columns may be the states
        text = [j for j in text if not any(re.match(r"[-+(]?[.,]?\d", cell) for cell in columns[j])]
    if not text or not any(has_numbers):
        return rows

    def parted(row: Row) -> Row:
        cells = [cell for j, cell in enumerate(row.cells) if j not in text]
        return Row(row.line, cells, tuple(row.cells[j] for j in text if j < len(row.cells) and row.cells[j]))

    return _trimmed([parted(row) for row in rows])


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


def _numbers(rows: list[Row], order: int, decimal: str | None, header: bool | None, index: bool | None) -> Table:
    later = rows[len(rows) // 2 :]
    if all(not row.cells[0] for row in rows):  # the table begins in a later column
        return _numbers([Row(row.line, row.cells[1:], row.notes) for row in rows], order, decimal, header, index)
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
        for label in filter(_SUMMARY_NAMES.fullmatch, (*row.cells[:labelled], *row.notes)):
            raise InputError(f"line {row.line}: {label!r} looks like a summary, not a state; remove the line")
    named = width > 1 and len(names) == width and _INDEX_NAMES.fullmatch(names[0]) is not None
    if index is None and (labelled or (named and (not names[0] or all(row.cells[0].isdigit() for row in rows)))):
        index = True
    drop_row, drop_column = _counters(rows, order, False if len(names) >= max(width - 1, 1) else header, index)
    rows = rows[drop_row:]
    mark = decimal or decimal_mark([(row.line, row.cells[drop_column:]) for row in rows])
    values = [parse_row(r.line, r.cells[drop_column:], mark, int(drop_column), is_stated=bool(decimal)) for r in rows]
    has_own = drop_column and not _counts([row.cells[0] for row in rows])
    labels = [" ".join(filter(None, (*row.cells[:has_own], *row.notes))) for row in rows]
    names = names[drop_column - width :] if len(names) in (width, width - drop_column) else []
    return Table(np.array(values), labels if any(labels) else None, names if names and not _counts(names) else None)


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
