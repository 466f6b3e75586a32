"""Launch of the CUDA kernels in kernels/, which NVRTC compiles on first use."""

import functools
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .arrays import Array, backend_of

OPTIONS = ("--std=c++17",)
THREADS = 256
_ENOUGH_BLOCKS = 1024  # several for each multiprocessor of the largest GPUs
_LEAST_SLAB = 1024  # states


class Kernel(NamedTuple):
    file: str
    name: str
    samples: int  # that one of its blocks takes


def source(file: str) -> str:
    """From the checkout where the package runs from one, else from the copy in the wheel."""
    here = Path(__file__).parent
    packaged = here / "cuda_sources" / file
    return (packaged if packaged.exists() else here.parents[2] / "kernels" / file).read_text(encoding="utf-8")


@functools.cache
def _compiled(kernel: Kernel) -> Any:
    import cupy

    return cupy.RawKernel(source(kernel.file), kernel.name, options=OPTIONS)


def blocks(kernel: Kernel, count: int, slabs: int = 1) -> int:
    return -(-count // kernel.samples) * slabs


def slabs_for(kernel: Kernel, count: int, order: int) -> int:
    """Into how many stretches the states are cut, for the blocks to fill a device however few the samples are."""
    return max(1, min(-(-_ENOUGH_BLOCKS // max(blocks(kernel, count), 1)), order // _LEAST_SLAB))


def launch(kernel: Kernel, count: int, *arguments: Any, slabs: int = 1) -> None:
    """Integers go as 64 bits and None as a null pointer. An empty grid is not a valid launch."""
    if count:
        kinds = {int: np.int64, float: np.float64}
        typed = tuple(kinds[type(a)](a) if type(a) in kinds else a for a in arguments)
        _compiled(kernel)((blocks(kernel, count, slabs),), (THREADS,), typed)


def strides(X: Array) -> tuple[int, int]:
    return X.strides[0] // X.itemsize, X.strides[1] // X.itemsize


def packed(X: Array | None) -> Array | None:
    return None if X is None else backend_of(X).xp.ascontiguousarray(X)
