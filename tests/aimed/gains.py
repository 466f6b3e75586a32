"""Lower bounds on the error from rest for an input of norm 1, which `alpha` must not fall below."""

import itertools
import math

import numpy as np
from flint import acb, acb_mat, arb, fmpq

from .clock import Stretch
from .modes import entries, normalised, rational, zeros
from .truth import energy, pieces

GOLDEN = (3 - math.sqrt(5)) / 2
GOLDEN_STEPS = 12
FAR_BEYOND = 1e9  # stands for an infinite frequency, which is z = −1 in discrete time
BLOCKS = 24
SVD_ERROR = 1e-12  # relative, and far above that of an SVD of at most 72 rows


def spectral_norm(G):
    """A lower bound for a matrix of balls."""
    scale, rounded = normalised(G)
    radius = max(entry.rad() for entry in G.flat) * G.size
    return (scale * float(np.linalg.norm(rounded, 2) * (1 - SVD_ERROR)) - radius).lower()


def residues(error):
    """A row for each mode, which holds its matrix c bᵀ."""
    return acb_mat([list(np.multiply.outer(c, b).flat) for c, b in zip(error.C.T, error.B, strict=True)])


def frequencies(poles):
    grid = {0.0}
    for pole in poles:
        grid.add(abs(pole))
        if pole.imag > -pole.real:
            grid.update(pole.imag + side * pole.real for side in (-1, 0, 1))
    grid = sorted(grid)
    gaps = [math.sqrt(a * b) for a, b in itertools.pairwise(grid) if b > 4 * a > 0]
    return sorted([*grid, *gaps, grid[1] / 4, grid[-1] * 4, grid[-1] * FAR_BEYOND])


def golden_maximum(function, grid):
    values = [function(w) for w in grid]
    top = max(values)
    i = values.index(top)
    low = grid[max(i - 1, 0)]
    best = grid[i]
    high = grid[min(i + 1, len(grid) - 1)]
    for _ in range(GOLDEN_STEPS):
        far_end = high if high - best > best - low else low
        w = best + GOLDEN * (far_end - best)
        found = function(w)
        worse = w
        if found > top:
            top = found
            worse = best
            best = w
        if worse < best:
            low = worse
        else:
            high = worse
    return top


def gain_for_all_time(error):
    """The H∞ norm from below, in practice within a percent. Discrete frequencies are those of z = (1 + s)/(1 − s)."""
    rows = residues(error)
    poles = error.all_rates
    if error.is_discrete:
        poles = poles / (2 + poles)

    def gain(w):
        s = acb(0, w)
        if error.is_discrete:
            s = 2 * s / (1 - s)
        response = acb_mat([[1 / (s - rate) for rate in error.all_rates]]) * rows
        return spectral_norm(error.D + entries(response).reshape(error.D.shape))

    return max(golden_maximum(gain, frequencies(map(complex, poles))), spectral_norm(error.D))


def ramp_responses(error, h, count):
    """The step response, integrated or summed up to 0, h, … count · h."""
    factor = error.growth(h)
    growth = error.growth(fmpq(0))
    squares = error.rates**2
    kernel = zeros(count + 1, len(error.all_rates))
    times = np.array([arb(k * h) for k in range(count + 1)], dtype=object)
    for k, t in enumerate(times):
        kernel[k, error.moving] = (growth - 1 - error.rates * t) / squares
        kernel[k, ~error.moving] = t * (t - int(error.is_discrete)) / 2
        growth = growth * factor
    ramps = entries(acb_mat(kernel.tolist()) * residues(error))
    return ramps.reshape(count + 1, *error.D.shape) + times[:, None, None] * error.D


def gain_between_staircases(error, window):
    """The norm of the error's operator on [0, window], compressed to inputs and outputs that are constant in blocks."""
    count = BLOCKS
    h = window / count
    if error.is_discrete:
        count = min(count, int(window.ceil()))
        h = fmpq((window.ceil() / fmpq(count)).floor())
    ramps = ramp_responses(error, h, count)
    diagonals = np.diff(np.concatenate([ramps[:1], ramps]), 2, axis=0) / arb(h)
    scale, rounded = normalised(diagonals)
    lag = np.subtract.outer(np.arange(count), np.arange(count))
    blocks = rounded.real[lag] * (lag >= 0)[:, :, None, None]
    toeplitz = blocks.transpose(0, 2, 1, 3).reshape(count * len(error.D), -1)
    radius = max(entry.rad() for entry in diagonals.flat) * diagonals.size
    return (scale * float(np.linalg.norm(toeplitz, 2) * (1 - SVD_ERROR)) - radius).lower()


def gain_on_horizon(error, end):
    """A shorter window has no greater gain, and its blocks follow faster modes."""
    windows = {end}
    speeds = [abs(complex(rate)) for rate in error.rates]
    for speed in (min(speeds, default=1), max(speeds, default=1)):
        windows.add(min(end, rational(BLOCKS / speed)))
    return max(spectral_norm(error.D), *(gain_between_staircases(error, window) for window in windows))


def gain_to_peak(error, end, weights):
    """The norm of the largest row of the impulse response."""
    if not error.is_discrete and any(not entry.contains(0) for entry in error.D.flat):
        return arb("inf")
    if error.is_discrete and end is not None:
        end = end - 1  # the first step of the impulse response is D
    silence = zeros(error.B.shape[1])
    impulses = [next(pieces(error, z, [Stretch(fmpq(0), end, silence, silence)])) for z in error.B.T]
    top = arb(0)
    for i, weight in enumerate(weights):
        gramian = error.gramian_of([i])
        square = sum(energy(error, piece, gramian, [i]) for piece in impulses)
        square += (error.D[i] @ error.D[i]).real
        if square > 0:
            top = max(top, (square.sqrt() * float(weight)).lower())
    return top
