"""The rules of time, in exact fractions. In discrete time the unit is one step."""

from dataclasses import dataclass

import numpy as np
from flint import arb, fmpq

from morgpu import PiecewiseLinear

from .modes import rational

SNAP_RELATIVE = rational(1e-12)
SNAP_AT_MOST = rational(1e-6)
SNAP_ROUNDING = fmpq(1, 2**51)


@dataclass
class Stretch:
    """The input is value + slope · t at the time start + t, for a length that is None if it never ends."""

    start: fmpq
    length: fmpq | None
    value: np.ndarray
    slope: np.ndarray


def position(t, dt):
    """The time itself, or the number of steps, which is whole if t counts as a step."""
    if dt is None:
        return rational(t)
    steps = rational(t) / rational(dt)
    k = fmpq((steps + fmpq(1, 2)).floor())
    if abs(steps - k) <= max(min(SNAP_RELATIVE * k, SNAP_AT_MOST), SNAP_ROUNDING * k):
        return k
    return steps


def first_from(place, dt):
    """The first instant of the model that is not before a position."""
    if dt is None:
        return place
    return fmpq(place.ceil())


def duration(horizon, dt):
    if horizon is None:
        return None
    return first_from(position(horizon, dt), dt)


def as_balls(fractions):
    return np.array([arb(x) for x in fractions], dtype=object)


def knots_of(u, sample, inputs, dt):
    """The positions and values of an input, after a knot of value zero at time zero."""
    places = [fmpq(0)]
    values = [np.full(inputs, fmpq(0), dtype=object)]
    if u is not None:
        rows = u.values[:, :, sample] if u.values.ndim == 3 else u.values
        places += [position(t, dt) for t in u.times]
        values += [np.array([rational(x) for x in row], dtype=object) for row in rows]
    return places, values


def stretches(u, sample, inputs, horizon, dt):
    """The input of one sample up to the horizon. A jump at a continuous horizon gives a stretch of length zero."""
    places, values = knots_of(u, sample, inputs, dt)
    end = duration(horizon, dt)
    for i, place in enumerate(places):
        is_last = i + 1 == len(places)
        start = first_from(place, dt)
        stop = None if is_last else first_from(places[i + 1], dt)
        if stop is not None and stop == start:
            continue
        if end is not None:
            if start > end or (start == end and dt is not None):
                return
            stop = end if is_last else min(stop, end)
        slope = 0 * values[i]
        if isinstance(u, PiecewiseLinear) and i > 0 and not is_last:
            slope = (values[i + 1] - values[i]) / (places[i + 1] - place)
        length = None if stop is None else stop - start
        yield Stretch(start, length, as_balls(values[i] + slope * (start - place)), as_balls(slope))
