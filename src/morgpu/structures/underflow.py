"""The sizes within which underflow may be neglected while a model is rewritten or its E inverted (assumption 6)."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ..backend import backend_of, to_host
from ..backend.linalg import largest
from .form import Form

_RANGE = 1e100  # a product or quotient of three sizes within it is still a normal number


def range_fault(given: Form, name: str, is_discrete: bool) -> str:
    """Why the sizes in a model as it was given keep its results from being proved, or "".

    The balls do not count what a product loses by underflow, and a later factor of a huge size would magnify that.
    """
    A, E = given.pencil.matrices
    if E is None and not is_discrete:  # nothing is solved for before the states and the inputs are scaled
        return ""
    advice = f"so underflow may spoil the bounds of {name}; change its units"
    for axis, line in enumerate(("column", "row")):
        sizes = np.maximum(_sizes(A, axis), 1.0 if E is None else _sizes(E, axis))
        if not _is_in_range(sizes):
            return f"the largest entry of some {line} of A and E is not within 1e±100, {advice}"
    if not _is_in_range(np.array([largest(given.C.mid)])):
        return f"the largest entry of C is not within 1e±100, {advice}"
    if E is not None and given.B is not None and 0 < largest(given.B.mid) < 1 / _RANGE:
        return f"the largest entry of B is below 1e-100, {advice}"
    return ""


def _sizes(M: Any, axis: int) -> np.ndarray:
    """The largest magnitude along an axis."""
    if sp.issparse(M):
        return np.asarray(abs(M).max(axis=axis).toarray().ravel())
    return to_host(backend_of(M).xp.max(abs(M), axis=axis))


def _is_in_range(sizes: np.ndarray) -> bool:
    used = sizes[sizes > 0]
    return bool(np.all((used >= 1 / _RANGE) & (used <= _RANGE)))
