"""Time integration for many initial states at once. It uses no Gramian, so it checks the certificates."""

from ..integration.piecewise import PiecewiseConstant, PiecewiseLinear
from .cumulated import CumulatedError, cumulated_error, cumulated_output
from .inputs import input_norm
from .trajectory import Trajectory, simulate

__all__ = [
    "CumulatedError",
    "PiecewiseConstant",
    "PiecewiseLinear",
    "Trajectory",
    "cumulated_error",
    "cumulated_output",
    "input_norm",
    "simulate",
]
