"""The one rule that places a time among the steps of a discrete model. docs/kinds.md states it for users.

A time that is within rounding of k dt is step k exactly. Any other time is taken as it is, between two steps.
"""

import math
from fractions import Fraction

from ..errors import InputError

_ROUNDING = Fraction(1, 2**51)  # of the time: four roundings, enough for start + k * dt
_SUMMED = Fraction(1, 10**12)  # of the time, for one that was summed up step by step;
_MOST_SUMMED = Fraction(1, 10**6)  # but of a step, never more than this
_COARSEST = Fraction(1, 10)  # of a step: with more rounding, a time does not say which step it means
OFF_GRID = Fraction(1, 10**6)  # of a step: a time of a simulation's grid that is nearer to a step stands for it
_MOST_STEPS = 10**300  # counts of steps also enter bounds, as floats


def position(time: float, dt: float) -> Fraction:
    """The time in steps."""
    exact = Fraction(time) / Fraction(dt)
    nearest = round(exact)
    if nearest > _MOST_STEPS:
        raise InputError(f"the time {time:g} is more than 1e300 steps of {dt:g}, which double precision cannot count")
    tolerance = max(_ROUNDING * nearest, min(_SUMMED * nearest, _MOST_SUMMED))
    return Fraction(nearest) if abs(exact - nearest) <= tolerance else exact


def steps_before(time: float, dt: float) -> int:
    """How many k ≥ 0 have k dt < time."""
    return math.ceil(position(time, dt))


def steps_on_grid(last: float, dt: float) -> int:
    """How many steps a grid of times reaches. Its last time is read more leniently, as all of a simulation's are."""
    return math.floor(position(last, dt) + OFF_GRID) + 1


def knot_position(time: float, dt: float) -> Fraction:
    """As `position`, for a time at which an input changes. Moving that by a step would change the response."""
    found = position(time, dt)
    if _ROUNDING * found > _COARSEST and found * Fraction(dt) != time:
        raise InputError(
            f"u changes at the time {time!r}, which double precision cannot place among steps of {dt:g}; "
            "count its times from a later origin"
        )
    return found


def horizon_length(horizon: float, dt: float | None) -> Fraction:
    """The horizon itself, or the number of steps in it."""
    return Fraction(horizon if dt is None else steps_before(horizon, dt))
