"""The bound on the forced error, for a pair of models as they were given."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ..._progress import stage
from ...backend import HOST
from ...backend.threads import single_threaded
from ...checks import check_range
from ...errors import InputError
from ...integration.steps import horizon_length
from ...models import LTISystem
from ...models.dynamics import Dynamics
from ...models.solutions import Solvers
from ...proof.arithmetic.rounding import Ball
from ...proof.expansions.expansion import Expansion
from ...proof.expansions.forced import ForcedBound, StateSpace
from ...proof.time.gain import horizon_gain
from ...proving.forced import forced_bound
from ...structures.time_base import Continuous
from ..ladder import Ladder
from .given import as_given
from .input_units import feedthrough_in_units, in_input_units, input_units
from .sharpening import WIDE, WORTH_SHARPENING, narrowest
from .traces import Traced

_SEGMENTS = 128  # of a horizon: over each, even the fastest growth that is allowed is a factor of e
_WIDE_FOR_ALPHA = 5 * WIDE  # an allowance above this share of alpha is worth a sharper expansion
_WORTH_THREADS = 300  # states of the basis and the reduced model together, from which products gain from threads


def verify_alpha(solvers: Solvers, part: LTISystem | None, horizon: float | None) -> ForcedBound:
    """The bound for the full model less the forced `part` of a reduced one. It is infinite for an improper model."""
    form = solvers.dynamics.form
    if form.B is None:
        return ForcedBound(0.0, True)
    if form.is_proper is False:
        return ForcedBound(math.inf, True)

    def attempt(dynamics: Dynamics, full: Expansion) -> tuple[float, ForcedBound]:
        """A rank and the bound. The least rank wins, and zero says that no sharper expansion is wanted."""
        bound, remainder = _forced(dynamics, full, part)
        is_sharp = bound.proved and remainder <= _WIDE_FOR_ALPHA * bound.alpha
        if is_sharp or form.pencil.order > WORTH_SHARPENING:
            return 0.0, bound
        rank = bound.alpha if bound.proved else math.inf
        return rank, bound

    with solvers.realised():
        bound = narrowest(solvers.expansions(), attempt, enough=0.0)
    alpha = math.nextafter(bound.alpha * solvers.base.growth(horizon), math.inf)
    if not math.isfinite(alpha):
        raise InputError("the forced error is beyond the range of double precision; change the units of the inputs")
    return ForcedBound(alpha, bound.proved and bool(form.is_proper) and not form.assumption)


def alpha_by_impulse(traced: Traced, horizon: float, *, is_decay_proved: bool) -> ForcedBound:
    """The bound from the norm of the impulse response: the sharper one on a short horizon, or for unstable models."""
    trace = traced.trace
    ladder = Ladder(trace, for_peaks=False)
    end = horizon_length(horizon, trace.dt)
    if trace.dt is None:
        lengths = [end / _SEGMENTS] * _SEGMENTS
    else:
        segment = math.ceil(end / _SEGMENTS)
        count, rest = divmod(end - 1, segment)
        pulse = Fraction(1)  # `horizon_gain` takes the step of the pulse by itself
        lengths = [pulse, *[Fraction(segment)] * count, rest]
    return ForcedBound(horizon_gain(trace, lengths, ladder.rungs), is_decay_proved and not trace.assumption)


def _forced(dynamics: Dynamics, full: Expansion, part: LTISystem | None) -> tuple[ForcedBound, float]:
    """The bound, and the part of it that is allowance."""
    with forced_pair(dynamics, full, part) as pair:
        bound, remainder = forced_bound(full, pair.B, pair.reduced, pair.D)
    alpha = math.nextafter(bound.alpha * pair.unit, math.inf)
    return ForcedBound(alpha, bound.proved and pair.is_enclosed), remainder * pair.unit


class ForcedPair(NamedTuple):
    """The full model's B, the reduced model and D − D̂, for the inputs times `unit`."""

    B: Ball
    reduced: StateSpace
    D: Ball
    unit: float
    is_enclosed: bool  # whether the inverse of the mass matrix was verified


@contextmanager
def forced_pair(dynamics: Dynamics, full: Expansion, part: LTISystem | None) -> Iterator[ForcedPair]:
    """The pair, for a block that compares it. With no `part`, every input is answered with zero."""
    form = dynamics.form
    base = dynamics.base
    assert form.B is not None
    if part is None:
        part = _silent_system(inputs=form.B.mid.shape[1], outputs=dynamics.C.shape[0])
        base = Continuous()
    given, reduced_form = as_given(part, base)
    assert reduced_form.B is not None
    check_range("the reduced model's A", given.A)
    check_range("the reduced model's C", reduced_form.C.mid)

    with stage("forced bound"), single_threaded(full.basis.S.mid.shape[0] + part.order < _WORTH_THREADS):
        B, is_enclosed = dynamics.structure.enclose_input(form.B.to(dynamics.backend))
        reduced_B, _ = given.enclose_input(reduced_form.B)
        D = form.feedthrough(reduced_B.mid) - reduced_form.feedthrough(reduced_B.mid)
        unit = float(input_units([B, reduced_B], D).max())  # the gain is for the inputs' own norm, so all share one
        units = np.full(D.mid.shape[1], unit)
        reduced = StateSpace(given.enclosure, in_input_units(reduced_B, units), reduced_form.C)
        yield ForcedPair(in_input_units(B, units), reduced, feedthrough_in_units(D, units), unit, is_enclosed)


def _silent_system(inputs: int, outputs: int) -> LTISystem:
    """A system that is stable in continuous time, and whose output is always zero."""
    return LTISystem(-HOST.eye(1), HOST.zeros(1, inputs), HOST.zeros(outputs, 1))
