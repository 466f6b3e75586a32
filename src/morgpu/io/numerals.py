"""Numbers as they are written: decimal commas, grouped digits, Fortran exponents."""

import re
from contextlib import suppress

import numpy as np

from ..errors import InputError

_EXPONENT = r"(?:[eEdDqQ](?P<exponent>[-+]?\d+)|(?P<bare>[-+]\d{3}))?"  # Fortran drops the letter beyond 99
_NUMERALS = {
    mark: re.compile(
        rf"(?P<whole>[-+]?(?:\d*|[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+))(?:[{mark}](?P<fraction>\d*))?{_EXPONENT}",
        re.ASCII,
    )
    for mark, group in ((".", ","), (",", "."))
}
_NOT_FINITE = re.compile(r"[-+]?(nan|inf|infinity)|n/?a|null|#[A-Z/0]+[!?]?", re.IGNORECASE)
_GROUPS_ONLY = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


def _value(cell: str, mark: str) -> float | None:
    match = _NUMERALS[mark].fullmatch(cell)
    if not match or not re.search(r"\d", match["whole"] + (match["fraction"] or "")):
        return None
    if match["bare"] and match["fraction"] is None:
        return None
    whole = re.sub(r"[^-+\d]", "", match["whole"])
    return float(f"{whole}.{match['fraction'] or 0}e{match['exponent'] or match['bare'] or 0}")


def is_numeral(cell: str) -> bool:
    """Whether the cell stands for a number, even a missing or infinite one."""
    return bool(_NOT_FINITE.fullmatch(cell)) or any(_value(cell, mark) is not None for mark in ".,")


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
    raise _ambiguous(*commas[0])


def _ambiguous(line: int, cell: str) -> InputError:
    return InputError(
        f"line {line}: {cell!r} could have a decimal mark or grouped thousands; write all numbers one way, "
        "or name the decimal mark with --decimal . or --decimal , (decimal= in Python)"
    )


def parse_row(line: int, cells: list[str], mark: str, skipped: int, *, is_stated: bool) -> np.ndarray:
    """`skipped` columns come before the cells. Unless the mark `is_stated`, a lone other mark is ambiguous."""
    joined = "\n".join(cells)
    if not re.search(r"[^-+\deE\n" + mark + "]", joined, re.ASCII):
        with suppress(ValueError):
            if np.isfinite(values := np.array(joined.replace(",", ".").split("\n"), dtype=float)).all():
                return values
    values = np.empty(len(cells))
    for i, cell in enumerate(cells):
        value = _value(cell, mark)
        if value is None or not np.isfinite(value):
            problem = "is not a finite number" if cell else "is empty"
            if value is None and is_numeral(cell) and not _NOT_FINITE.fullmatch(cell):
                problem = f"does not have the decimal mark {mark!r} of the other numbers"
            raise InputError(f"line {line}, column {skipped + i + 1}: {repr(cell) if cell else 'the cell'} {problem}")
        if not is_stated and mark not in cell and _GROUPS_ONLY.fullmatch(cell):
            raise _ambiguous(line, cell)
        values[i] = value
    return values
