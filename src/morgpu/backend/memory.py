"""How much memory there is, and refusal of work that cannot fit."""

import sys

from ..errors import TooLargeError
from .arrays import HOST, Backend
from .machine import host_memory


def available_memory(backend: Backend) -> int:
    """In bytes: what is free on a GPU, with the blocks that its library keeps for later, or all of the host's."""
    if backend.name == "cupy":
        import cupy

        return int(backend.device.mem_info[0] + cupy.get_default_memory_pool().free_bytes())
    if backend.name == "torch" and backend.device.type == "cuda":
        import torch

        cached = torch.cuda.memory_reserved(backend.device) - torch.cuda.memory_allocated(backend.device)
        return int(torch.cuda.mem_get_info(backend.device)[0] + cached)
    return host_memory()


def release_cached(backend: Backend) -> None:
    """Other libraries cannot use the blocks that CuPy keeps for later."""
    if backend.name == "cupy":
        import cupy

        cupy.get_default_memory_pool().free_all_blocks()


def out_of_memory_errors() -> tuple[type[BaseException], ...]:
    """CuPy's error is a MemoryError; PyTorch's is not."""
    torch = sys.modules.get("torch")
    if torch is None:
        return (MemoryError,)
    return MemoryError, torch.OutOfMemoryError


def readable_size(size: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB", "TB"):
        if size < 999.5:  # from here on, three digits would round to 1e+03
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:,.0f} PB"


def require_memory(size: float, what: str, advice: str, backend: Backend = HOST) -> None:
    """Raise TooLargeError if `what`, which needs `size` bytes, cannot fit."""
    limit = available_memory(backend)
    if size > limit:
        raise TooLargeError(
            f"{what} needs {readable_size(size)} of memory, but there is only {readable_size(limit)}; {advice}"
        )
