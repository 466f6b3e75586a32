"""States and outputs over a very short interval, as polynomials in time (Lemma 21)."""

import math
from dataclasses import dataclass

import numpy as np

from ...backend.linalg import column_norms
from ..arithmetic.rounding import Ball, block, gamma, magnitude_norm
from .flow import FIRST_STEP
from .rows import Rows, block_norms

TERMS = 10  # they leave 1e-18


@dataclass(frozen=True, eq=False)
class Series:
    """At the share τ of an interval, a function of z is within `errors` · (the sizes of z) of Σ τᵏ terms[k] z.

    The errors also cover one call of `shortened`, and one sum of the terms with weights.
    """

    terms: np.ndarray
    errors: np.ndarray

    def shortened(self, share: float) -> "Series":
        """For the first `share` of the interval, with the z of that part: its rises are that share of ours."""
        inputs = len(self.errors) // 2
        powers = share ** np.arange(TERMS)
        weights = np.repeat(powers[:, None], self.terms.shape[2], axis=1)
        first_rise = weights.shape[1] - inputs
        weights[1:, first_rise:] = powers[:-1, None]  # the part's own rises bring one factor of `share`
        return Series(self.terms * weights[:, None, :], self.errors)

    def combined(self, weights: np.ndarray) -> Rows:
        """A block of rows Σₖ weights[i, k] terms[k] for each i. No column of `weights` may have a norm above 1."""
        blocks = np.tensordot(weights, self.terms, axes=1)
        return Rows(blocks.reshape(-1, self.terms.shape[2]), self.errors)


def taylor_series(G: Ball, D: Ball, Sh: Ball, Fh: np.ndarray) -> Series:
    """Of y = G w + D u along ẇ = S w + F u, over a time h with ‖Sh‖ ≤ FIRST_STEP."""
    order, inputs = Fh.shape
    of_state = block([[Sh, Ball(Fh), Ball(np.zeros((order, inputs)))]])
    of_input = Ball(np.eye(2 * inputs, order + 2 * inputs, k=order + inputs))
    generator = block([[of_state], [of_input]])  # dz/dτ = generator z
    terms = [block([[G, D, Ball(np.zeros(D.mid.shape))]])]
    for k in range(1, TERMS):
        terms.append((terms[-1] @ generator).times(1 / k, roundings=1))

    errors = _truncation(magnitude_norm(G.magnitude()), column_norms(Fh))
    for k, term in enumerate(terms):
        roundings = 2 * k + TERMS + 8  # the power of a share, the sum, and the weights
        errors = errors + block_norms(term.radii() + gamma(roundings) * np.abs(term.mid), order)
    return Series(np.stack([term.mid for term in terms]), errors)


def _truncation(output_size: float, input_sizes: np.ndarray) -> np.ndarray:
    """Term k holds G (Sh)ᵏ/k! for the state, G (Sh)ᵏ⁻¹Fh/k! for a value and G (Sh)ᵏ⁻²Fh/k! for a rise.

    Each term is less than half of the one before, so twice the first that is left out bounds them all.
    """
    for_state = 2 * output_size * FIRST_STEP**TERMS / math.factorial(TERMS)
    for_values = for_state * input_sizes / FIRST_STEP
    return np.concatenate([[for_state], for_values, for_values / FIRST_STEP])
