"""When an ADI run that has not met its tolerance should end."""

import math

REQUIRED = 1e-7  # of ‖R‖, so 1e-14 of the Lyapunov residual; less than this is a failure
GROWN = 1e12  # of ‖R‖: after such growth, rounding leaves too few digits
_PATIENCE = 300  # steps without halving the residual
_LATE_PATIENCE = 60  # the same once the tolerance is met, where further steps only sharpen
_OVERTIME_FACTOR = 2.5  # times the steps to `REQUIRED`; at a steady rate twice as many would square the residual
_OVERTIME_STEPS = 20  # on top of that, for runs too short to have a steady rate


class Progress:
    """Follows the residual of a run, relative to its first."""

    def __init__(self, tolerance: float, max_steps: int) -> None:
        self._tolerance = tolerance
        self._max_steps = max_steps
        self._best = math.inf
        self._best_at = 0
        self._required_at: int | None = None
        self.is_stuck = False
        self.may_stop = False  # the required residual was reached, and more is not worth its steps

    def record(self, relative: float, steps: int) -> None:
        if relative < self._best / 2:
            self._best = relative
            self._best_at = steps
        if self._required_at is None and steps > 0 and relative < REQUIRED:
            self._required_at = steps
        patience = _PATIENCE if relative > self._tolerance else _LATE_PATIENCE
        has_stalled = steps - self._best_at > patience
        self.is_stuck = steps >= self._max_steps or has_stalled or relative > GROWN
        if self._required_at is not None:
            is_overdue = steps > _OVERTIME_FACTOR * self._required_at + _OVERTIME_STEPS
            self.may_stop = self.is_stuck or is_overdue
