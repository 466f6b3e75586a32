"""Polynomials that follow the outputs over an interval of time, with a bound on what they miss (Lemma 33)."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev

from .horizon import Flow, Span
from .rounding import SAFETY, Ball, block, gamma

DEGREE = 16


@dataclass(frozen=True)
class Panel:
    """From the state z, the outputs are within factor (‖missed.L z‖ + missed.absolute ‖z‖) of Σ (Cᵢ z) Tᵢ.

    `coefficients` stacks the Cᵢ. In discrete time they give the outputs themselves, one step after another.
    """

    coefficients: np.ndarray
    missed: Span
    levels: int = 1
    is_discrete: bool = False

    @property
    def factor(self) -> float:
        terms = 1 if self.is_discrete else (DEGREE + 1) * self.levels
        return SAFETY * math.sqrt(terms) * (1 + 2 * self.missed.relative)

    @property
    def error(self) -> float:
        """What is missed beside factor ‖missed.L z‖, with the rounding of both products, for a unit state."""
        sizes = float(np.linalg.norm(self.coefficients) + np.linalg.norm(self.missed.L))
        return self.factor * (self.missed.absolute + gamma(self.coefficients.shape[1] + 16) * sizes)

    def doubled(self, flow: Flow) -> "Panel":
        """This panel, over which `flow` moves the state, and another like it."""
        later, error = flow.after(self.coefficients)
        both, missed = np.vstack([self.coefficients, later]), self.missed
        if self.is_discrete:
            return Panel(both, Span(missed.L, SAFETY * (missed.absolute * max(flow.size, 1) + error)), 1, True)
        halves, width = _halves(), both.shape[1]
        both = both.reshape(2 * (DEGREE + 1), -1)
        merged = np.linalg.pinv(halves) @ both
        change = (Ball(halves) @ Ball(merged) - Ball(both)).reshaped(-1, width)
        missed = missed.followed_by(missed, flow)
        stacked = Span(np.vstack([missed.L, change.mid]), missed.absolute + change.error() + error, missed.relative)
        return Panel(merged.reshape(-1, width), stacked, self.levels + 1)


def taylor_panel(terms: list[Ball], truncation: float) -> Panel:
    """For the outputs Σ terms[k] z τᵏ on 0 ≤ τ ≤ 1, which miss at most `truncation` ‖z‖."""
    width, powers = terms[0].mid.shape[1], np.zeros((DEGREE + 1, len(terms)))
    for k in range(len(terms)):  # dyadic numbers of few digits, so exact
        powers[: k + 1, k] = chebyshev.chebpow([0.5, 0.5], k)
    series = (Ball(powers) @ block([[term.reshaped(1, -1)] for term in terms])).reshaped(-1, width)
    return Panel(series.mid, Span(np.zeros((1, width)), series.error() + truncation))


def step_panel(outputs: Ball) -> Panel:
    return Panel(outputs.mid, Span(np.zeros((1, outputs.mid.shape[1])), outputs.error()), 1, True)


@cache
def _halves() -> np.ndarray:
    """From a Chebyshev series to those of its left and its right half. It is exact, like `powers` above."""
    found = np.zeros((2, DEGREE + 1, DEGREE + 1))
    for half, shift in zip(found, (-1.0, 1.0), strict=True):
        half[0, 0], half[:2, 1] = 1.0, (shift / 2, 0.5)
        for k in range(2, DEGREE + 1):
            half[: k + 1, k] = chebyshev.chebmulx(half[:k, k - 1])
            half[:, k] += shift * half[:, k - 1] - half[:, k - 2]
    return found.reshape(-1, DEGREE + 1)


def at_nodes(intervals: int, share: float) -> tuple[np.ndarray, np.ndarray, float]:
    """Places in the first `share` of a panel, the Tᵢ there, and by what factor a polynomial can exceed its values."""
    places = share * (1 - np.cos(np.linspace(0, np.pi, intervals + 1))) / 2
    return places, chebyshev.chebvander(2 * places - 1, DEGREE), 1 / math.cos(DEGREE * math.pi / (2 * intervals))


EVALUATION = gamma(64 * DEGREE**2)  # of Σ|cᵢ|: the rounding of a node, by Markov's inequality, and of the sum
