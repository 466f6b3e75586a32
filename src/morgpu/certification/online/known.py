"""A user's known input, checked."""

from typing import Any

from ...errors import InputError
from ...integration.piecewise import Piecewise, checked_copy, sample_count

BOTH_INPUTS = "give u for a known input or input_norm for an unknown one, but not both"


def known_input(u: Any, inputs: int, count: int, horizon: float | None) -> Piecewise:
    """A copy of u, checked against the model's number of `inputs`, the `count` of samples and the horizon."""
    if not isinstance(u, Piecewise):
        raise InputError(
            f"u is of type {type(u).__name__}, but a known input must be a PiecewiseConstant or a PiecewiseLinear"
        )
    u = checked_copy(u)
    channels = u.values.shape[1]
    if channels != inputs:
        noun = "channel" if channels == 1 else "channels"
        raise InputError(f"u has {channels} {noun}, but the model has {inputs} inputs")
    if sample_count(u) not in (None, count):
        raise InputError(f"u holds inputs for {sample_count(u)} samples, but there are {count}")
    if horizon is None and u.values[-1].any():
        raise InputError("u never ends, since its last value holds for ever; give a horizon, or let it end at zero")
    return u
