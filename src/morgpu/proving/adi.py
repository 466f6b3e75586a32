"""An ADI run on Aᵀ whose steps are checked as they come, a batch at a time."""

from collections.abc import Iterator
from functools import partial
from typing import Any

from ..backend import HOST
from ..backend.threads import run_all
from ..equations.adi import Adi
from ..equations.sparse import SparsePencil
from ..proof.arithmetic.rounding import Ball
from ..proof.decay.protocol import Decay
from ..proof.expansions.adi import AdiCheck, Start
from ..proof.expansions.adi_step import Step
from ..proof.expansions.expansion import Expansion

_BATCH = 12  # steps that a device measures with one wait,
_BATCH_ENTRIES = 1 << 25  # as long as they hold no more entries than this


class CheckedRun:
    """For the pencil's exact A and E, which lie within `radii` of it."""

    def __init__(
        self, pencil: SparsePencil, radii: tuple[Any, Any], C: Ball, decay: Decay, *, tolerance: float, refine: bool
    ) -> None:
        C = C.to(HOST)
        self._backend = pencil.backend
        self.run = Adi(pencil, C.mid.T, transposed=True, tolerance=tolerance, weights=decay.weights, refine=refine)
        start = Start(self.run.first, self.run.directions, self.run.scale)
        self._check = AdiCheck(pencil, radii, C, start, decay, is_refined=refine)
        self._waiting: list[Step] = []
        self._batch = 1
        if not (self._backend.is_numpy or refine):
            self._batch = min(_BATCH, _BATCH_ENTRIES // max(start.R.size, 1))

    @property
    def errors(self) -> float:
        """What the steps that were checked so far add to the residual, in the run's unit."""
        return self._check.errors

    def steps(self, wanted: float) -> Iterator[Step]:
        """Until the residual is below `wanted` ‖Z‖, or so far below the errors that more steps narrow nothing."""
        for step in self.run.steps(lambda: min(self.errors / 2, self.run.required()), wanted):
            self._waiting.append(step)
            if len(self._waiting) >= self._batch:
                self._settle()
            yield step
        self._settle()

    def _settle(self) -> None:
        """Check the waiting steps, with their groups of columns side by side."""
        steps = self._waiting
        self._waiting = []
        if not steps:
            return
        shifts = [step.shift for step in steps]
        groups = zip(*(step.parts for step in steps), strict=True)
        tasks = [partial(self._check.measure, shifts, parts) for parts in groups]
        self._check.account(shifts, run_all(tasks, self._backend))

    def expansion(self) -> Expansion:
        """Once `steps` has ended."""
        assert not self._waiting
        factor = self.run.factor()
        return self._check.expansion(factor, self.run.store.compressions, self.run.accuracy)
