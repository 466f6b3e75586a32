"""The bound on the forced error, for a pair of models as they were given."""

import math
from dataclasses import replace

import numpy as np

from ..._progress import stage
from ...backend import HOST, backend_of
from ...backend.linalg import largest, power_of_two
from ...backend.threads import single_threaded
from ...checks import check_range
from ...errors import InputError
from ...models import LTISystem
from ...models.dynamics import Dynamics
from ...models.solutions import Solvers
from ...models.system import given_form
from ...proof.comparison import NAME
from ...proof.expansion import Expansion
from ...proof.forced import ForcedBound, StateSpace, forced_bound
from ...proof.pencil import Pencil
from ...proof.rounding import Ball
from ...structures.dense import DenseStructure
from ...structures.form import Form
from ...structures.time_base import Continuous, TimeBase
from .sharpening import WIDE, WORTH_SHARPENING, narrowest

_LEAST_UNIT, _UNDERFLOW = 1e-200, 1e-100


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


def as_given(system: LTISystem, base: TimeBase) -> tuple[DenseStructure, Form]:
    """A part of a reduced model with its own E, in its own states, as `base` makes it stable; on the host."""
    backend, form = HOST, given_form(system.to(HOST))
    form = replace(form, pencil=Pencil(*form.pencil.dense(backend)))
    if system.E is not None and base != Continuous():  # balls about the rounded E⁻¹A and E⁻¹B hold both its forms
        own = DenseStructure(form.pencil, NAME, backend, is_scaled=False)
        form = replace(form, pencil=Pencil(own.enclosure, None), B=form.B and own.enclose_input(form.B)[0])
    form = base.stable_form(form, NAME)
    return DenseStructure(form.pencil, NAME, backend, is_scaled=False), form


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
        unit = float(power_of_two(np.asarray(max(largest(B.mid), largest(reduced_B.mid), _LEAST_UNIT))))
        reduced = StateSpace(given.enclosure, _in_units(reduced_B, unit), own.C)
        D = _in_units(D, unit) if largest(D.magnitude()) else D
        bound, remainder = forced_bound(full, _in_units(B, unit), reduced, D)
    return ForcedBound(math.nextafter(bound.alpha * unit, math.inf), bound.proved and is_enclosed), remainder * unit


def _in_units(M: Ball, unit: float) -> Ball:
    """M / unit, with a radius that covers whatever underflows in it."""
    return M.scaled(1 / unit).widened(backend_of(M.mid).xp.zeros_like(M.mid) + _UNDERFLOW)
