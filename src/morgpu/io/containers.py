"""Files that hold named arrays. Each format lists its entries without reading them."""

import math
import re
import zipfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from .. import checks
from .._extras import require
from .._files import reading
from ..backend.memory import readable_size
from ..errors import InputError
from .disk import DiskArray
from .entry import Entry, checked, dense_size, sparse_size
from .matlab import mat_entries
from .octave import octave_entries
from .openfast import openfast_entries
from .plain import plain_text
from .workbook import is_workbook

_HDF5 = b"\x89HDF\r\n\x1a\n"
KINDS = {
    "npy": "a .npy file",
    "npz": "a .npz file",
    "mat": "a MATLAB file",
    "hdf5": "an HDF5 file",
    "zarr": "a Zarr store",
    "octave": "a text file of Octave",
    "lin": "a linearisation file of OpenFAST",
}
_ENDINGS = {
    ".npy": "npy",
    ".npz": "npz",
    ".mat": "mat",
    ".h5": "hdf5",
    ".hdf5": "hdf5",
    ".zarr": "zarr",
    ".jld2": "hdf5",
}


def kind_of(path: Path) -> str | None:
    """The format by the file's first bytes, else by its ending; None for anything else, such as a table."""
    if path.is_dir():
        return "zarr" if any((path / name).exists() for name in ("zarr.json", ".zarray", ".zgroup")) else None
    with reading(path, "a file"), open(path, "rb") as stream:
        head = stream.read(4096)
    if _HDF5 in (head[:8], head[512:520]):
        return "hdf5"
    if head.startswith(b"MATLAB") and head[126:128] in (b"IM", b"MI"):
        return "mat"
    if head.startswith(b"PK\x03\x04"):
        return "xlsx" if is_workbook(path) else "npz"
    if head.startswith(b"\x93NUMPY"):
        return "npy"
    if head.startswith(b"Octave-1-"):
        raise InputError(f"{path} is in Octave's own binary format, which morgpu does not read; save it with -v7")
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or encrypted workbook; save it as .xlsx or CSV")
    text = plain_text(path, 4096)
    if re.search(r"^[#%] name: .*\n[#%] type: ", text, re.MULTILINE):
        return "octave"
    if "Linearized model" in text or path.suffix.lower() == ".lin":
        return "lin"
    is_table = re.fullmatch(r"[-+.\deE\s]*\d[-+.\deE\s]*", text)  # as from MATLAB's save -ascii
    return None if is_table else _ENDINGS.get(path.suffix.lower())


def entries(path: Path, kind: str) -> dict[str, Entry]:
    """The numeric arrays by name; the fields of a struct or group are named `struct/field`."""
    readers = {"npy": _npy, "npz": _npz, "mat": mat_entries, "hdf5": _hdf5, "zarr": _zarr}
    with reading(path, KINDS[kind]):
        return (readers | {"octave": octave_entries, "lin": openfast_entries})[kind](path)


def _view(array: DiskArray) -> Entry:
    return Entry(array.shape, dense_size(array.shape), array.__array__, array)


def _npy_header(stream: Any) -> tuple[tuple[int, ...], np.dtype]:
    first = np.lib.format.read_magic(stream) == (1, 0)
    shape, _, dtype = (np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0)(stream)
    return shape, dtype


def _npy(path: Path) -> dict[str, Entry]:
    with open(path, "rb") as stream:
        shape, dtype = _npy_header(stream)
        declared, stored = math.prod(shape) * dtype.itemsize, path.stat().st_size - stream.tell()
    if dtype.hasobject:
        raise _pickled(path)
    if declared > stored:
        raise InputError(
            f"{path} is damaged: its shape {shape} needs {readable_size(declared)}, "
            f"but it holds {readable_size(stored)}"
        )
    return {"": _view(DiskArray(path, "npy", ""))}


def _pickled(what: object) -> InputError:
    return InputError(f"{what} holds pickled objects, which are never loaded; save plain numeric arrays")


