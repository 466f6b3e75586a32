"""The paper's a-priori figure 2 Σ_{i>n} σᵢ, with estimates of its rounding. No certificate rests on it."""

import numpy as np

from ..backend import Array, backend_of
from ..backend.linalg import column_norms, norm, row_norms
from ..proof.arithmetic.rounding import Ball, gamma
from ..proof.expansions.expansion import Expansion

# Estimates of how many roundings act, with room to spare.
_OF_A_SINGULAR_VALUE = 2
_OF_THE_SOLVER = 16
_OF_A_REDUCED_MATRIX = 32
_HIDDEN_VALUES = 8  # Hankel singular values that the noise may hide


def hankel_noise(observable: Array | None, reachable: Array) -> float:
    """About the rounding of each singular value of Zoᵀ Zc."""
    seen = 1.0 if observable is None else column_norms(observable)
    return gamma(_OF_A_SINGULAR_VALUE) * float(backend_of(reachable).xp.sum(seen * row_norms(reachable)))


def truncation_errors(sigma: np.ndarray, noise: float, condition: float, distance: float) -> np.ndarray:
    """Entry n is 2 Σ_{i>n} σᵢ, with the rounding of the σᵢ and the `distance` of their system from the model.

    The distance counts twice because singular perturbation takes its DC gain from the model itself.
    """
    tails = np.append(np.cumsum(sigma[::-1])[::-1], 0.0)
    from_noise = (len(tails) + _HIDDEN_VALUES) * noise
    from_solver = gamma(_OF_THE_SOLVER) * condition * sigma.max(initial=0)
    return np.asarray(2 * (tails + distance + from_noise + from_solver))


def reduced_rounding(sigma: np.ndarray, poles: np.ndarray) -> float:
    """The effect of rounding the reduced matrices, which slow poles amplify."""
    return float(gamma(_OF_A_REDUCED_MATRIX) * np.abs(poles).max() / np.abs(poles.real).min() * sigma[0])


def expansion_distance(full: Expansion, B: Array) -> float:
    """The H∞ distance of (S, WB, G), as computed, from the system with the input matrix B."""
    states = full.basis.G.mid.shape[1]
    error = (full.factor_error + gamma(2 * (B.shape[0] + states)) * norm(full.factor.rows)) * norm(B)
    return full.remainder_gain(Ball(B)) + full.basis.gain(np.zeros((states, 1)) + error)
