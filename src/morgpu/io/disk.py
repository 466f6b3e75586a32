"""An array that stays in its file."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from .._extras import require
from .._files import reading


class DiskArray:
    """Reads the slices that are asked of it. It holds only a path, so the workers of a cluster read for themselves."""

    def __init__(self, path: Path, kind: str, name: str) -> None:
        self.path = path.resolve()
        self.kind = kind
        self._name = name
        self._transposed = False
        with self._opened() as array:
            self.shape: tuple[int, ...] = tuple(array.shape)
            self.dtype = np.dtype(array.dtype)
            self.chunks = getattr(array, "chunks", None)

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        with reading(self.path, "readable"):
            if self.kind == "npy":
                yield np.load(self.path, mmap_mode="r", allow_pickle=False)
            elif self.kind == "zarr":
                zarr = require("zarr", "files", "reading Zarr")
                yield zarr.open_array(str(self.path), path=self._name, mode="r")
            else:
                h5py = require("h5py", "files", "reading HDF5")
                with h5py.File(self.path, "r") as file:
                    yield file[self._name]

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def T(self) -> "DiskArray":
        flipped = copy.copy(self)
        flipped.shape = self.shape[::-1]
        flipped._transposed = not self._transposed
        if self.chunks:
            flipped.chunks = self.chunks[::-1]
        return flipped

    def __getitem__(self, key: Any) -> np.ndarray:
        if not isinstance(key, tuple):
            key = (key,)
        key += (slice(None),) * (self.ndim - len(key))
        with self._opened() as array:
            if self._transposed:
                return np.asarray(array[key[::-1]]).T
            return np.asarray(array[key])

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.array(self[()], dtype=dtype, copy=copy)

    def __repr__(self) -> str:
        return f"DiskArray({self.path}, shape={self.shape}, dtype={self.dtype})"
