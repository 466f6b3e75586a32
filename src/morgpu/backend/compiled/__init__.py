"""Loops that Numba compiles for the CPU, from the extra `fast`. Without it their callers use BLAS and SuperLU."""

import functools
import importlib
import logging
from collections.abc import Callable
from typing import Any, TypeVar

from ..._extras import install_command
from ..threads import sheltered

T = TypeVar("T")
_OLDEST = (0, 62)  # an older Numba counts as none
_failures: list[str] = []
log = logging.getLogger("morgpu")


def compiled(name: str) -> Any | None:
    """That module of this package, or None without a working Numba. The first takes about a second to load."""

    def load() -> Any | None:
        if not _has_compiler():
            return None
        return _imported(f"{__name__}.{name}")

    return attempt(load)


def attempt(use: Callable[[], T]) -> T | None:
    """The result of something that may compile a loop, or read or write its cache; None from the first failure on."""
    if _failures:
        return None
    try:
        return use()
    except MemoryError:
        raise
    except Exception as error:
        error_text = " ".join(str(error).split())[:200] or type(error).__name__
        _failures.append(error_text)
        if _failures[0] is error_text:  # several threads may fail at once
            log.warning("Numba failed (%s), so slower loops are used; NUMBA_CACHE_DIR moves its cache", error_text)
        return None


@functools.cache
def _imported(name: str) -> Any:
    """An import of Numba that was stopped halfway cannot be repeated."""
    return sheltered(functools.partial(importlib.import_module, name))


@functools.cache
def _has_compiler() -> bool:
    try:
        numba = _imported("numba")
    except ModuleNotFoundError:
        log.info("this job would be faster with compiled loops; run %s", install_command("fast"))
        return False
    return numba.version_info.short >= _OLDEST and not numba.config.DISABLE_JIT
