"""The policy of a modal fit: how many shapes to try next. Nothing here bears on a proof."""

import math

from ..models import ReducedModel
from .goal import Goal
from .policies import Decision
from .shapes import ModalProposer
from .trial import Trial

_FORECASTS = 5  # trials that follow the forecast; later ones double or halve, which limits their number
_FIRST_REACH = 64  # shapes; so far the forecast is followed before any certifier has checked it
_REACH = 4  # and later to this multiple of a count that failed


class Counting:
    """Brackets the number of shapes until one count passes and the one below it fails.

    The forecast, scaled to agree with the last trial, picks each count. Where it is exact, two trials are enough.
    """

    max_trials = 40  # more than the forecasts, the doublings and the halvings together
    screens_first = False

    def __init__(self, goal: Goal, proposer: ModalProposer) -> None:
        self._proposer = proposer
        self._max_order = goal.max_order
        self._most = int(goal.max_order // 2)
        self._failing = proposer.least - 1  # the largest count that is known to fail
        self._passing: int | None = None  # the least that is known to pass
        self._count = self._by_forecast(1.0)

    def propose(self, number: int) -> ReducedModel:
        return self._proposer.propose(self._count, number)

    def review(self, trial: Trial, number: int) -> Decision:
        """Narrow the bracket by this trial, and stop or choose a count within it."""
        if trial.passes:
            self._passing = self._count
        else:
            self._failing = self._count
        if self._passing == self._failing + 1:
            return Decision(stop=True)
        if self._passing is None:
            if trial.is_lost_in_width():
                return Decision(stop=True, cause=trial.cause_of_width())
            if self._count == self._most:
                return Decision(stop=True, limit=f"within the maximum order {self._max_order}")
            if self._within_limits(self._count + 1) == self._count:
                return Decision(stop=True, limit="with every mode of the structure")

        self._proposer.attend_to(trial.ratios)
        forecast = self._proposer.forecast(self._count)
        if number < _FORECASTS and 0 < forecast < math.inf and trial.excess < math.inf:
            self._count = self._by_forecast(trial.excess / forecast)
        elif self._passing is None:
            self._count = self._within_limits(2 * self._count)
        else:
            self._count = (self._failing + self._passing) // 2
        return Decision()

    def _within_limits(self, count: int) -> int:
        return self._proposer.available(min(count, self._most))

    def _by_forecast(self, factor: float) -> int:
        """The least count in the bracket whose forecast, times `factor`, passes; the largest in reach if none does."""

        def passes(count: int) -> bool:
            return factor * self._proposer.forecast(count) <= 1

        low = self._failing
        if self._passing is not None:
            high = self._passing - 1
            if not passes(high):
                return high
        else:
            reach = max(_FIRST_REACH, _REACH * (low + 1))
            high = low + 1
            while not passes(high):  # in growing strides, so that few modes are computed in vain
                low = high
                high = self._within_limits(min(2 * high - self._failing, reach))
                if high <= low:
                    return low
        while high - low > 1:
            middle = (low + high) // 2
            if passes(middle):
                high = middle
            else:
                low = middle
        return high
