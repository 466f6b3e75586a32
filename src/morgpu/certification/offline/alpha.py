"""The bound on the forced error, for a pair of models as they were given."""

import math

import numpy as np

from ..._progress import stage
from ...backend import Array, Backend, backend_of
from ...backend.linalg import largest, power_of_two
from ...backend.threads import single_threaded
from ...checks import check_range
from ...equations.matrices import as_dense
from ...errors import InputError
from ...models import LTISystem
from ...models.dynamics import Dynamics
from ...models.system import home, solutions
from ...proof.comparison import NAME
from ...proof.expansion import Expansion
from ...proof.forced import ForcedBound, StateSpace, forced_bound
from ...proof.rounding import Ball
from ...structures import Structure
from ...structures.dense import DenseStructure
from .sharpening import WIDE, narrowest

_WORTH_SHARPENING = 2500  # states
_LEAST_UNIT, _UNDERFLOW = 1e-200, 1e-100


def verify_alpha(fom: LTISystem, part: LTISystem | None) -> ForcedBound:
    """The bound for `fom` less the forced `part` of a reduced model."""
    if not fom.inputs:
        return ForcedBound(0.0, True)

    def attempt(dynamics: Dynamics, full: Expansion) -> tuple[float, ForcedBound]:
        bound, remainder = _forced(fom, dynamics.structure, full, part)
        is_final = fom.order > _WORTH_SHARPENING or (bound.proved and remainder <= WIDE * 5 * bound.alpha)
        return 0.0 if is_final else bound.alpha if bound.proved else math.inf, bound

    with solutions(fom).realised():
        return narrowest(solutions(fom).expansions(), attempt, 0.0)


def as_given(system: LTISystem) -> DenseStructure:
    """A part of a reduced model with its own E, in its own states."""
    backend = home(system)
    E = None if system.E is None else as_dense(system.E, backend)
    return DenseStructure(as_dense(system.A, backend), E, NAME, backend.zeros(system.order) + 1.0)


def _forced(fom: LTISystem, structure: Structure, full: Expansion, part: LTISystem | None) -> tuple[ForcedBound, float]:
    """The bound, and the part of it that is allowance. With no `part`, every input is answered with zero."""
    backend = structure.backend
    if part is None:
        part = LTISystem(-backend.eye(1), backend.zeros(1, fom.inputs), backend.zeros(fom.outputs, 1))
    given = as_given(part)
    for name, M in (("A", given.A), ("C", part.C)):
        check_range(f"the reduced model's {name}", M)
    with stage("forced bound"), single_threaded(full.basis.S.mid.shape[0] + part.order < 300):
        B, reduced_B = structure.enclose_input(fom.B), given.enclose_input(part.B)
        D = _feedthrough(fom, backend) - _feedthrough(part, backend)
        unit = float(power_of_two(np.asarray(max(largest(B.mid), largest(reduced_B.mid), _LEAST_UNIT))))
        reduced = StateSpace(given.enclosure, _in_units(reduced_B, unit), Ball(part.C))
        bound, remainder = forced_bound(full, _in_units(B, unit), reduced, _in_units(D, unit) if largest(D.mid) else D)
    alpha = math.nextafter(bound.alpha * unit, math.inf)
    if not math.isfinite(alpha):
        raise InputError("the forced error is beyond the range of double precision; change the units of the inputs")
    return ForcedBound(alpha, bound.proved), remainder * unit


def _in_units(M: Ball, unit: float) -> Ball:
    """M / unit, with a radius that covers whatever underflows in it."""
    return M.scaled(1 / unit).widened(backend_of(M.mid).xp.zeros_like(M.mid) + _UNDERFLOW)


def _feedthrough(system: LTISystem, backend: Backend) -> Ball:
    D: Array = backend.zeros(system.outputs, system.inputs) if system.D is None else system.D
    return Ball(D)
