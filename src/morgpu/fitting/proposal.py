"""From a budget of errors to a reduced model, which no certifier has seen yet."""

from dataclasses import dataclass

import numpy as np

from .._progress import stage
from ..backend import HOST
from ..backend.threads import single_threaded
from ..certification.offline.traces import reduced_in_units
from ..models import LTISystem, ReducedModel, ReductionInfo
from ..models.dynamics import Dynamics
from ..models.reduced import on_host, with_provenance
from ..models.solutions import Solvers
from ..models.system import fingerprint, home
from ..reduction.methods import Part, assemble
from .forced import ForcedOption, ForcedParts
from .goal import Goal
from .samples import WorkingSet
from .search import TINY, Candidate, Search, excess_over

_LEAST_FREE_SHARE = 1e-2  # of the budget, left to the free part even where the forced error takes it all
_WORTH_THREADS = 400  # coefficients of a sample, below which the search's matrices are too small to share out


@dataclass(frozen=True)
class _Design:
    """A free part, the forced part if it has its own, and the factor by which their errors exceed the budget."""

    free: Candidate
    forced: Part | None
    excess: float

    def rank(self) -> tuple[float, int]:
        """Smaller is better: designs within the budget go by their order, and before all others."""
        forced_order = 0 if self.forced is None else self.forced.system.order
        return max(self.excess, 1.0), self.free.order + forced_order


class Proposer:
    """Makes small models of `fom` for the working set.

    `solvers` and `dynamics` are those of the model that is searched: `fom`, with its outputs times `units` if given.
    """

    def __init__(
        self,
        fom: LTISystem,
        solvers: Solvers,
        dynamics: Dynamics,
        units: np.ndarray | None,
        working: WorkingSet,
        goal: Goal,
    ) -> None:
        self._fom = fom
        self._dynamics = dynamics
        self._units = units
        self._working = working
        self._goal = goal
        self._forced_parts = ForcedParts(solvers, dynamics, goal)

    def propose(self, budget: np.ndarray, number: int) -> ReducedModel:
        """The smallest model found whose damped L2 errors are within `budget`, or else the closest.

        `budget` has an entry for each working sample. `number` counts the proposals, and is the model's `iterations`.
        """
        goal = self._goal
        misses = (goal.count - goal.needed) * len(budget) // goal.count  # the working set's part of those allowed
        options = self._forced_parts.options(budget, self._working.input_norms, misses)
        if options:
            designs = [self._design(budget, misses, option) for option in options]
            design = min(designs, key=_Design.rank)
        else:
            design = self._design(budget, misses, None)

        rom = self._assemble(design, number)
        if self._units is not None:
            rom = reduced_in_units(rom, 1 / self._units)
        rom = with_provenance(rom, self._working.mixtures, fingerprint(self._fom))
        return rom.to(home(self._fom))

    def _design(self, budget: np.ndarray, misses: int, option: ForcedOption | None) -> _Design:
        """Search for a free part within the errors and the order that this forced part leaves."""
        forced = None
        forced_errors = np.zeros_like(budget)
        max_order = self._goal.max_order
        if option is not None:
            forced = option.part
            forced_errors = option.alpha * self._working.input_norms
            max_order -= forced.system.order
        free_budget = np.maximum(budget - forced_errors, _LEAST_FREE_SHARE * budget)
        free = self._search(free_budget, misses, int(min(max_order, self._fom.order)))
        excess = excess_over(np.maximum(budget, TINY), free.errors + forced_errors, misses)
        return _Design(free, forced, excess)

    def _search(self, budget: np.ndarray, misses: int, max_order: int) -> Candidate:
        """The search's free part; one with no output if the samples have none, or if the search finds no model."""
        coefficients = self._working.coefficients
        sizes = self._working.sizes
        rows = coefficients.shape[0]
        if sizes.any():
            with stage("searching for an order"), single_threaded(rows < _WORTH_THREADS):
                candidate = Search(self._dynamics.expansion, coefficients, budget, misses).run(max_order)
            if candidate is not None:
                return candidate
        return Candidate(A=-HOST.eye(1), C=HOST.zeros(self._fom.outputs, 1), lift=HOST.zeros(1, rows), errors=sizes)

    def _assemble(self, design: _Design, number: int) -> ReducedModel:
        """The model in the user's time and states. With no forced part of its own, the free part takes the input."""
        dynamics = self._dynamics
        scaled_map = dynamics.expansion.factor.pull(design.free.lift)
        is_shared = design.forced is None and dynamics.B is not None
        if is_shared:
            system = on_host(design.free.A, scaled_map @ dynamics.B, design.free.C, dynamics.D)
        else:
            system = on_host(design.free.A, None, design.free.C, None)
        info = ReductionInfo("fit", iterations=number)
        free = Part(system=system, state_map=dynamics.pulled(scaled_map), alpha=None, info=info)
        forced = free if is_shared else design.forced
        return assemble("fit", free, forced, dynamics, dynamics.base.growth(self._goal.horizon))
