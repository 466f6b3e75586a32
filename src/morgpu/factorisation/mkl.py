"""Where Intel's MKL is, and whether it works with the settings of this process."""

import ctypes
import functools
import importlib.metadata
import logging
import os
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from .child import ChildError, run_child

log = logging.getLogger("morgpu")
_NAME = re.compile(r"libmkl_rt\.so[.\d]*|mkl_rt[.\d]*\.dll|libmkl_rt[.\d]*\.dylib")
_FOLDERS = ("lib", "lib/intel64", "Library/bin", "bin")
# MKL ends its process if it cannot load a layer that its variables ask for, so a child solves 2x = 6 first.
_TRIAL = """
import ctypes, sys
def integers(*values):
    return (ctypes.c_int64 * max(len(values), 64))(*values)
mkl = ctypes.CDLL(sys.argv[1])
mkl.MKL_Set_Num_Threads_Local(1)
a, b, x = (ctypes.c_double * 3)(2), (ctypes.c_double * 3)(6), (ctypes.c_double * 3)()
one, error = integers(1), integers()
mkl.pardiso_64(
    integers(), one, one, integers(11), integers(13), one, a, integers(1, 2), one, integers(), one, integers(),
    integers(), b, x, error,
)
sys.exit(None if error[0] == 0 and abs(x[0] - 3) < 1e-9 else f"error {error[0]}, solution {x[0]}")
"""


def _candidates() -> Iterator[Path]:
    """The files of the wheel; then those of a conda environment, and of a module on a cluster."""
    with suppress(importlib.metadata.PackageNotFoundError):
        yield from (Path(str(file.locate())) for file in importlib.metadata.files("mkl") or ())
    for root in filter(None, (sys.prefix, os.environ.get("MKLROOT"))):
        for folder in _FOLDERS:
            yield from sorted(Path(root, folder).glob("*mkl_rt*"))


def location() -> Path | None:
    return next((file for file in _candidates() if _NAME.fullmatch(file.name)), None)


@functools.cache
def library() -> Any:
    """None where MKL is absent or does not work."""
    if (file := location()) is None:
        return None
    try:
        run_child(_TRIAL, [str(file)])
        return ctypes.CDLL(str(file))
    except (ChildError, OSError) as error:
        variables = ", ".join(name for name in os.environ if name.startswith("MKL_"))
        advice = f"look at {variables}" if variables else "install it anew"
        log.warning("MKL does not work here (%s), so the slower SuperLU factorises; %s", error, advice)
        return None
