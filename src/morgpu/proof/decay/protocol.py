"""What the other chapters need to know of a model's decay (Lemma 9)."""

import math
from typing import Protocol

from ...backend import Array
from ..arithmetic.rounding import Ball
from .allowance import Allowance


class Decay(Protocol):
    """Bounds on the states of a stable system. Unless `proved`, they hold with high probability.

    The decay of Lemma 35 has its own norm in the place of ‖d ∘ x‖ and ‖x‖, and serves only the expansion of Lemma 36.
    """

    @property
    def proved(self) -> bool: ...

    @property
    def weights(self) -> Array | None:
        """d ≥ 1, which is large for states that decay fast. None stands for ones."""

    @property
    def l2(self) -> float:
        """κ with (∫‖d ∘ x‖² dt)^½ ≤ κ ‖x0‖."""

    @property
    def peak_ratio(self) -> float:
        """‖d ∘ x‖ never exceeds this times any of the bounds on its L2 norm; infinite where that is not known."""

    def l1(self, good_enough: float) -> Allowance:
        """A bound on ∫‖x‖ dt, on which no effort is spent once it is below `good_enough` ‖x0‖."""

    def input_gain(self, B: Ball) -> float:
        """A bound on ‖diag(d) (sI − A)⁻¹B‖ in H∞."""


class UniformDecay:
    """All that follows from κ alone."""

    weights = None
    peak_ratio = math.inf

    def __init__(self, l2: float, proved: bool) -> None:
        self.l2 = l2
        self.proved = proved

    def l1(self, good_enough: float) -> Allowance:
        """The Lyapunov function ∫‖x‖² dt is at most κ²‖x‖², so its root falls at a rate of at least ‖x‖/(2κ)."""
        return Allowance(2 * self.l2**2)

    def input_gain(self, B: Ball) -> float:
        """With an input, the same function obeys V̇ ≤ −‖x‖² + 2κ²‖x‖‖Bu‖."""
        return 2 * self.l2**2 * B.norm()
