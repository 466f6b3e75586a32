"""A bound on the H∞ norm of the error between two systems (Lemma 18).

In the joint basis the error system is (S, F, G, D − D̂) with a small F: the two responses cancel
when F is formed, and not in the bounded-real inequality, which squares them.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from ...backend import Array
from ...errors import if_possible
from ..arithmetic.rounding import Ball
from .basis import Basis
from .comparison import Comparison

_LARGEST_RICCATI = 3000  # states; beyond this the triangle inequality over the states must do


@dataclass(frozen=True)
class ForcedBound:
    """The L2 error of the response from rest is at most `alpha` times the input's L2 norm."""

    alpha: float
    proved: bool


class StateSpace(NamedTuple):
    A: Ball
    B: Ball
    C: Ball


def _through(basis: Basis, comparison: Comparison, first: Array, second: Array) -> float:
    """A bound on the gain of the joint basis for an input matrix of at most these magnitudes."""
    return _or_infinite(lambda: basis.gain(first) + comparison.rest.basis.gain(second))


def _or_infinite(bound: Callable[[], float]) -> float:
    with if_possible():
        return bound()
    return math.inf
