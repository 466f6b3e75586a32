"""Units for the inputs in which no product with an input matrix overflows or vanishes."""

import numpy as np

from ...backend import backend_of, to_host
from ...backend.linalg import largest, power_of_two
from ...proof.arithmetic.rounding import Ball

_LEAST_UNIT = 1e-200  # also for an input that is zero: its inverse must be far from overflow
_UNDERFLOW = 1e-100  # in units of at least _LEAST_UNIT, far more than an entry can have lost by underflow
_LARGEST_FEEDTHROUGH = 1e100  # of D in these units, so that its square is finite


def input_units(input_matrices: list[Ball], D: Ball) -> np.ndarray:
    """For each input, a power of two near its largest entry in any of these matrices."""
    sizes = [to_host(backend_of(B.mid).xp.max(B.magnitude(), axis=0)) for B in input_matrices]
    sizes.append(D.magnitude().max(axis=0) / _LARGEST_FEEDTHROUGH)
    return power_of_two(np.maximum(np.max(sizes, axis=0), _LEAST_UNIT))


def in_input_units(M: Ball, units: np.ndarray) -> Ball:
    """M with each column divided by its unit, and a radius that covers whatever underflows in it."""
    backend = backend_of(M.mid)
    return M.scaled(backend.asarray(1 / units)).widened(backend.xp.zeros_like(M.mid) + _UNDERFLOW)


def feedthrough_in_units(D: Ball, units: np.ndarray) -> Ball:
    """As `in_input_units`, but a D that is exactly zero stays so."""
    return in_input_units(D, units) if largest(D.magnitude()) else D
