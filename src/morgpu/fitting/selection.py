"""The cheapest of several reduced models that is good enough for each sample."""

import os
from collections.abc import Sequence
from typing import Any

from array_api_compat import array_namespace

from .._files import PathLike
from ..backend import Array
from ..backend.arrays import on_own_device
from ..certification import Certifier, load_certifier
from ..errors import InputError


@on_own_device
def smallest_certified(
    certifiers: Sequence[Certifier | PathLike],
    X: Any,
    tol: Any = None,
    *,
    input_norm: Any = 0.0,
    rtol: float | None = None,
    u: Any = None,
) -> Array:
    """For each column of X, the index of the certifier (or saved file) of least order that accepts it; else −1."""
    if isinstance(certifiers, str | os.PathLike | Certifier) or not len(certifiers):
        raise InputError("pass a list of one or more certifiers, or of files that hold them")
    loaded = [c if isinstance(c, Certifier) else load_certifier(c) for c in certifiers]
    if len({c.norm for c in loaded}) > 1:
        raise InputError("the certifiers measure different norms, so one tolerance cannot serve them all")
    choice: Any = -1
    for i in sorted(range(len(loaded)), key=lambda i: (loaded[i].rom.order, i), reverse=True):
        accepted = loaded[i].screen(X, tol, input_norm=input_norm, rtol=rtol, u=u)
        xp = array_namespace(accepted)
        choice = choice + xp.astype(accepted, xp.int64) * (i - choice)
    return choice
