"""A bound on the H∞ norm of a small system, by the bounded-real lemma (Lemma 19)."""

import math
from dataclasses import dataclass

import numpy as np

from ...backend.linalg import unit_scale
from ..arithmetic.definiteness import is_positive_definite
from ..arithmetic.rounding import SAFETY, Ball, block


@dataclass(frozen=True, eq=False)
class SmallSystem:
    """Balls on the host, with entries near 1. The gain of the system that they stand for is theirs times `unit`."""

    A: Ball
    B: Ball
    C: Ball
    D: Ball
    unit: float

    @staticmethod
    def of(A: Ball, B: Ball, C: Ball, D: Ball) -> "SmallSystem":
        """In units of time and of the input that are powers of two. The unit of time does not change a gain."""
        root_of_rate = unit_scale(np.sqrt(np.abs(A.mid)))
        timed_B = B.scaled(1 / root_of_rate)
        unit = unit_scale(np.vstack([timed_B.mid, D.mid]))
        return SmallSystem(
            A=A.scaled(root_of_rate**-2),
            B=timed_B.scaled(1 / unit),
            C=C.scaled(1 / root_of_rate),
            D=D.scaled(1 / unit),
            unit=unit,
        )

    def gain_bound(self, level: float, proposal: np.ndarray) -> float:
        """The gain for `level`, if the proposed P shows a gain below 1 for (A, B/level, C, D/level); else infinite."""
        P = (proposal + proposal.T) * 0.5
        if level > 0 and has_gain_below_one(self.A, self.B.times(1 / level), self.C, self.D.times(1 / level), P):
            return SAFETY * level * self.unit
        return math.inf


def has_gain_below_one(A: Ball, B: Ball, C: Ball, D: Ball, P: np.ndarray) -> bool:
    """Whether the symmetric P is definite and d/dt xᵀPx + ‖y‖² − ‖u‖² < 0 for all x and u, so that ‖y‖ ≤ ‖u‖ in L2.

    Each of the three terms is a quadratic form in [x; u].
    """
    states, inputs = B.mid.shape
    half_rate = block([[Ball(P) @ block([[A, B]])], [Ball(np.zeros((inputs, states + inputs)))]])
    output = block([[C, D]])
    supply = Ball(np.diag(np.append(np.zeros(states), np.ones(inputs))))
    margin = supply - output.T @ output - half_rate - half_rate.T
    return is_positive_definite(Ball(P)) and is_positive_definite(margin)
