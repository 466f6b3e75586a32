"""Back ends by name. Nothing here imports CuPy or PyTorch before it is asked for."""

import importlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._extras import install_command
from ..errors import BackendError, InputError
from .arrays import HOST, Backend, backend_of

NAMES = ("auto", "numpy", "cupy", "torch")
# Where "auto" takes a GPU. They follow from counts of launches and waits, and are not measured on one.
PAYS_DENSE = 1000  # states of a dense model
PAYS_SPARSE = 20_000  # states of a sparse model
PAYS_SAMPLES = 20_000_000  # entries of the samples


@dataclass(frozen=True)
class Status:
    """Whether a back end can run; `detail` is its version and device, or why it cannot."""

    name: str
    backend: Backend | None
    detail: str


def _probe_numpy() -> Status:
    return Status("numpy", HOST, f"NumPy {np.__version__} on the CPU")


def _probe_cupy() -> Status:
    install = f"run {install_command('cuda13')} (cuda12 for a CUDA 12 driver)"
    try:
        import cupy
    except ImportError as error:
        if isinstance(error, ModuleNotFoundError):
            why = "CuPy is not installed"
        else:
            why = f"CuPy does not import ({_one_line(error)})"
        return Status("cupy", None, f"{why}; {install}")
    try:
        cupy.cuda.runtime.getDeviceCount()
    except Exception as error:
        why = f"CuPy {cupy.__version__} is installed but finds no usable GPU or driver ({_one_line(error)})"
        return Status("cupy", None, f"{why}; install an NVIDIA driver and {install}")
    try:
        probe = cupy.eye(2)
        cupy.linalg.inv(probe @ probe)  # needs NVRTC, cuBLAS and cuSOLVER
        card = cupy.cuda.runtime.getDeviceProperties(probe.device.id)["name"].decode()
    except Exception as error:
        return Status("cupy", None, f"CuPy finds a GPU but cannot compute ({_one_line(error)}); {install}")
    return Status("cupy", backend_of(probe), f"CuPy {cupy.__version__} on {card}")


def _probe_torch() -> Status:
    try:
        import torch
    except (ImportError, OSError) as error:
        why = f"PyTorch does not import ({_one_line(error)})"
        return Status("torch", None, f"{why}; run {install_command('torch')}")
    probe = torch.zeros(0, device="cuda" if torch.cuda.is_available() else "cpu")
    return Status("torch", backend_of(probe), f"PyTorch {torch.__version__} on {probe.device}")


def _one_line(error: Exception) -> str:
    return " ".join(str(error).split())[:200]


_PROBES: dict[str, Callable[[], Status]] = {"numpy": _probe_numpy, "cupy": _probe_cupy, "torch": _probe_torch}


def survey() -> list[Status]:
    return [probe() for probe in _PROBES.values()]


def select(name: str | Backend, *, pays: bool = True) -> Backend:
    """The back end called `name`. Only "auto" falls back to NumPy: where CuPy cannot run, or unless the work `pays`."""
    if isinstance(name, Backend):
        return name
    if name not in NAMES:
        raise InputError(f"unknown back end {name!r}; choose from {', '.join(NAMES)}")
    if name == "auto":
        if not pays:
            return HOST
        return _probe_cupy().backend or HOST
    status = _PROBES[name]()
    if status.backend is None:
        raise BackendError(f"the back end {name!r} cannot run here: {status.detail}")
    return status.backend


def synchronise(backend: Backend) -> None:
    """Wait until the device has finished all that was queued."""
    if backend.name == "cupy":
        backend.device.synchronize()
    elif backend.name == "torch" and backend.device.type == "cuda":
        importlib.import_module("torch").cuda.synchronize(backend.device)
