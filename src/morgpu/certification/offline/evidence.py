"""From a pair of models to all that a certifier holds."""

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from ..._progress import stage
from ...backend import Array, Backend, backend_of
from ...backend.linalg import largest, power_of_two
from ...backend.threads import single_threaded
from ...checks import check_range
from ...equations.matrices import as_dense
from ...equations.scaling import unscale_rows
from ...equations.stability import require_stable
from ...errors import InputError
from ...models import LTISystem, ReducedModel
from ...models.reduced import given_parts, provenance
from ...models.system import home, realised
from ...proof.comparison import NAME
from ...proof.compression import compress, guide_rows
from ...proof.enclosure import Enclosure
from ...proof.error_map import ResponseMap, error_map, output_map
from ...proof.expansion import Expansion
from ...proof.forced import ForcedBound, StateSpace, forced_bound
from ...proof.horizon import on_horizon
from ...proof.rounding import Ball
from ...structures import Structure
from ...structures.dense import DenseStructure

T = TypeVar("T")
_LEAST_UNIT, _UNDERFLOW = 1e-200, 1e-100


class Lazy(Generic[T]):
    """A value that is made when it is first asked for, once. What made it is then let go."""

    def __init__(self, make: Callable[[], T]) -> None:
        self._make: Callable[[], T] | None = make
        self._lock = threading.Lock()

    def __call__(self) -> T:
        with self._lock:
            if self._make is not None:
                self._value, self._make = self._make(), None
            return self._value


@dataclass(frozen=True)
class Evidence:
    """The enclosures and the forced bound. Only relative tolerances need `output`, and only inputs `forced`."""

    error: Enclosure
    ceiling: Enclosure | None
    output: Lazy[Enclosure]
    forced: Lazy[ForcedBound | None]
    is_bound: bool


def gather(fom: LTISystem, rom: ReducedModel, horizon: float | None) -> Evidence:
    """The evidence for `rom`, which is on the back end of `fom`."""
    for part in {rom.free, rom.forced or rom.free}:
        require_stable(part.A, NAME)
    for name, M in (("A", rom.free.A), ("C", rom.free.C), ("state map", rom.state_map)):
        check_range(f"the reduced model's {name}", M)

    (free, forced), training = given_parts(rom), provenance(rom).training
    with realised(fom) as dynamics:
        full, structure, weights = dynamics.expansion, dynamics.structure, dynamics.structure.weights
        training = None if training is None else dynamics.scaled(training)

        def enclose(response: ResponseMap) -> Enclosure:
            return compress(response if horizon is None else on_horizon(response, horizon), guides, weights)

        with stage("error map") as report:
            with single_threaded(rom.free.order < 200 and full.basis.S.mid.shape[0] < 500):
                guides = guide_rows(training, dynamics.backend, fom.order)
                state_map = unscale_rows(rom.state_map.T, weights).T
                error = error_map(full, _as_given(free).enclosure, rom.free.C, state_map)
            report(0.3)
            return Evidence(
                enclose(error),
                None if horizon is None else compress(error, guides, weights),
                Lazy(lambda: enclose(output_map(full))),
                Lazy(lambda: _forced(fom, structure, full, forced)) if fom.inputs else Lazy(_no_input),
                full.decay.proved,
            )


def _no_input() -> ForcedBound:
    return ForcedBound(0.0, True)


def _as_given(system: LTISystem) -> DenseStructure:
    """A part of a reduced model with its own E, in its own states."""
    backend = home(system)
    E = None if system.E is None else as_dense(system.E, backend)
    return DenseStructure(as_dense(system.A, backend), E, NAME, backend.zeros(system.order) + 1.0)


def _forced(fom: LTISystem, structure: Structure, full: Expansion, part: LTISystem | None) -> ForcedBound:
    """A reduced model with no forced part answers every input with zero."""
    backend = structure.backend
    if part is None:
        part = LTISystem(-backend.eye(1), backend.zeros(1, fom.inputs), backend.zeros(fom.outputs, 1))
    given = _as_given(part)
    for name, M in (("A", given.A), ("C", part.C)):
        check_range(f"the reduced model's {name}", M)
    with stage("forced bound"), single_threaded(full.basis.S.mid.shape[0] + part.order < 300):
        B, reduced_B = structure.enclose_input(fom.B), given.enclose_input(part.B)
        D = _feedthrough(fom, backend) - _feedthrough(part, backend)
        unit = float(power_of_two(np.asarray(max(largest(B.mid), largest(reduced_B.mid), _LEAST_UNIT))))
        reduced = StateSpace(given.enclosure, _in_units(reduced_B, unit), Ball(part.C))
        bound = forced_bound(full, _in_units(B, unit), reduced, _in_units(D, unit) if largest(D.mid) else D)
    alpha = math.nextafter(bound.alpha * unit, math.inf)
    if not math.isfinite(alpha):
        raise InputError("the forced error is beyond the range of double precision; change the units of the inputs")
    return ForcedBound(alpha, bound.proved)


def _in_units(M: Ball, unit: float) -> Ball:
    """M / unit, with a radius that covers whatever underflows in it."""
    return M.scaled(1 / unit).widened(backend_of(M.mid).xp.zeros_like(M.mid) + _UNDERFLOW)


def _feedthrough(system: LTISystem, backend: Backend) -> Ball:
    D: Array = backend.zeros(system.outputs, system.inputs) if system.D is None else system.D
    return Ball(D)
