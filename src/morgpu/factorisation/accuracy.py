"""The test of a solver that fixes its pivots beforehand, and may be inaccurate in silence."""

from typing import Any

import numpy as np


def is_accurate(M: Any, x: np.ndarray, b: np.ndarray, backward_error: float) -> bool:
    """Whether x solves M x = b once each entry of M and b may change by this relative amount."""
    with np.errstate(all="ignore"):
        residual = np.abs(b - M @ x)
        sizes = abs(M) @ np.abs(x) + np.abs(b)
        return bool((residual <= backward_error * sizes).all())
