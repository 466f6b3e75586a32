"""The error maps of a pair of models: one for each stable form that is worth trying, from its best expansion."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._progress import stage
from ...backend import HOST
from ...backend.linalg import scale_rows, unscale_rows
from ...backend.threads import single_threaded
from ...equations.stability import require_stable
from ...errors import ConvergenceError, SingularError, StabilityError
from ...models import LTISystem, ReducedModel
from ...models.dynamics import Dynamics
from ...models.reduced import given_parts, provenance
from ...models.solutions import Solvers
from ...models.system import solutions
from ...proof.expansions.error_map import ResponseMap
from ...proof.expansions.expansion import Expansion
from ...proving.comparison import NAME
from ...proving.error_map import error_map
from ...structures.time_base import time_base, users_poles
from .given import as_given
from .sharpening import WIDE, narrowest, probe_states, width

NO_DECAY_PROOF = (
    "no Lyapunov function was found for the full model and it is too large for dense algebra, "
    "so its stability and decay rest on a random probe"
)
SOLVER_FAILURES = (StabilityError, ConvergenceError, SingularError)
# Below both of these sizes, the products of an error map gain nothing from threads.
_SMALL_REDUCED_ORDER = 200
_SMALL_BASIS = 500


class Aim(NamedTuple):
    """What an error map is for, and the width at which no sharper expansion is tried."""

    horizon: float | None
    enough: float
    is_for_trace: bool  # a trace takes the map for all time, so none is restricted to the horizon


@dataclass(frozen=True)
class Attempt:
    """The error map from one expansion of one stable form. `width` is its allowance as a share of the error."""

    width: float
    solvers: Solvers
    dynamics: Dynamics
    full: Expansion
    all_time: ResponseMap
    error: ResponseMap  # up to the horizon; `all_time` if there is none, and for a trace

    @property
    def assumption(self) -> str:
        """What keeps this map from being proved, or ""."""
        if self.dynamics.form.assumption:
            return self.dynamics.form.assumption
        return "" if self.full.decay.proved else NO_DECAY_PROOF


def attempts(fom: LTISystem, rom: ReducedModel, aim: Aim) -> list[Attempt]:
    """One attempt, or two with the undamped one first.

    For all time, both models must be stable as they are. On a horizon they are damped too, unless the undamped
    attempt is already proved and narrow.
    """
    if aim.horizon is None:
        return [_undamped(fom, rom, aim)]
    found = []
    try:
        undamped = _undamped(fom, rom, aim)
    except SOLVER_FAILURES:
        pass  # damping may make the models stable
    else:
        found.append(undamped)
        if undamped.width <= WIDE and undamped.full.decay.proved:
            return found

    base = time_base(fom.dt)
    growth_rate = max(base.growth_rate(np.linalg.eigvals(part.to(HOST).A)) for part in _parts(rom))
    try:
        found.append(best_attempt(solutions(fom).stable(aim.horizon, growth_rate), rom, aim))
    except SOLVER_FAILURES:
        if not found:
            raise
    return found


def _parts(rom: ReducedModel) -> set[LTISystem]:
    """The one or two systems of a reduced model."""
    return {rom.free, rom.forced or rom.free}


def _undamped(fom: LTISystem, rom: ReducedModel, aim: Aim) -> Attempt:
    """The attempt for the models as they are. It fails unless both are stable."""
    require_stable_parts(rom, fom.dt)
    return best_attempt(solutions(fom).stable(), rom, aim)


def require_stable_parts(rom: ReducedModel, dt: float | None) -> None:
    """Refuse a reduced model that is not stable without damping."""
    base = time_base(dt)
    with users_poles(base):
        for part in _parts(rom):
            given, _ = as_given(part, base)
            require_stable(given.A, NAME)


def best_attempt(solvers: Solvers, rom: ReducedModel, aim: Aim) -> Attempt:
    """From the first expansion of this stable form that is narrow enough, or else from its narrowest."""
    with solvers.realised() as first, stage("error map"):
        free, _ = given_parts(rom)
        reduced, reduced_form = as_given(free, first.base)
        probes = probe_states(provenance(rom).training, first)

        def attempt(dynamics: Dynamics, full: Expansion) -> tuple[float, Attempt]:
            """The width that one expansion gives, and its attempt."""
            output = dynamics.output_map(full)
            weights = dynamics.state_weights
            is_small = rom.free.order < _SMALL_REDUCED_ORDER and full.basis.S.mid.shape[0] < _SMALL_BASIS
            with single_threaded(is_small):
                state_map = unscale_rows(rom.state_map.T, weights).T
                all_time = error_map(full.basis, output, reduced.enclosure, reduced_form.C, state_map)
                X = scale_rows(probes, weights)
                if aim.is_for_trace:
                    error = all_time
                    share = width(all_time, output.blocks[0], X, dynamics.base, aim.horizon)
                else:
                    error = up_to(aim.horizon, dynamics, all_time)
                    share = width(error, output.blocks[0], X, dynamics.base)
            return share, Attempt(
                width=share, solvers=solvers, dynamics=dynamics, full=full, all_time=all_time, error=error
            )

        return narrowest(solvers.expansions(), attempt, aim.enough)


def up_to(horizon: float | None, dynamics: Dynamics, response: ResponseMap) -> ResponseMap:
    """The map of this response up to the horizon, if there is one."""
    return response if horizon is None else dynamics.base.restrict(response, horizon)
