"""Launch of the CUDA kernels in kernels/, which NVRTC compiles on first use."""

import functools
from pathlib import Path
from typing import Any

import numpy as np

from .arrays import Array, backend_of
from .twins import PRECISION, Bounds, Stage, perpendicular_rounding

MAX_ORDER = 64
OPTIONS = ("--std=c++17",)
THREADS = 256
# The file of each kernel, and the samples that one of its blocks takes.
KERNELS = {
    "enclose_by_column": ("enclose.cu", 8),
    "enclose_by_row": ("enclose.cu", 32),
    "step_energy": ("step_energy.cu", 32),
}


def source(file: str) -> str:
    """From the checkout where the package runs from one, else from the copy in the wheel."""
    here = Path(__file__).parent
    packaged = here / "cuda_sources" / file
    return (packaged if packaged.exists() else here.parents[2] / "kernels" / file).read_text(encoding="utf-8")


@functools.cache
def _kernel(name: str) -> Any:
    import cupy

    return cupy.RawKernel(source(KERNELS[name][0]), name, options=OPTIONS)


def _launch(name: str, count: int, *arguments: Any) -> None:
    """Integers go as 64 bits and None as a null pointer. An empty grid is not a valid launch."""
    if count:
        kinds = {int: np.int64, float: np.float64}
        typed = tuple(kinds[type(a)](a) if type(a) in kinds else a for a in arguments)
        _kernel(name)((-(-count // KERNELS[name][1]),), (THREADS,), typed)


def _strides(X: Array) -> tuple[int, int]:
    return X.strides[0] // X.itemsize, X.strides[1] // X.itemsize


def _packed(X: Array | None) -> Array | None:
    return None if X is None else backend_of(X).xp.ascontiguousarray(X)


def _each_or_all(value: Any) -> tuple[Array | None, float]:
    return (None, float(value)) if isinstance(value, float) else (_packed(value), 0.0)


def enclose(stage: Stage, X: Array, Y: Array, forced: Any, limit: Any) -> Bounds:
    """As `twins.interval`, with the norms of the samples X taken in the same pass."""
    backend, (order, count) = backend_of(X), X.shape
    values, flags = backend.empty(5, count), backend.xp.empty((3, count), dtype=backend.xp.bool)
    _launch(
        "enclose_by_column" if abs(X.strides[0]) <= abs(X.strides[1]) else "enclose_by_row",
        count,
        *(X, order, count, *_strides(X), _packed(stage.weights)),
        *(Y, Y.shape[0], *_strides(Y), stage.guides, stage.allowance_rows, _packed(stage.rest)),
        *(float(stage.tail), float(stage.allowance), perpendicular_rounding(order), PRECISION, *stage.safe_squares),
        *(*_each_or_all(forced), *_each_or_all(limit), values, flags),
    )
    return Bounds(values[0], values[1], values[2], values[3], flags[0], values[4], flags[1], flags[2])


def step_energy(P: Array, L: Array, X: Array, steps: int) -> tuple[Array, Array]:
    """As `twins.step_energy`, for at most MAX_ORDER states."""
    backend, (order, count) = backend_of(X), X.shape
    energies, last = backend.empty(steps, count), backend.empty(order, count)
    _launch("step_energy", count, _packed(P), _packed(L), _packed(X), order, L.shape[0], count, steps, energies, last)
    return energies, last
