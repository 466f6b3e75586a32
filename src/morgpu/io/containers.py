"""Files that hold named arrays. Each format lists its entries without reading them."""

import math
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from .. import checks
from .._extras import require
from .._files import reading
from ..backend.memory import readable_size, require_memory
from ..errors import InputError
from .disk import DiskArray

_HDF5 = b"\x89HDF\r\n\x1a\n"
KINDS = {
    "npy": "a .npy file",
    "npz": "a .npz file",
    "mat": "a MATLAB file",
    "hdf5": "an HDF5 file",
    "zarr": "a Zarr store",
}
_ENDINGS = {".npy": "npy", ".npz": "npz", ".mat": "mat", ".h5": "hdf5", ".hdf5": "hdf5", ".zarr": "zarr"}


@dataclass(frozen=True)
class Entry:
    """An array in a file. `size` is what `read` needs in bytes; `on_disk` is a view that reads slices."""

    shape: tuple[int, ...]
    size: float
    read: Callable[[], Any]
    on_disk: DiskArray | None = None


def kind_of(path: Path) -> str | None:
    """The format by the file's first bytes, else by its ending; None for anything else, such as text."""
    if path.is_dir():
        return "zarr" if any((path / name).exists() for name in ("zarr.json", ".zarray", ".zgroup")) else None
    with reading(path, "a file"), open(path, "rb") as stream:
        head = stream.read(520)
    if _HDF5 in (head[:8], head[512:]):
        return "hdf5"
    if head.startswith(b"MATLAB") and head[126:128] in (b"IM", b"MI"):
        return "mat"
    for magic, kind in ((b"\x93NUMPY", "npy"), (b"PK\x03\x04", "npz")):
        if head.startswith(magic):
            return kind
    return _ENDINGS.get(path.suffix.lower())


def entries(path: Path, kind: str) -> dict[str, Entry]:
    """The numeric arrays by name; the fields of a struct or group are named `struct/field`."""
    with reading(path, KINDS[kind]):
        return {"npy": _npy, "npz": _npz, "mat": _mat, "hdf5": _hdf5, "zarr": _zarr}[kind](path)


def fetch(path: Path, name: str, entry: Entry) -> Any:
    """Read an entry whole, unless its declared size does not fit in memory."""
    shape = " × ".join(f"{n:,}" for n in entry.shape)
    advice = "store large matrices as sparse ones, and many states as .npy, HDF5 or Zarr"
    require_memory(entry.size, f"{name or 'the array'} ({shape}) in {path}", advice)
    with reading(path, "readable"):
        return entry.read()


def dense_size(shape: tuple[int, ...]) -> float:
    return 8.0 * math.prod(shape)


def sparse_size(shape: tuple[int, ...], stored: int) -> float:
    return 32.0 * stored + 16.0 * sum(shape)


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
        return _checked((sp.csc_array if by_column else sp.csr_array)(parts, shape=found[prefix[:-1]].shape))

    with zipfile.ZipFile(path) as archive:
        headers = {n[:-4]: _npy_header(archive.open(n)) for n in archive.namelist() if n.endswith(".npy")}
        if "[Content_Types].xml" in archive.namelist() or "mimetype" in archive.namelist():
            raise InputError(f"{path} is a spreadsheet workbook; save the sheet as CSV")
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


def _checked(M: Any) -> Any:
    """SciPy trusts the indices of a sparse matrix, and a damaged file would crash it."""
    if sp.issparse(M) and M.format in ("csc", "csr"):
        M.check_format(full_check=True)
    return M


def _mat(path: Path) -> dict[str, Entry]:
    def read(name: str) -> Any:
        return _checked(scipy.io.loadmat(str(path), variable_names=[name], appendmat=False)[name])

    found = {}
    for name, shape, kind in scipy.io.whosmat(str(path), appendmat=False):
        if kind == "struct" and math.prod(shape) == 1:
            struct = read(name)
            for field in struct.dtype.names or ():
                value = struct[field].item()
                if getattr(value, "dtype", np.dtype(object)).kind in "biufc":
                    found[f"{name}/{field}"] = Entry(value.shape, 0, partial(_checked, value))
        elif kind not in ("char", "cell", "struct", "object", "opaque", "function", "unknown"):
            size = sparse_size(shape, 0) if kind == "sparse" else dense_size(shape)
            found[name] = Entry(shape, size, partial(read, name))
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
            return _checked(sp.csc_array((data, rows.astype(np.int64), starts), shape=shape))

    def visit(name: str, node: Any) -> None:
        matlab = node.attrs.get("MATLAB_class")
        if name.startswith("#") or name.rpartition("/")[0] in found or matlab in (b"char", b"cell", "char", "cell"):
            return
        if "MATLAB_sparse" in node.attrs:
            shape = (int(np.ravel(node.attrs["MATLAB_sparse"])[0]), node["jc"].size - 1)
            stored = node["data"].size if "data" in node else 0
            found[name] = Entry(shape, sparse_size(shape, stored), partial(read_sparse, name, shape))
        elif np.any(node.attrs.get("MATLAB_empty", 0)):
            found[name] = Entry((0, 0), 0, partial(np.zeros, (0, 0)))
        elif isinstance(node, h5py.Dataset) and node.shape is not None and node.dtype.kind in "biufcV":
            array = DiskArray(path, "hdf5", name)
            found[name] = _view(array.T if matlab is not None or from_matlab else array)

    with open(path, "rb") as stream:
        from_matlab = stream.read(6) == b"MATLAB"  # it stores matrices by columns
    with h5py.File(path, "r") as file:
        file.visititems(visit)
    return found


def _zarr(path: Path) -> dict[str, Entry]:
    zarr = require("zarr", "files", f"reading {path}")
    root = zarr.open(str(path), mode="r")
    members = [("", root)] if isinstance(root, zarr.Array) else root.members(max_depth=None)
    return {name: _view(DiskArray(path, "zarr", name)) for name, node in members if isinstance(node, zarr.Array)}
