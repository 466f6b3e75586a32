"""The largest gain of the error on a band of frequencies."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import checks
from ..errors import InputError
from ..models.repair import Repair


@dataclass(frozen=True)
class Gain:
    """`lower` and `upper` hold the largest singular value of the error's frequency response on a band.

    At `frequency`, in rad/s, it is at least `lower`. `is_bound` says whether all that is proved.
    """

    lower: float
    upper: float
    frequency: float
    is_bound: bool
    repair: Repair | None = None  # of the full model

    def __repr__(self) -> str:
        proof = "proved" if self.is_bound else "not proved"
        if self.repair:
            proof += f"; for the model repaired to {self.repair}"
        return f"Gain({self.lower:.4g} to {self.upper:.4g}, near {self.frequency:.4g} rad/s; {proof})"


def checked_band(low: Any, high: Any, dt: float | None) -> tuple[float, float]:
    """The ends of a band. That of a discrete model stops at its Nyquist frequency."""
    start = checks.number("the band's low end", low)
    is_endless = np.ndim(high) == 0 and high == math.inf
    end = math.inf if is_endless else checks.number("the band's high end", high)
    if start > end:
        raise InputError(f"the band's low end, {start:g}, is above its high end, {end:g}")
    if dt is None:
        return start, end
    nyquist = math.pi / dt
    if min(end, nyquist) == math.inf:
        raise InputError(
            "the band ends at π/dt, which is beyond the range of double precision; change the unit of time"
        )
    if start > nyquist:
        raise InputError(f"the band starts at {start:g} rad/s, above the Nyquist frequency π/dt = {nyquist:g} rad/s")
    return start, min(end, nyquist)
