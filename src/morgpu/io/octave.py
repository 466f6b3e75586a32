"""Octave's default text format: for each variable, lines `# name:` and `# type:`, its sizes, and its numbers."""

import math
import re
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..errors import InputError
from .entry import Entry, damaged, dense_size, sparse_size
from .plain import indices, numbers, plain_text

_NUMERIC = re.compile(
    r"(?:(?:float|u?int\d+) )?(?P<sparse>sparse )?(?P<complex>complex )?"
    r"(?:bool|(?:bool )?(?P<shape>scalar|matrix|diagonal matrix))|null_matrix"
)


@dataclass(frozen=True)
class _Record:
    """A variable, or a member of one. `fields` holds its lines `# key: value`, and `body` the others."""

    name: str
    kind: str
    fields: dict[str, str]
    shape: tuple[int, ...]
    body: str


def is_octave(head: str) -> bool:
    return re.search(r"^[#%] name: .*\n[#%] type: ", head, re.MULTILINE) is not None


def octave_entries(path: Path) -> dict[str, Entry]:
    text = plain_text(path)
    if not text.endswith("\n"):
        raise damaged(path, "it ends in the middle of a line")
    found: dict[str, Entry] = {}
    parents: list[str | None] = []  # one for each member that is still to come; None inside cells and objects
    for part in re.split(r"^[#%] name: (?=.*\n[#%] type: )", text, flags=re.MULTILINE)[1:]:
        record = _parse(part)
        parent = parents.pop() if parents else ""
        name = f"{parent}{record.name}"
        numeric = _NUMERIC.fullmatch(record.kind)
        if numeric:
            if parent is not None:
                found[name] = _entry(path, name, record, numeric)
        elif "string" not in record.kind:
            members = _member_count(record)
            if members > len(text):
                raise damaged(path, f"{name} declares {members:,} members")
            is_listed = record.kind == "scalar struct" and parent is not None
            prefix = f"{name}/" if is_listed else None
            parents += [prefix] * members
    if parents:
        raise damaged(path, "it ends inside a struct or a cell")
    return found


def _parse(text: str) -> _Record:
    name, _, rest = text.partition("\n")
    fields = {key: value.strip() for key, value in re.findall(r"^[#%] (\w+): (.*)", rest, re.MULTILINE)}
    kind = fields["type"].removeprefix("global ")
    body = re.sub(r"(?m)^[#%].*", "", rest)
    shape: tuple[int, ...] = (int(fields.get("rows", 1)), int(fields.get("columns", 1)))
    is_array = kind == "cell" or _NUMERIC.fullmatch(kind) is not None
    if is_array and "ndims" in fields:
        sizes, _, body = body.lstrip().partition("\n")
        shape = tuple(map(int, sizes.split()))
    return _Record(name=name.strip(), kind=kind, fields=fields, shape=shape, body=body)


def _member_count(record: _Record) -> int:
    if record.kind == "cell":
        return math.prod(record.shape)
    return int(record.fields.get("length", 0))


def _entry(path: Path, name: str, record: _Record, numeric: re.Match[str]) -> Entry:
    if numeric["sparse"] or "diagonal" in record.kind:
        size = sparse_size(record.shape, 0)
    else:
        size = dense_size(record.shape)
    return Entry(record.shape, size, partial(_read, path, name, record, numeric))


def _read(path: Path, name: str, record: _Record, numeric: re.Match[str]) -> Any:
    if numeric["complex"]:
        raise InputError(f"{path}: {name} is complex, but only real data are supported")
    shape = record.shape
    cells = ["nan" if cell == "NA" else cell for cell in record.body.split()]
    if numeric["sparse"]:
        triples = numbers(path, name, cells, 3 * int(record.fields["nnz"])).reshape(-1, 3)
        rows = indices(path, name, triples[:, 0], shape[0])
        columns = indices(path, name, triples[:, 1], shape[1])
        return sp.coo_array((triples[:, 2], (rows, columns)), shape)
    if numeric["shape"] == "diagonal matrix":
        return sp.diags_array(numbers(path, name, cells, min(shape)), shape=shape)
    values = numbers(path, name, cells, math.prod(shape))
    by_columns = "ndims" in record.fields
    return np.reshape(values, shape, order="F" if by_columns else "C")
