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
        self.path, self.kind, self._name, self._transposed = path.resolve(), kind, name, False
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
                yield require("zarr", "files", "reading Zarr").open_array(str(self.path), path=self._name, mode="r")
            else:
                with require("h5py", "files", "reading HDF5").File(self.path, "r") as file:
                    yield file[self._name]

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def T(self) -> "DiskArray":
        flipped = copy.copy(self)
        flipped.shape, flipped._transposed = self.shape[::-1], not self._transposed
        flipped.chunks = self.chunks and self.chunks[::-1]
        return flipped

    def __getitem__(self, key: Any) -> np.ndarray:
        key = key if isinstance(key, tuple) else (key,)
        key += (slice(None),) * (self.ndim - len(key))
        with self._opened() as array:
            return np.asarray(array[key[::-1]]).T if self._transposed else np.asarray(array[key])

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.array(self[()], dtype=dtype, copy=copy)

    def __repr__(self) -> str:
        return f"DiskArray({self.path}, shape={self.shape}, dtype={self.dtype})"
