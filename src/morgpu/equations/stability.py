"""Stability of dense matrices, and the wording of its absence."""

import numpy as np

from ..backend import EPS, Array, to_host
from ..errors import StabilityError


def margin(size: float) -> float:
    """Rounding cannot tell a pole this close to the axis from one on it; `size` is about ‖A‖."""
    return 4 * EPS * size


def require_stable(A: Array, name: str) -> np.ndarray:
    """The poles of a dense matrix, computed on the host; an error unless all are stable."""
    poles = np.linalg.eigvals(to_host(A))
    rightmost = complex(poles[np.argmax(poles.real)])
    size = float(np.abs(poles).max())
    if rightmost.real >= -margin(size):
        discrete = 0 < size < 1 and rightmost.real > margin(size)
        raise instability(name, rightmost, size, looks_discrete=discrete)
    return poles


def instability(name: str, pole: complex, size: float, *, looks_discrete: bool = False) -> StabilityError:
    kind = "unstable" if pole.real > margin(size) else "marginally stable to working precision"
    where = f"{pole.real:.6g}" + (f" ± {abs(pole.imag):.6g}i" if pole.imag else "")
    if "reduced" in name:
        advice = "its error has no L2 norm, so try another order or method"
    elif looks_discrete:
        advice = (
            "all its poles lie inside the unit circle, so it looks like a discrete-time model: "
            "convert it to continuous time"
        )
    else:
        advice = "every pole needs a negative real part: check the sign of A, or split off the unstable part"
    return StabilityError(f"{name} is {kind}, with a pole at {where}; {advice}")
