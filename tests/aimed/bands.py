"""Bands of frequencies, and what is false in the gain that a certifier gives for one."""

import math

import numpy as np
from flint import acb, acb_mat, arb

from .gains import SVD_ERROR, frequencies, golden_maximum, residues, spectral_norm
from .models import pick, power
from .modes import Undecided, entries, normalised


def band(rng, pace):
    """All frequencies, a single one, or a band that ends on, just beside or far from a pole."""
    top = math.inf if pace.dt is None else math.pi / pace.dt
    pole = pick(rng, *pace.poles)
    centre = abs(pole.imag) or abs(pole)
    ends = [0.0, top, centre, centre + abs(pole.real), centre * power(rng, -3, 3), centre * power(rng, -20, 20)]
    low, high = sorted(min(float(pick(rng, *ends)), top) for _ in range(2))
    if low == math.inf:
        low = 0.0
    return low, math.inf if high == top else high


def response(error, frequency, dt):
    """The error's frequency response, as an array of balls."""
    if frequency == math.inf:
        return error.D
    s = acb(0, frequency)
    if dt is not None:
        s = (s * dt).expm1()
    through_modes = acb_mat([[1 / (s - rate) for rate in error.all_rates]]) * residues(error)
    return error.D + entries(through_modes).reshape(error.D.shape)


def largest_gain(error, low, high, dt):
    """From below, in practice within a percent."""
    poles = np.array([complex(rate) for rate in error.all_rates])
    if dt is not None:
        poles = np.log(1 + poles[poles != -1]) / dt
        high = min(high, math.pi / dt)
    grid = frequencies([*poles, -1 / (dt or 1)])
    grid = sorted(w for w in {low, high, *map(float, grid)} if low <= w <= high and w < math.inf)
    found = golden_maximum(lambda w: spectral_norm(response(error, w, dt)), grid)
    return max(found, spectral_norm(response(error, high, dt)))


def faults(referee, gain, low, high):
    error = referee.error
    if not (error.full.stable and error.forced.stable):
        return ["a model is unstable"]
    if not (0 <= gain.lower <= gain.upper and low <= gain.frequency <= high):
        return [f"{gain} is disordered, or its frequency is outside the band"]
    largest = largest_gain(error, low, high, referee.dt)
    if largest > gain.upper:
        return [f"upper {gain.upper!r} is below {largest.str(17, radius=False)}"]
    at_frequency = response(error, gain.frequency, referee.dt)
    if spectral_norm(at_frequency) >= gain.lower or gain.lower == 0:
        return []
    scale, rounded = normalised(at_frequency)
    radius = max(entry.rad() for entry in at_frequency.flat) * at_frequency.size
    most = scale * float(np.linalg.norm(rounded, 2) * (1 + SVD_ERROR)) + radius
    if most < arb(gain.lower):
        return [f"lower {gain.lower!r} is above {most.str(17, radius=False)} at {gain.frequency!r}"]
    raise Undecided("the gain is not known well enough")
