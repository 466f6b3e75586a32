"""Horizons and known inputs, at the times and sizes that rounding treats badly."""

import math
from dataclasses import dataclass

import numpy as np

from morgpu import PiecewiseConstant, PiecewiseLinear

from .models import chance, pick, power

UNIX_TIME = 1.7e9
HUGE = 1e200
MOST_KNOTS = 5
RECORD_KNOTS = 30
# In steps: on a step, beside it by less or more than the rule of time allows, and well between two.
STEP_OFFSETS = (0, 0, 1e-14, -1e-14, 1e-9, -1e-9, 1e-5, -1e-5, 1e-3, 0.125, -0.125, 0.5)


@dataclass
class Pace:
    """The longest and shortest time constants of a model, and its growth rate if it is not stable."""

    slow: float
    fast: float
    growth: float | None
    dt: float | None
    poles: np.ndarray  # of continuous time

    def ringing(self, window):
        """The largest angle through which a mode turns in one time constant, or until the horizon."""
        poles = self.poles[self.poles.imag != 0]
        least_decay = 0 if window.horizon is None else 1 / window.horizon
        return (np.abs(poles.imag) / np.maximum(-poles.real, least_decay)).max(initial=0)


@dataclass
class Window:
    """Inputs act from about `start` for about `span`."""

    start: float
    span: float
    horizon: float | None


def beside_a_step(rng, t, dt):
    return max((round(t / dt) + pick(rng, *STEP_OFFSETS)) * dt, 0.0)


def window(rng, pace, brief_share):
    span = pace.slow * power(rng, -1, 1.5)
    start = 0.0
    if chance(rng, brief_share):
        span = pace.fast * power(rng, -3, 1)
    elif chance(rng, 0.15):
        span = pace.slow * power(rng, 2, pick(rng, 7, 7, 25))
    if pace.growth:
        span = min(span, power(rng, -1, 1.5) / pace.growth)
    elif chance(rng, 0.3):
        start = pick(rng, UNIX_TIME, pace.slow * power(rng, 2, 10))
    if pace.dt:
        span += 3 * pace.dt
    span = max(span, 64 * math.ulp(start))
    if pace.growth is None and chance(rng, 0.5):
        return Window(start, span, None)
    horizon = start + span
    if pace.dt:
        horizon = beside_a_step(rng, horizon, pace.dt)
    return Window(start, span, float(horizon))


def knot_times(rng, window, pace):
    count = RECORD_KNOTS if chance(rng, 0.02) else rng.integers(1, MOST_KNOTS)
    times = list(window.start + window.span * rng.random(count))
    if chance(rng, 0.4):
        times[0] = window.start
    if chance(rng, 0.5):  # a very short pulse, or a steep rise
        edge = pick(rng, *times)
        times.append(max(edge + pace.fast * power(rng, -12, -1), np.nextafter(edge, np.inf) if edge else 0))
    if pace.dt:
        times = [beside_a_step(rng, t, pace.dt) for t in times]
    if window.horizon is None:
        times.append(max(times) + pick(rng, window.span, max(pace.fast, 4 * math.ulp(max(times)))))
    elif chance(rng, 0.4):
        end = window.horizon
        times.append(pick(rng, end, end, end, np.nextafter(end, 0), np.nextafter(end, np.inf), end + window.span))
    return np.unique(times)


def known_input(rng, window, pace, sizes, samples):
    """An input whose channels have about these sizes."""
    times = knot_times(rng, window, pace)
    values = rng.standard_normal((len(times), len(sizes), samples)) * sizes[:, None]
    if chance(rng, 0.3):  # pulses between rests
        values[rng.integers(2) :: 2] = 0
    if chance(rng, 0.3):
        values[rng.integers(len(times))] *= power(rng, 1, 8)
    if chance(rng, 0.3):
        values[-1] *= 100
    if window.horizon is None:
        values[-1] = 0
    if chance(rng, 0.6):
        values = values[:, :, 0]
    return pick(rng, PiecewiseConstant, PiecewiseLinear)(times, values)


def magnitude(rng):
    """A factor for samples, input values or input norms."""
    if chance(rng, 0.8):
        return 1.0
    return pick(rng, HUGE, 1 / HUGE, power(rng, -200, 200))
