"""Launch of the CUDA kernels in kernels/, which NVRTC compiles on first use."""

import functools
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .arithmetic import divide_up
from .arrays import Array, backend_of

OPTIONS = ("--std=c++17",)
THREADS = 256  # in a block
_ENOUGH_BLOCKS = 1024  # several for each multiprocessor of the largest GPUs
_LEAST_SLAB = 1024  # states; shorter slabs give more blocks, but more partial sums to add


class Kernel(NamedTuple):
    file: str
    name: str
    samples: int  # that one of its blocks takes


def source(file: str) -> str:
    """From the checkout where the package runs from one, else from the copy in the wheel."""
    here = Path(__file__).parent
    path = here / "cuda_sources" / file
    if not path.exists():
        path = here.parents[2] / "kernels" / file
    return path.read_text(encoding="utf-8")


@functools.cache
def _compiled(kernel: Kernel) -> Any:
    import cupy

    return cupy.RawKernel(source(kernel.file), kernel.name, options=OPTIONS)


def blocks(kernel: Kernel, count: int, slabs: int = 1) -> int:
    """The size of the grid for `count` samples."""
    return divide_up(count, kernel.samples) * slabs


def slabs_for(kernel: Kernel, count: int, order: int) -> int:
    """Into how many stretches the states are cut, for the blocks to fill a device however few the samples are."""
    blocks_per_slab = max(blocks(kernel, count), 1)
    wanted = divide_up(_ENOUGH_BLOCKS, blocks_per_slab)
    return max(1, min(wanted, order // _LEAST_SLAB))


def launch(kernel: Kernel, count: int, *arguments: Any, slabs: int = 1) -> None:
    """Queue the kernel for `count` samples. Integers go as 64 bits and None as a null pointer."""
    if count == 0:  # an empty grid is not a valid launch
        return
    grid = (blocks(kernel, count, slabs),)
    typed = tuple(_typed(argument) for argument in arguments)
    _compiled(kernel)(grid, (THREADS,), typed)


def _typed(argument: Any) -> Any:
    if type(argument) is int:
        return np.int64(argument)
    if type(argument) is float:
        return np.float64(argument)
    return argument


def strides(X: Array) -> tuple[int, int]:
    """In entries, not bytes."""
    return X.strides[0] // X.itemsize, X.strides[1] // X.itemsize


def packed(X: Array | None) -> Array | None:
    """X stored by rows, without gaps."""
    if X is None:
        return None
    return backend_of(X).xp.ascontiguousarray(X)
