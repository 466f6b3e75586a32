"""Harwell-Boeing and Rutherford-Boeing files. SciPy's reader takes no symmetric ones, and no fields that touch."""

import re
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..errors import InputError
from .entry import Entry, damaged, sparse_size
from .plain import indices, numbers, plain_text

_HEADER = re.compile(
    r".*\n *\d+ +(\d+) +(\d+) +(\d+)(?: +(\d+))? *\n *([rcpiq][suhzr][ae]) +(\d+) +(\d+) +(\d+).*\n(.*)\n",
    re.IGNORECASE,
)
_FORMAT = re.compile(r"\((?:-?\dP,?)?(\d*)(?:[IDFG]|ES?)(\d+)(?:\.\d+)?(?:E\d)?\)", re.IGNORECASE)


def is_harwell_boeing(head: str) -> bool:
    return _HEADER.match(head) is not None


def harwell_entry(path: Path, head: str) -> Entry:
    header = _HEADER.match(head)
    assert header is not None
    shape = int(header[6]), int(header[7])
    return Entry(shape, sparse_size(shape, 2 * int(header[8])), partial(_read, path, header, shape))


def _read(path: Path, header: re.Match[str], shape: tuple[int, int]) -> Any:
    """After the header come the columns' starts, the rows and the values, in fields of fixed widths."""
    kind, stored, formats = header[5].upper(), int(header[8]), _FORMAT.findall(header[9].replace(" ", ""))
    if kind[0] not in "RI" or kind[2] != "A" or len(formats) < 3:
        raise InputError(
            f"{path} is of type {kind} with the formats {header[9].strip()}; morgpu reads real assembled ones"
        )
    text = plain_text(path)
    lines, parts = text.split("\n")[4 + (int(header[4] or 0) > 0) :], []
    if not text.endswith("\n") and len({len(cell.lstrip("-+")) for cell in text[-200:].split()[-2:]}) > 1:
        raise damaged(path, "it ends in the middle of a number")
    sections = zip(("the starts", "the rows", "the values"), (shape[1] + 1, stored, stored), formats, strict=False)
    for (name, count, (_, width)), cards in zip(sections, map(int, header.groups()[:3]), strict=True):
        section, lines = lines[:cards], lines[cards:]
        cells = " ".join(section).split()
        if len(cells) != count:
            fields = (line[i : i + int(width)].strip() for line in section for i in range(0, len(line), int(width)))
            cells = list(filter(None, fields))
        parts.append(numbers(path, name, cells, count))
    starts, rows = indices(path, "a column", parts[0], stored + 1), indices(path, "a row", parts[1], shape[0])
    if starts[0] or starts[-1] != stored or (np.diff(starts) < 0).any():
        raise damaged(path, "its columns do not start in order")
    M = sp.csc_array((parts[2], rows, starts), shape)
    if kind[1] in "UR":
        return M
    if sp.triu(M, k=1).nnz and sp.tril(M, k=-1).nnz:
        raise InputError(f"{path} is declared symmetric, but stores entries in both triangles; declare it as RUA")
    return M + (M - sp.diags_array(M.diagonal())).T * (-1 if kind[1] == "Z" else 1)
