"""A bound on the H∞ norm of a small system, by the bounded-real lemma (Lemma 19)."""

import math
from typing import NamedTuple

import numpy as np

from ...backend.linalg import power_of_two, unit_scale
from ...equations.riccati import FrequencyResponse, solve_riccati
from ..arithmetic.definiteness import is_positive_definite
from ..arithmetic.rounding import SAFETY, Ball, block

_LEVELS = (1.01, 1.035, 1.2, 2.0, 8.0, 100.0)  # above the highest gain that was seen


class Peak(NamedTuple):
    """`seen` is about a gain that the system has. `bound` is proved, and infinite where no proof was found."""

    seen: float
    bound: float


def has_gain_below_one(A: Ball, B: Ball, C: Ball, D: Ball, P: np.ndarray) -> bool:
    """Whether P ≻ 0 and d/dt xᵀPx + ‖y‖² − ‖u‖² < 0 for all x and u, so that ‖y‖ ≤ ‖u‖ in L2 from rest."""
    inputs = B.mid.shape[1]
    rate = block([[Ball(P) @ block([[A, B]])], [Ball(np.zeros((inputs, len(P) + inputs)))]])
    output, supply = block([[C, D]]), Ball(np.diag(np.append(np.zeros(len(P)), np.ones(inputs))))
    return is_positive_definite(Ball(P)) and is_positive_definite(supply - output.T @ output - rate - rate.T)


@np.errstate(all="ignore")
def peak_gain(A: Ball, B: Ball, C: Ball, D: Ball, below: float = math.inf) -> Peak:
    """The H∞ norm of every member of these balls on the host. No bound above `below` is sought.

    Sampling proposes a level, a Riccati equation proposes P, and `has_gain_below_one` decides.
    """
    root = unit_scale(np.sqrt(np.abs(A.mid)))  # of the unit of time
    A, B, C = A.scaled(root**-2), B.scaled(1 / root), C.scaled(1 / root)
    unit = unit_scale(np.vstack([B.mid, D.mid]))
    B, D = B.scaled(1 / unit), D.scaled(1 / unit)
    response = FrequencyResponse(A.mid, B.mid, C.mid, D.mid)
    gains, states = response.samples()
    seen = max(float(gains.max()), float(np.linalg.norm(D.mid, 2)))
    # The inequality must hold with a margin for rounding. Each state gets a share by the size of its entries.
    shares = _equilibrium(np.abs(A.mid) + np.abs(A.mid.T))
    energies = np.einsum("fij,i->f", np.abs(states) ** 2, shares)
    for level in (seen * factor for factor in _LEVELS if 0 < seen * factor * unit < below):
        margin = min(np.min((level**2 - gains**2) / energies) / 4, 0.01) * shares
        inputs, feedthrough = B.times(1 / level), D.times(1 / level)
        P = _propose(A.mid, inputs.mid, C.mid, feedthrough.mid, margin)
        if P is not None and has_gain_below_one(A, inputs, C, feedthrough, P):
            return Peak(seen * unit, SAFETY * level * unit)
    return Peak(seen * unit, math.inf)


def _equilibrium(M: np.ndarray) -> np.ndarray:
    """d for which each row of M/√(d dᵀ) has its largest entry near 1."""
    d = np.ones(len(M))
    for _ in range(8):
        d *= power_of_two((M / np.sqrt(np.outer(d, d))).max(axis=1))
    return d


def _propose(A: np.ndarray, B: np.ndarray, C: np.ndarray, D: np.ndarray, margin: np.ndarray) -> np.ndarray | None:
    """P that turns the inequality into an equation, with diag(margin) to spare."""
    weight = np.linalg.inv(np.eye(B.shape[1]) - D.T @ D)
    Q = C.T @ (C + D @ weight @ (D.T @ C)) + np.diag(margin)
    return solve_riccati(A + B @ weight @ (D.T @ C), 1.001 * B @ weight @ B.T, Q)
