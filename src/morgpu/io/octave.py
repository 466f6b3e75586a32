"""Octave's default text format: for each variable, lines `# name:` and `# type:`, its sizes, and its numbers."""

import math
import re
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


def octave_entries(path: Path) -> dict[str, Entry]:
    text = plain_text(path)
    if not text.endswith("\n"):
        raise damaged(path, "it ends in the middle of a line")
    found: dict[str, Entry] = {}
    parents: list[str | None] = []  # one for each member that is still to come; None inside cells and objects
    for record in re.split(r"^[#%] name: (?=.*\n[#%] type: )", text, flags=re.MULTILINE)[1:]:
        name, _, rest = record.partition("\n")
        fields = {key: value.strip() for key, value in re.findall(r"^[#%] (\w+): (.*)", rest, re.MULTILINE)}
        kind, body = fields["type"].removeprefix("global "), re.sub(r"(?m)^[#%].*", "", rest)
        parent = parents.pop() if parents else ""
        name, is_numeric = f"{parent}{name.strip()}", _NUMERIC.fullmatch(kind)
        shape: tuple[int, ...] = (int(fields.get("rows", 1)), int(fields.get("columns", 1)))
        if "ndims" in fields and (is_numeric or kind == "cell"):
            sizes, _, body = body.lstrip().partition("\n")
            shape = tuple(map(int, sizes.split()))
        if is_numeric and parent is not None:
            size = sparse_size(shape, 0) if is_numeric["sparse"] or "diagonal" in kind else dense_size(shape)
            found[name] = Entry(shape, size, partial(_read, path, name, is_numeric, fields, shape, body))
        elif not is_numeric and "string" not in kind:
            members = math.prod(shape) if kind == "cell" else int(fields.get("length", 0))
            if members > len(text):
                raise damaged(path, f"{name} declares {members:,} members")
            parents += [f"{name}/" if kind == "scalar struct" and parent is not None else None] * members
    if parents:
        raise damaged(path, "it ends inside a struct or a cell")
    return found


def _read(path: Path, name: str, kind: re.Match[str], fields: dict[str, str], shape: tuple[int, ...], body: str) -> Any:
    if kind["complex"]:
        raise InputError(f"{path}: {name} is complex, but only real data are supported")
    cells = ["nan" if cell == "NA" else cell for cell in body.split()]
    if kind["sparse"]:
        rows, columns, values = numbers(path, name, cells, 3 * int(fields["nnz"])).reshape(-1, 3).T
        return sp.coo_array(
            (values, (indices(path, name, rows, shape[0]), indices(path, name, columns, shape[1]))), shape
        )
    if kind["shape"] == "diagonal matrix":
        return sp.diags_array(numbers(path, name, cells, min(shape)), shape=shape)
    return np.reshape(numbers(path, name, cells, math.prod(shape)), shape, order="F" if "ndims" in fields else "C")
