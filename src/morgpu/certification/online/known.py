"""A user's input, checked, and cut into the pieces that a trace follows."""

import itertools
from fractions import Fraction
from typing import Any

import numpy as np

from ...errors import InputError
from ...integration.piecewise import Piecewise, sample_count, slopes
from ...proof.march import Pieces
from ...structures.time_base import Discrete, steps_before

BOTH_INPUTS = "give u for a known input or input_norm for an unknown one, but not both"


def known_input(u: Any, inputs: int, count: int, horizon: float | None) -> Piecewise:
    if not isinstance(u, Piecewise):
        raise InputError(
            f"u is of type {type(u).__name__}, but a known input must be a PiecewiseConstant or a PiecewiseLinear"
        )
    if (channels := u.values.shape[1]) != inputs:
        raise InputError(f"u has {channels} channel{'s' * (channels != 1)}, but the model has {inputs} inputs")
    if sample_count(u) not in (None, count):
        raise InputError(f"u holds inputs for {sample_count(u)} samples, but there are {count}")
    if horizon is None and u.values[-1].any():
        raise InputError("u never ends, since its last value holds for ever; give a horizon, or let it end at zero")
    with np.errstate(all="ignore"):
        if not np.isfinite(slopes(u)).all():
            raise InputError("the values or slopes of u are beyond the range of double precision; rescale it")
    return u


def end_of(horizon: float | None, dt: float | None) -> Fraction | None:
    """The horizon, in steps if there is a `dt`."""
    return None if horizon is None else Fraction(horizon if dt is None else Discrete(dt).steps(horizon))


def cut(u: Piecewise | None, inputs: int, dt: float | None, horizon: float | None) -> Pieces:
    """The input up to the horizon, or until it ends. A discrete model sees its values at the steps."""
    end = end_of(horizon, dt)
    if u is None:
        return Pieces([] if end is None else [end], *np.zeros((2, int(end is not None), inputs, 1)))
    values, rates = (np.pad(np.atleast_3d(M), ((1, 0), (0, 0), (0, 0))) for M in (u.values, slopes(u)))
    times = np.append(0.0, u.times)
    if dt is not None:
        steps = steps_before(times, dt)
        times, values, rates = steps, values + rates * (steps * dt - times)[:, None, None], rates * dt
    starts = [Fraction(t) for t in times.tolist()]
    edges = [*starts, starts[-1]] if end is None else [min(t, end) for t in (*starts, end)]
    lengths = [b - a for a, b in itertools.pairwise(edges)]
    used = np.array([length > 0 for length in lengths])
    return Pieces([length for length in lengths if length], values[used], rates[used])
