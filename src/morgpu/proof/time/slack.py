"""What a trace misses of the true response, and results in the user's units (Lemma 31)."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...backend.linalg import column_norms
from ..arithmetic.rounding import SAFETY, SMALLEST, require_finite
from .pieces import Length, Pieces
from .trace import UNDERFLOW, Trace


class Slack(NamedTuple):
    """Bounds for each sample, in the norm that is measured, by their cause."""

    tail: np.ndarray  # the rows of the first state that were left out
    allowance: np.ndarray  # the free response
    forced: np.ndarray  # the response to the input, and underflow

    def total(self) -> np.ndarray:
        return self.tail + self.allowance + self.forced


def slack(trace: Trace, inputs: Pieces, tail: np.ndarray, allowance: np.ndarray, *, is_peak: bool) -> Slack:
    """For samples of about unit size, with these bounds on the error of their first state and on their allowance.

    The input acts through a convolution with what the trace misses of the impulse response, which is known in L2.
    By Young's inequality, a peak then needs the input's L2 norm, and an L2 norm needs its L1 norm.
    """
    # A piece that never ends must have no input, and its trace no growth.
    lengths = np.array([0.0 if length == math.inf else float(length) for length in inputs.lengths])
    growths = SAFETY * np.array([trace.growth(length) for length in _remaining(lengths)])
    tops = (np.abs(inputs.values) + np.abs(inputs.rises)) * growths[:, None, None]  # of each input, on each piece
    if is_peak:
        on_pieces = tops * np.sqrt(lengths)[:, None, None]
        input_norms = column_norms(on_pieces.reshape(len(tops), -1)).reshape(tops.shape[1:])
    else:
        input_norms = np.tensordot(lengths, tops, axes=1)
    forced = trace.impulse_allowances @ input_norms * np.abs(inputs.factors)
    growth = growths[0]  # over all pieces
    if not is_peak:
        return Slack(growth * tail, growth * allowance, forced + growth * UNDERFLOW)
    largest_scale = trace.scale.max()
    underflow = growth * UNDERFLOW * (trace.output_size or 1.0)
    return Slack(
        tail=growth * trace.output_size * tail,
        allowance=growth * trace.steepness * largest_scale * allowance,
        forced=largest_scale * forced + underflow,
    )


def _remaining(lengths: np.ndarray) -> Sequence[Length]:
    """From the start of each piece to the end of the last. SAFETY covers the rounding of these sums."""
    return list(np.cumsum(lengths[::-1])[::-1])


def in_users_units(low: np.ndarray, high: np.ndarray, exponents: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Bounds from both sides times 2^exponents. Those that underflow are rounded outwards."""
    with np.errstate(over="ignore", under="ignore"):
        lower = np.maximum(np.ldexp(low, exponents) - SMALLEST, 0.0)
        upper = np.ldexp(high, exponents) + SMALLEST
    require_finite(float(np.max([lower, upper], initial=0.0)), "the response", "rescale the samples or the input")
    return lower, upper
