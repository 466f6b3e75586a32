"""The error of a fit that found no passing model."""

from typing import Any

import numpy as np

from ..certification import Certifier
from ..errors import InputError
from ..models import ReducedModel
from .goal import Goal
from .policies import Decision
from .trial import Trial

_ROUND_UP = 1 + 1e-9  # so that the best model does pass at `best_tol`, despite the rounding of the ratios


class FitError(InputError):
    """No model meets the tolerance. `rom` and `certifier` are the best found, and meet `best_tol`.

    With a relative tolerance `best_tol` is relative too; with both kinds, or one for each sample,
    it is the factor by which they would have to grow.
    """

    def __init__(self, message: str, best_tol: float, rom: ReducedModel, certifier: Certifier) -> None:
        super().__init__(message)
        self.best_tol = best_tol
        self.rom = rom
        self.certifier = certifier

    def __reduce__(self) -> tuple[Any, ...]:
        return FitError, (str(self), self.best_tol, self.rom, self.certifier)


def fit_error(goal: Goal, best: Trial, decision: Decision) -> FitError:
    """The error that says why the goal was missed and how near `best` came."""
    if goal.rtol is None and np.ndim(goal.tol) == 0:
        best_tol = best.excess * goal.tol * _ROUND_UP
        reached = f"the best tolerance reached is {best_tol:.3g}"
    elif goal.rtol and goal.tol is None:
        best_tol = best.excess * goal.rtol * _ROUND_UP
        reached = f"the best relative tolerance reached is {best_tol:.3g}"
    else:
        best_tol = best.excess * _ROUND_UP
        reached = f"the best reached is {best_tol:.3g} times the tolerance"

    if decision.cause:
        reason = f"because it is below what rounding allows ({decision.cause})"
    elif decision.limit:
        reason = decision.limit
    elif best.rom.order >= goal.max_order - 1:
        reason = f"within the maximum order {goal.max_order}"
    else:
        reason = "because it is below what rounding allows"
    message = f"the tolerance cannot be met {reason}: {reached}, at order {best.rom.order}"
    return FitError(message, best_tol, best.rom, best.certifier)
