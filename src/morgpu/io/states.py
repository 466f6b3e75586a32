"""Initial states from files."""

from pathlib import Path
from typing import Any

from .. import checks
from .._files import PathLike
from ..errors import InputError
from .containers import Entry, entries, fetch, kind_of
from .text import read_table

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
    """States of length `order` from .npy, .npz, .mat, HDF5, Zarr or text, with one state a column.

    A .npy file is memory-mapped, and HDF5 and Zarr are read in slices as they are used. The shape
    says whether the file holds a state in each of its "columns" or "rows"; a square file needs
    `layout`. `variable` picks among several arrays. `decimal` ("." or ","), `header` and `index`
    settle what a text file leaves ambiguous.
    """
    states = open_states(Path(path), order, layout, variable, decimal=decimal, header=header, index=index)
    return states[:, :] if getattr(states, "kind", None) == "npy" else states


def open_states(path: Path, order: int, layout: str | None, variable: str | None, **text: Any) -> Any:
    """As `load_states`, but a .npy file too stays a reference that other processes can open."""
    order = checks.count("order", order)
    if layout not in (None, *LAYOUTS):
        raise InputError(f'layout must be "columns" or "rows", not {layout!r}')
    kind = kind_of(path)
    states: Any
    if kind is None:
        states = read_table(path, order, **text)
    else:
        name, entry = _choose(path, entries(path, kind), order, variable)
        if entry.on_disk is not None and len(entry.shape) == 2:
            states = entry.on_disk
            checks.check_real(f"the array in {path}", states.dtype)
        else:
            states = checks.real_array(f"the array in {path}", fetch(path, name, entry))
    return _oriented(path, states[:, None] if states.ndim == 1 else states, order, layout)


def _choose(path: Path, found: dict[str, Entry], order: int, variable: str | None) -> tuple[str, Entry]:
    listing = ", ".join(f"{name} {entry.shape}" for name, entry in list(found.items())[:12]) or "no numeric arrays"
    if variable is not None:
        names = [name for name in (variable.strip("/"), variable.replace(".", "/")) if name in found]
        if not names:
            raise InputError(f"{path} has no array {variable!r}; it holds {listing}")
    elif len(found) == 1:
        names = list(found)
    else:
        names = [name for name, entry in found.items() if order in entry.shape and len(entry.shape) <= 2]
        if len(names) != 1:
            problem = "several arrays that could be states" if names else f"no array of states of length {order}"
            advice = f"; pick one with variable= or {path.name}:NAME" if names else ""
            raise InputError(f"{path} has {problem} ({listing}){advice}")
    return names[0], found[names[0]]


def _oriented(path: Path, states: Any, order: int, layout: str | None) -> Any:
    shape = tuple(states.shape)
    if len(shape) != 2 or order not in shape:
        raise InputError(
            f"{path} has shape {shape}, but the model has {order} states, so it must be ({order}, k) or (k, {order})"
        )
    if shape[0] != shape[1] or order == 1:
        return states if shape[0] == order else states.T
    if layout is None:
        raise InputError(
            f"{path} is square, {shape}, so its states could be its columns or its rows; "
            "say which with --layout columns or --layout rows (layout= in Python)"
        )
    return states if layout == "columns" else states.T
