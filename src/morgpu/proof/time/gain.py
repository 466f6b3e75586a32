"""A bound on the gain of a trace on a horizon, from the norm of its impulse response (Lemma 34).

The response to u is a convolution with the impulse response h. Its Hilbert-Schmidt norm bounds its gain, and has
the square ∫₀ᵀ E(s) ds, where E(s) is the energy of h on [0, s]. E grows, so a sum over right ends bounds that.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from fractions import Fraction

import numpy as np

from ...backend.linalg import column_norms
from ..arithmetic.rounding import SAFETY
from .levels import Rung
from .march import EnergyMarch
from .pieces import Mixture, Pieces
from .trace import UNDERFLOW, Trace


def horizon_gain(trace: Trace, lengths: Sequence[Fraction], rungs: Callable[[Fraction], Iterable[Rung]]) -> float:
    """For the horizon that `lengths` add up to. `rungs` gives rungs that add up to a length.

    In discrete time the first length must be 1: the step of the pulse, whose output is the feedthrough.
    """
    horizon = sum(lengths, Fraction(0))
    values = np.zeros((len(lengths), trace.inputs, trace.inputs))
    if trace.dt is None:  # an impulse leaves the state F, which `time_unit` brings to about unit size
        march = EnergyMarch(trace, trace.F * trace.time_unit, Mixture())
    else:
        assert lengths[0] == 1
        march = EnergyMarch(trace, np.zeros(trace.F.shape), Mixture())
        values[0] = np.eye(trace.inputs)
    pulses = Pieces(lengths, values, np.zeros(values.shape), np.ones(trace.inputs))

    direct = column_norms(trace.D.magnitude())
    convolved = np.zeros(trace.inputs)
    for piece, length in enumerate(lengths):
        march.cross(pulses, piece, rungs(length))
        _, upper = march.bounds()
        norms = upper + UNDERFLOW
        if trace.dt is not None and piece == 0:
            direct = norms
            march.forget_outputs()
        else:
            convolved = np.hypot(convolved, math.sqrt(length) * norms / trace.time_unit)
    missed = math.sqrt(horizon) * trace.growth(horizon) * trace.impulse_allowances
    return SAFETY * sum(map(trace.gain_from_columns, (direct, convolved, missed)))
