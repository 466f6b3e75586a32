"""Loops that Numba compiles for the CPU, from the extra `fast`. Without it their callers use BLAS and SuperLU."""

import functools
import importlib
import logging
from typing import Any

from ..threads import sheltered

log = logging.getLogger("morgpu")


def compiled(name: str) -> Any | None:
    """That module of this package, or None without Numba. The first takes about a second to load."""
    return _imported(f"{__name__}.{name}") if _has_compiler() else None


@functools.cache
def _imported(name: str) -> Any:
    """An import of Numba that was stopped halfway cannot be repeated."""
    return sheltered(functools.partial(importlib.import_module, name))


@functools.cache
def _has_compiler() -> bool:
    try:
        numba = _imported("numba")
    except (ImportError, OSError) as error:  # also a Numba that is too old for this NumPy
        log.info("no compiled loops for the CPU: %s", error)
        return False
    return numba.version_info.short >= (0, 62) and not numba.config.DISABLE_JIT