def _npz(path: Path) -> dict[str, Entry]:
    def read(name: str) -> np.ndarray:
        if headers[name][1].hasobject:
            raise _pickled(f"{name} in {path}")
        with np.load(path, allow_pickle=False) as archive:
            return np.asarray(archive[name])

    def read_sparse(prefix: str) -> Any:
        by_column = f"{prefix}format" in headers and "csc" in str(read(f"{prefix}format"))
        parts = tuple(read(prefix + part) for part in ("data", "indices", "indptr"))
        return checked((sp.csc_array if by_column else sp.csr_array)(parts, shape=found[prefix[:-1]].shape))

    with zipfile.ZipFile(path) as archive:
        headers = {n[:-4]: _npy_header(archive.open(n)) for n in archive.namelist() if n.endswith(".npy")}
        if "[Content_Types].xml" in archive.namelist() or "mimetype" in archive.namelist():
            raise InputError(f"{path} is an office document but no .xlsx workbook; save the sheet as .xlsx or CSV")
    found = {
        n: Entry(shape, dense_size(shape), partial(read, n))
        for n, (shape, dtype) in headers.items()
        if dtype.kind not in "SU"
    }
    for prefix in [name.removesuffix("indptr") for name in headers if name.endswith("indptr")]:
        shape, stored = tuple(int(n) for n in read(f"{prefix}shape")), headers[f"{prefix}data"][0][0]
        for part in ("data", "indices", "indptr", "shape"):
            del found[prefix + part]
        found[prefix[:-1]] = Entry(shape, sparse_size(shape, stored), partial(read_sparse, prefix))
    return found


def _hdf5(path: Path) -> dict[str, Entry]:
    h5py = require("h5py", "files", f"reading {path} (HDF5, or MATLAB v7.3)")
    found: dict[str, Entry] = {}

    def read_sparse(name: str, shape: tuple[int, int]) -> Any:
        with h5py.File(path, "r") as file:
            group = file[name]
            if "data" not in group:  # all zero
                return sp.csc_array(shape)
            checks.check_real(name, group["data"].dtype)
            starts = np.ravel(group["jc"]).astype(np.int64)
            data, rows = (np.ravel(group[part])[: starts[-1]] for part in ("data", "ir"))
            return checked(sp.csc_array((data, rows.astype(np.int64), starts), shape=shape))

    def read_julia(name: str, shape: tuple[int, int]) -> Any:
        with h5py.File(path, "r") as file:
            data, rows, starts = (file[reference][()] for reference in _julia_fields(file[name])[:1:-1])
            return checked(sp.csc_array((data, rows - 1, starts - 1), shape=shape))

    def visit(name: str, node: Any) -> None:
        matlab = node.attrs.get("MATLAB_class")
        if (
            name.startswith(("#", "_types", "_refs", "_creator"))
            or name.rpartition("/")[0] in found
            or matlab in (b"char", b"cell", "char", "cell")
        ):
            return
        if "MATLAB_sparse" in node.attrs:
            shape = (int(np.ravel(node.attrs["MATLAB_sparse"])[0]), node["jc"].size - 1)
            stored = node["data"].size if "data" in node else 0
            found[name] = Entry(shape, sparse_size(shape, stored), partial(read_sparse, name, shape))
        elif np.any(node.attrs.get("MATLAB_empty", 0)):
            found[name] = Entry((0, 0), 0, partial(np.zeros, (0, 0)))
        elif isinstance(node, h5py.Dataset) and (fields := _julia_fields(node)):
            shape = (int(fields[0]), int(fields[1]))
            found[name] = Entry(shape, sparse_size(shape, node.file[fields[4]].size), partial(read_julia, name, shape))
        elif isinstance(node, h5py.Dataset) and node.shape is not None and node.dtype.kind in "biufcV":
            array = DiskArray(path, "hdf5", name)
            found[name] = _view(array.T if matlab is not None or by_columns else array)

    with open(path, "rb") as stream:
        by_columns = stream.read(16).startswith((b"MATLAB", b"HDF5-based Julia", b"Julia data file"))
    with h5py.File(path, "r") as file:
        file.visititems(visit)
    return found


def _julia_fields(node: Any) -> tuple[Any, ...]:
    """Those of a SparseMatrixCSC: its two sizes, and references to its arrays, which count from 1."""
    names = tuple(name.rstrip("_") for name in node.dtype.names or ())
    return tuple(node[()]) if node.shape == () and names == ("m", "n", "colptr", "rowval", "nzval") else ()


def _zarr(path: Path) -> dict[str, Entry]:
    zarr = require("zarr", "files", f"reading {path}")
    root = zarr.open(str(path), mode="r")
    members = [("", root)] if isinstance(root, zarr.Array) else root.members(max_depth=None)
    return {name: _view(DiskArray(path, "zarr", name)) for name, node in members if isinstance(node, zarr.Array)}
