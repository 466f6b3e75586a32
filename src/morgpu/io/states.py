"""Initial states from files."""

from pathlib import Path
from typing import Any, NamedTuple

from .. import checks
from .._files import PathLike
from ..errors import InputError
from .containers import entries, kind_of
from .entry import Entry, fetch, listing
from .sets import file_entry, has_header
from .text import read_table
from .workbook import sheet_cells

LAYOUTS = ("columns", "rows")


def load_states(
    path: PathLike,
    order: int,
    *,
    layout: str | None = None,
    variable: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    index: bool | None = None,
) -> Any:
    """States of length `order` from .npy, .npz, .mat, HDF5, Zarr, .xlsx or text, with one state a column.

    A .npy file is memory-mapped, and HDF5 and Zarr are read in slices as they are used. The shape
    says whether the file holds a state in each of its "columns" or "rows"; a square file needs
    `layout`. `variable` picks among several arrays or sheets. `decimal` ("." or ","), `header` and `index`
    settle what a text file leaves ambiguous.
    """
    states = open_states(Path(path), order, layout, variable, decimal=decimal, header=header, index=index).values
    return states[:, :] if getattr(states, "kind", None) == "npy" else states


class States(NamedTuple):
    values: Any
    labels: list[str] | None  # one for each state


def open_states(path: Path, order: int, layout: str | None, variable: str | None, **text: Any) -> States:
    """As `load_states`, but a .npy file too stays a reference that other processes can open."""
    order = checks.count("order", order)
    if layout not in (None, *LAYOUTS):
        raise InputError(f'layout must be "columns" or "rows", not {layout!r}')
    kind, rows, columns = kind_of(path), None, None
    states: Any
    if kind == "xlsx":
        states, rows, columns = read_table(path, order, sheet_cells(path, variable), **text)
    elif kind is None and not has_header(path):
        states, rows, columns = read_table(path, order, **text)
    else:
        name, entry = _choose(path, {"": file_entry(path)} if kind is None else entries(path, kind), order, variable)
        if entry.on_disk is not None and len(entry.shape) == 2:
            states = entry.on_disk
            checks.check_real(f"the array in {path}", states.dtype)
        else:
            states = checks.real_array(f"the array in {path}", fetch(path, name, entry))
    states = states[:, None] if states.ndim == 1 else states
    return (
        States(states, columns) if _is_by_columns(path, tuple(states.shape), order, layout) else States(states.T, rows)
    )


def _choose(path: Path, found: dict[str, Entry], order: int, variable: str | None) -> tuple[str, Entry]:
    if variable is not None:
        names = [name for name in (variable.strip("/"), variable.replace(".", "/")) if name in found]
        if not names:
            raise InputError(f"{path} has no array {variable!r}; it holds {listing(found)}")
    elif len(found) == 1:
        names = list(found)
    else:
        names = [name for name, entry in found.items() if order in entry.shape and len(entry.shape) <= 2]
        if len(names) != 1:
            problem = "several arrays that could be states" if names else f"no array of states of length {order}"
            advice = f"; pick one with variable= or {path.name}:NAME" if names else ""
            raise InputError(f"{path} has {problem} ({listing(found)}){advice}")
    return names[0], found[names[0]]


def _is_by_columns(path: Path, shape: tuple[int, ...], order: int, layout: str | None) -> bool:
    if len(shape) != 2 or order not in shape:
        raise InputError(
            f"{path} has shape {shape}, but the model has {order} states, so it must be ({order}, k) or (k, {order})"
        )
    if shape[0] != shape[1] or order == 1:
        return shape[0] == order
    if layout is None:
        raise InputError(
            f"{path} is square, {shape}, so its states could be its columns or its rows; "
            "say which with --layout columns or --layout rows (layout= in Python)"
        )
    return layout == "columns"
