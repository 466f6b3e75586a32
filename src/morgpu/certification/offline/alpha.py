"""The bound on the forced error, for a pair of models as they were given."""

import math
from fractions import Fraction

import numpy as np

from ..._progress import stage
from ...backend import HOST
from ...backend.linalg import largest
from ...backend.threads import single_threaded
from ...checks import check_range
from ...errors import InputError
from ...integration.steps import horizon_length
from ...models import LTISystem
from ...models.dynamics import Dynamics
from ...models.solutions import Solvers
from ...proof.expansions.expansion import Expansion
from ...proof.expansions.forced import ForcedBound, StateSpace
from ...proof.time.gain import horizon_gain
from ...proving.forced import forced_bound
from ...structures.time_base import Continuous
from ..ladder import Ladder
from .given import as_given
from .input_units import in_input_units, input_units
from .sharpening import WIDE, WORTH_SHARPENING, narrowest
from .traces import Traced

_SEGMENTS = 128  # of a horizon: over each, even the fastest growth that is allowed is a factor of e


def verify_alpha(solvers: Solvers, part: LTISystem | None, horizon: float | None) -> ForcedBound:
    """The bound for the full model less the forced `part` of a reduced one. It is infinite for an improper model."""
    form = solvers.dynamics.form
    if form.B is None:
        return ForcedBound(0.0, True)
    if form.is_proper is False:
        return ForcedBound(math.inf, True)

    def attempt(dynamics: Dynamics, full: Expansion) -> tuple[float, ForcedBound]:
        bound, remainder = _forced(dynamics, full, part)
        is_final = form.pencil.order > WORTH_SHARPENING or (bound.proved and remainder <= WIDE * 5 * bound.alpha)
        return 0.0 if is_final else bound.alpha if bound.proved else math.inf, bound

    with solvers.realised():
        bound = narrowest(solvers.expansions(), attempt, 0.0)
    alpha = math.nextafter(bound.alpha * solvers.base.growth(horizon), math.inf)
    if not math.isfinite(alpha):
        raise InputError("the forced error is beyond the range of double precision; change the units of the inputs")
    return ForcedBound(alpha, bound.proved and bool(form.is_proper) and not form.assumption)


def alpha_by_impulse(traced: Traced, horizon: float, *, is_decay_proved: bool) -> ForcedBound:
    """From the norm of the impulse response. It is the sharper bound where the horizon is short or a model unstable."""
    trace = traced.trace
    ladder = Ladder(trace, for_peaks=False)
    end = horizon_length(horizon, trace.dt)
    if trace.dt is None:
        lengths = [end / _SEGMENTS] * _SEGMENTS
    else:
        segment = math.ceil(end / _SEGMENTS)
        count, rest = divmod(end - 1, segment)
        lengths = [Fraction(1), *[Fraction(segment)] * count, rest]
    return ForcedBound(horizon_gain(trace, lengths, ladder.rungs), is_decay_proved and not trace.assumption)


def _forced(dynamics: Dynamics, full: Expansion, part: LTISystem | None) -> tuple[ForcedBound, float]:
    """The bound, and the part of it that is allowance. With no `part`, every input is answered with zero."""
    backend, form, base = dynamics.backend, dynamics.form, dynamics.base
    assert form.B is not None
    if part is None:
        silent = HOST.zeros(1, form.B.mid.shape[1]), HOST.zeros(dynamics.C.shape[0], 1)
        part, base = LTISystem(-HOST.eye(1), *silent), Continuous()
    given, own = as_given(part, base)
    assert own.B is not None
    for name, M in (("A", given.A), ("C", own.C.mid)):
        check_range(f"the reduced model's {name}", M)
    with stage("forced bound"), single_threaded(full.basis.S.mid.shape[0] + part.order < 300):
        (B, is_enclosed), reduced_B = (
            dynamics.structure.enclose_input(form.B.to(backend)),
            given.enclose_input(own.B)[0],
        )
        D = form.feedthrough(reduced_B.mid) - own.feedthrough(reduced_B.mid)
        unit = float(input_units([B, reduced_B], D).max())  # the gain is for the inputs' own norm, so all share one
        units = np.full(D.mid.shape[1], unit)
        reduced = StateSpace(given.enclosure, in_input_units(reduced_B, units), own.C)
        D = in_input_units(D, units) if largest(D.magnitude()) else D
        bound, remainder = forced_bound(full, in_input_units(B, units), reduced, D)
    return ForcedBound(math.nextafter(bound.alpha * unit, math.inf), bound.proved and is_enclosed), remainder * unit
