"""Numbers as they are written: decimal commas, grouped digits, Fortran exponents."""

import re

import numpy as np

from ..errors import InputError

_EXPONENT = r"(?:[eEdDqQ](?P<exponent>[-+]?\d+)|(?P<bare>[-+]\d{3}))?"  # Fortran drops the letter beyond 99


def _numeral_pattern(mark: str, separator: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{separator} '’]\d{{3}})+"
    whole = rf"(?P<whole>[-+]?(?:\d*|{grouped}))"
    fraction = rf"(?:[{mark}](?P<fraction>\d*))?"
    return re.compile(whole + fraction + _EXPONENT, re.ASCII)


_NUMERALS = {".": _numeral_pattern(".", separator=","), ",": _numeral_pattern(",", separator=".")}
_NOT_FINITE = re.compile(r"[-+]?(nan|inf|infinity)|n/?a|null|#[A-Z/0]+[!?]?", re.IGNORECASE)
_GROUPS_ONLY = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


def _value(cell: str, mark: str) -> float | None:
    """None if the cell is no number with this decimal mark."""
    match = _NUMERALS[mark].fullmatch(cell)
    if not match:
        return None
    fraction = match["fraction"] or ""
    if not re.search(r"\d", match["whole"] + fraction):
        return None
    if match["bare"] and match["fraction"] is None:  # 12-345 is not how Fortran writes a number
        return None
    whole = re.sub(r"[^-+\d]", "", match["whole"])
    exponent = match["exponent"] or match["bare"]
    return float(f"{whole}.{fraction or 0}e{exponent or 0}")


def is_numeral(cell: str) -> bool:
    """Whether the cell stands for a number, even a missing or infinite one."""
    if _NOT_FINITE.fullmatch(cell):
        return True
    return any(_value(cell, mark) is not None for mark in ".,")


def decimal_mark(rows: list[tuple[int, list[str]]]) -> str:
    """The mark of the first cell that can be read in only one way. 1,234 alone could be either."""
    commas = [(line, cell) for line, cells in rows for cell in cells if "," in cell]
    if not commas:
        return "."
    for _, cells in rows:
        for cell in cells:
            marks = [mark for mark in ".," if _value(cell, mark) is not None]
            if len(marks) == 1:
                return marks[0]
    first_line, first_cell = commas[0]
    raise _ambiguous(first_line, first_cell)


def _ambiguous(line: int, cell: str) -> InputError:
    return InputError(
        f"line {line}: {cell!r} could have a decimal mark or grouped thousands; write all numbers one way, "
        "or name the decimal mark with --decimal . or --decimal , (decimal= in Python)"
    )


def parse_row(line: int, cells: list[str], mark: str, skipped: int, *, is_stated: bool) -> np.ndarray:
    """`skipped` columns come before the cells. Unless the mark `is_stated`, a lone other mark is ambiguous."""
    values = _plain_values(cells, mark)
    if values is not None:
        return values
    values = np.empty(len(cells))
    for i, cell in enumerate(cells):
        value = _value(cell, mark)
        if value is None or not np.isfinite(value):
            raise InputError(f"line {line}, column {skipped + i + 1}: {_problem(cell, mark)}")
        may_have_the_other_mark = not is_stated and mark not in cell
        if may_have_the_other_mark and _GROUPS_ONLY.fullmatch(cell):
            raise _ambiguous(line, cell)
        values[i] = value
    return values


def _plain_values(cells: list[str], mark: str) -> np.ndarray | None:
    """The quick way, for a row of finite numbers that NumPy can convert at once. None for any other."""
    joined = "\n".join(cells)
    if re.search(rf"[^-+\deE\n{mark}]", joined, re.ASCII):
        return None
    try:
        values = np.array(joined.replace(",", ".").split("\n"), dtype=float)
    except ValueError:
        return None
    return values if np.isfinite(values).all() else None


def _problem(cell: str, mark: str) -> str:
    """Why the cell gives no finite number."""
    if not cell:
        return "the cell is empty"
    is_in_digits = is_numeral(cell) and not _NOT_FINITE.fullmatch(cell)
    if is_in_digits and _value(cell, mark) is None:
        return f"{cell!r} does not have the decimal mark {mark!r} of the other numbers"
    return f"{cell!r} is not a finite number"
