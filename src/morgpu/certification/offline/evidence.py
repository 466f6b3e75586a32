"""From a pair of models to all that a certifier holds."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._cache import Lazy, Memo
from ..._progress import stage
from ...backend import HOST
from ...backend.linalg import scale_rows, unscale_rows
from ...backend.threads import single_threaded
from ...checks import check_range
from ...equations.stability import require_stable
from ...errors import ConvergenceError, InputError, SingularError, StabilityError
from ...models import LTISystem, ReducedModel
from ...models.dynamics import Dynamics
from ...models.reduced import given_parts, provenance
from ...models.solutions import Solvers
from ...models.system import solutions, with_output_units
from ...proof.arithmetic.assumptions import arithmetic_fault
from ...proof.enclosures.enclosure import Enclosure
from ...proof.expansions.error_map import ResponseMap
from ...proof.expansions.expansion import Expansion
from ...proof.expansions.forced import ForcedBound
from ...proving.comparison import NAME
from ...proving.compression import compress, guide_rows
from ...proving.error_map import error_map
from ...structures.time_base import time_base, users_poles
from .alpha import alpha_by_impulse, verify_alpha
from .given import as_given
from .sharpening import (
    SMALL,
    WIDE,
    WIDE_FOR_INPUTS,
    WIDE_FOR_INPUTS_IF_SMALL,
    WIDE_FOR_PEAKS,
    WORTH_SHARPENING,
    narrowest,
    probe_states,
    width,
)
from .traces import Traced, Tracer, exact_units, reduced_in_units

NO_DECAY_PROOF = (
    "no Lyapunov function was found for the full model and it is too large for dense algebra, "
    "so its stability and decay rest on a random probe"
)
_WORTH_FOLLOWING = 1000  # states of a trace, up to which it is followed in time for the sake of alpha
SOLVER_FAILURES = (StabilityError, ConvergenceError, SingularError)


@dataclass(frozen=True)
class Evidence:
    """The enclosures and the forced bound. Only relative tolerances need `output`, and only inputs `forced`."""

    error: Enclosure
    ceiling: Enclosure | None
    output: Lazy[Enclosure]
    forced: Lazy[ForcedBound | None]
    assumption: str  # what keeps the intervals from being proved
    error_trace: Lazy[Traced | None]  # None where a file has none
    output_trace: Lazy[Traced | None]
    weights: np.ndarray | None = None  # of the outputs, if the norm is the peak

    def mapped(self, change: Callable[[Enclosure], Enclosure]) -> "Evidence":
        """With each enclosure changed alike."""
        made = Memo[Enclosure, Enclosure]()  # a trace may share its enclosure

        def once(enclosure: Enclosure) -> Enclosure:
            return made.get(enclosure, lambda: change(enclosure))

        def changed(trace: Lazy[Traced | None]) -> Lazy[Traced | None]:
            return Lazy(lambda: (old := trace()) and replace(old, enclosure=once(old.enclosure)))

        return replace(
            self,
            error=once(self.error),
            ceiling=self.ceiling and once(self.ceiling),
            output=Lazy(lambda: once(self.output())),
            error_trace=changed(self.error_trace),
            output_trace=changed(self.output_trace),
        )


class _Attempt(NamedTuple):
    """The error map from one expansion of one stable form: for all time, and up to the horizon."""

    width: float
    solvers: Solvers
    dynamics: Dynamics
    full: Expansion
    whole: ResponseMap
    error: ResponseMap

    @property
    def assumption(self) -> str:
        return self.dynamics.form.assumption or ("" if self.full.decay.proved else NO_DECAY_PROOF)


def gather(fom: LTISystem, rom: ReducedModel, horizon: float | None, output_weights: np.ndarray | None) -> Evidence:
    """The evidence for `rom`, which is on the back end of `fom`. Weights of the outputs ask for the peak norm."""
    scale = output_weights
    if scale is not None and (units := exact_units(scale)) is not None:
        fom, rom, scale = with_output_units(fom, units), reduced_in_units(rom, units), scale / units
    free = rom.free.to(HOST)
    for name, M in (("A", free.A), ("C", free.C), ("state map", rom.state_map)):
        check_range(f"the reduced model's {name}", M)
    attempts = _attempts(fom, rom, horizon, WIDE if scale is None else WIDE_FOR_PEAKS)
    best = min(attempts, key=lambda attempt: (bool(attempt.assumption), attempt.width))
    attempts = [attempt for attempt in attempts if attempt.assumption == best.assumption]
    assumption = best.assumption or solutions(fom).spoiled or arithmetic_fault(best.dynamics.backend)
    dynamics, full, training, forced = best.dynamics, best.full, provenance(rom).training, given_parts(rom)[1]

    enclosures = Memo[ResponseMap, Enclosure]()

    def enclose(response: ResponseMap, weights_of: Dynamics) -> Enclosure:
        return enclosures.get(response, lambda: compressed(response, weights_of))

    def compressed(response: ResponseMap, weights_of: Dynamics) -> Enclosure:
        weights = weights_of.state_weights
        with single_threaded():
            guides = guide_rows(
                None if training is None else scale_rows(training, weights), dynamics.backend, fom.order
            )
        return compress(response, guides, weights)

    ceiling, candidates = None, [attempt.solvers for attempt in attempts]
    if horizon is not None and not attempts[0].dynamics.base.rate and scale is None:
        ceiling = enclose(attempts[0].whole, attempts[0].dynamics)

    def alpha() -> ForcedBound:
        bounds = [verify_alpha(solvers, forced, horizon) for solvers in candidates]
        is_small = full.basis.G.mid.shape[1] <= _WORTH_FOLLOWING
        if horizon is not None and is_small and 0 < bounds[0].alpha < math.inf:
            with suppress(InputError, *SOLVER_FAILURES):
                bounds.append(alpha_by_impulse(traced_error(), horizon, is_decay_proved=not best.assumption))
        return min(bounds, key=lambda bound: (not bound.proved, bound.alpha))

    response, tracer = (
        Lazy(lambda: dynamics.output_map(full)),
        Tracer(dynamics, full, lambda r: enclose(r, dynamics), scale),
    )

    def error_trace() -> Traced:
        """A long input multiplies its allowance, so a small model gets its sharpest expansion."""
        found = [tracer.error(rom, best.whole)]
        enough = WIDE_FOR_INPUTS_IF_SMALL if fom.order <= SMALL else WIDE_FOR_INPUTS
        if fom.order <= WORTH_SHARPENING and found[0].input_share > enough:
            other = _attempt(best.solvers, rom, None, 0.0)  # a trace is for all time
            if other.full is not full and other.assumption == best.assumption:
                sharper = Tracer(other.dynamics, other.full, lambda r: enclose(r, other.dynamics), scale)
                found.append(sharper.error(rom, other.whole))
        return min(found, key=lambda traced: traced.input_share)

    traced_error = Lazy(error_trace)
    return Evidence(
        enclose(best.error, dynamics),
        ceiling,
        Lazy(lambda: enclose(_up_to(horizon, dynamics, response()), dynamics)),
        Lazy(alpha),
        assumption,
        Lazy(traced_error),
        Lazy(lambda: tracer.output(response())),
        output_weights,
    )


def _attempts(fom: LTISystem, rom: ReducedModel, horizon: float | None, enough: float) -> list[_Attempt]:
    """Without damping if both models are stable; and with it, on a horizon, unless that was proved and narrow."""
    base, parts, found = time_base(fom.dt), {rom.free, rom.forced or rom.free}, []
    with suppress(*(() if horizon is None else SOLVER_FAILURES)):
        with users_poles(base):
            for part in parts:
                require_stable(as_given(part, base)[0].A, NAME)
        found.append(_attempt(solutions(fom).stable(), rom, horizon, enough))
    if horizon is not None and (not found or found[0].width > WIDE or not found[0].full.decay.proved):
        growth_rate = max(base.growth_rate(np.linalg.eigvals(part.to(HOST).A)) for part in parts)
        with suppress(*(SOLVER_FAILURES if found else ())):
            found.append(_attempt(solutions(fom).stable(horizon, growth_rate), rom, horizon, enough))
    return found


def _attempt(solvers: Solvers, rom: ReducedModel, horizon: float | None, enough: float) -> _Attempt:
    with solvers.realised() as first, stage("error map"):
        (reduced, form), probes = (
            as_given(given_parts(rom)[0], first.base),
            probe_states(provenance(rom).training, first),
        )

        def attempt(dynamics: Dynamics, full: Expansion) -> tuple[float, _Attempt]:
            output, weights = dynamics.output_map(full), dynamics.state_weights
            with single_threaded(rom.free.order < 200 and full.basis.S.mid.shape[0] < 500):
                whole = error_map(
                    full.basis, output, reduced.enclosure, form.C, unscale_rows(rom.state_map.T, weights).T
                )
                error = _up_to(horizon, dynamics, whole)
                share = width(error, output.blocks[0], scale_rows(probes, weights))
            return share, _Attempt(share, solvers, dynamics, full, whole, error)

        return narrowest(solvers.expansions(), attempt, enough)


def _up_to(horizon: float | None, dynamics: Dynamics, response: ResponseMap) -> ResponseMap:
    return response if horizon is None else dynamics.base.restrict(response, horizon)
