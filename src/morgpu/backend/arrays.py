"""Where an array lives, and how it moves."""

import copy
import functools
import math
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar

import array_api_compat as compat
import array_api_compat.numpy as numpy_namespace
import numpy as np
import scipy.sparse as sp

from ..errors import InputError

if TYPE_CHECKING:  # an array of any back end, checked as the NumPy array that it behaves like
    Array = np.ndarray[Any, np.dtype[Any]]
else:
    Array = Any
P = ParamSpec("P")
T = TypeVar("T")
EPS = float(np.finfo(np.float64).eps)  # for stopping rules and numerical ranks; no bound rests on it


@dataclass(frozen=True, eq=False)
class Backend:
    """An array namespace and one of its devices."""

    xp: Any
    device: Any

    @property
    def name(self) -> str:
        return str(self.xp.__name__).rpartition(".")[2]

    @property
    def is_numpy(self) -> bool:
        return self.xp is numpy_namespace

    @property
    def is_gpu(self) -> bool:
        return self.name == "cupy" or getattr(self.device, "type", "") == "cuda"

    def current(self) -> AbstractContextManager[Any]:
        """A context in which this device is the current one. CuPy computes only on that."""
        if self.name == "cupy":
            return type(self.device)(self.device.id)
        return nullcontext()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Backend) and self.xp is other.xp and self.device == other.device

    def __hash__(self) -> int:
        return hash(self.name)

    def __reduce__(self) -> tuple[Any, ...]:
        return backend_of, (self.zeros(0),)

    def asarray(self, x: Any) -> Array:
        """`x` on this device, with its dtype; no copy if it is already here."""
        if is_dask(x):
            x = x.compute()
        if is_array(x) and backend_of(x) == self:
            return x
        host = to_host(x)
        if self.is_numpy:
            return host
        if not host.flags.writeable or min(host.strides, default=0) < 0:  # PyTorch takes neither
            host = host.copy()
        return self.xp.asarray(host, device=self.device)

    def zeros(self, *shape: int) -> Array:
        return self.xp.zeros(shape, dtype=self.xp.float64, device=self.device)

    def empty(self, *shape: int) -> Array:
        return self.xp.empty(shape, dtype=self.xp.float64, device=self.device)

    def eye(self, n: int) -> Array:
        return self.xp.eye(n, dtype=self.xp.float64, device=self.device)

    def random(self, *shape: int, seed: int = 0) -> Array:
        """Standard normal numbers that are the same on every run and back end."""
        return self.asarray(np.random.default_rng(seed).standard_normal(shape))


HOST = Backend(numpy_namespace, "cpu")


def is_array(x: Any) -> bool:
    """Whether `x` is an array of some back end. A lazy Dask array is not."""
    if isinstance(x, np.ndarray):
        return True
    return bool(compat.is_array_api_obj(x)) and not is_dask(x)


def backend_of(*arrays: Any) -> Backend:
    """The one back end of `arrays`. Anything on the host goes along with the others."""
    found = HOST
    for x in arrays:
        if isinstance(x, np.ndarray | np.generic) or not is_array(x):
            continue
        backend = Backend(compat.array_namespace(x), compat.device(x))
        if found is not HOST and found != backend:
            raise InputError(
                f"the arrays live in two places, {found.name} on {found.device} and "
                f"{backend.name} on {backend.device}; move them to one"
            )
        found = backend
    return found


def to_host(x: Any) -> np.ndarray:
    """`x` as a NumPy array. For a device array this waits for the device."""
    if is_dask(x):
        x = x.compute()
    if isinstance(x, np.ndarray | np.generic) or not is_array(x):
        return np.asarray(x)
    if compat.is_cupy_array(x):
        return np.asarray(x.get())
    if compat.is_torch_array(x):
        return np.asarray(x.detach().cpu().resolve_conj().numpy())
    default = compat.array_namespace(x).__array_namespace_info__().default_device()
    return np.asarray(compat.to_device(x, default))


def host_copies(*arrays: Array) -> list[np.ndarray]:
    """Several real arrays of one back end on the host, with one wait for the device."""
    backend = backend_of(*arrays)
    if backend.is_numpy:
        return list(arrays)
    xp = backend.xp
    flat = to_host(xp.concat([xp.reshape(x, (-1,)) for x in arrays]))
    ends = np.cumsum([math.prod(x.shape) for x in arrays])
    parts = np.split(flat, ends[:-1])
    return [part.reshape(tuple(x.shape)) for part, x in zip(parts, arrays, strict=True)]


def on_own_device(function: Callable[P, T]) -> Callable[P, T]:
    """Run a public function with the GPU of its arguments as the current one. Models name theirs in `__backend__`."""

    @functools.wraps(function)
    def placed(*args: P.args, **options: P.kwargs) -> T:
        place = HOST
        if "cupy" in sys.modules:
            place = _gpu_of([*args, *options.values()])
        with place.current():
            return function(*args, **options)

    return placed


def _gpu_of(arguments: list[Any]) -> Backend:
    """That of the first argument on CuPy, or the host. Models are moved where they are needed, and arrays are not."""
    found = HOST
    for x in arguments:
        of_model = None if isinstance(x, type) else getattr(x, "__backend__", None)
        backend = of_model or backend_of(x)
        if backend.name != "cupy":
            continue
        if found is HOST:
            found = backend
        elif of_model is None and backend != found:
            raise InputError(
                f"an array is on GPU {backend.device.id}, but the other arguments are on GPU {found.device.id}; "
                "move them to one"
            )
    return found


def detached(x: Array) -> Array:
    """`x` outside any autograd graph: results are written in place, which autograd refuses."""
    return x.detach() if compat.is_torch_array(x) else x


def frozen(x: Any) -> Any:
    """`x`, which nobody else holds, made read-only where its kind of array allows that."""
    if sp.issparse(x):
        x.data = frozen(x.data)
        x.indices = frozen(x.indices)
        x.indptr = frozen(x.indptr)
    elif isinstance(x, np.ndarray):
        if x.base is not None:  # it could still be written through its base
            x = x.copy(order="K")
        x.flags.writeable = False
        return x.view()  # the flag of a view of a read-only array cannot be set again
    return x


def guarded(x: Any) -> Any:
    """A frozen array to hand out: a copy, where it could not be made read-only."""
    if sp.issparse(x):
        return copy.copy(x)  # the same read-only buffers, in an object whose attributes are its own
    if x is None or isinstance(x, np.ndarray):
        return x
    backend = backend_of(x)
    with backend.current():
        return backend.xp.asarray(x, copy=True)


def is_dask(x: Any) -> bool:
    return not isinstance(x, np.ndarray) and bool(compat.is_dask_array(x))
