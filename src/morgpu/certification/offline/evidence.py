"""From a pair of models to all that a certifier holds."""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

from ..._progress import stage
from ...backend.threads import single_threaded
from ...checks import check_range
from ...equations.scaling import unscale_rows
from ...equations.stability import require_stable
from ...models import LTISystem, ReducedModel
from ...models.dynamics import Dynamics
from ...models.reduced import given_parts, provenance
from ...models.system import solutions
from ...proof.comparison import NAME
from ...proof.compression import compress, guide_rows
from ...proof.enclosure import Enclosure
from ...proof.error_map import ResponseMap, error_map, output_map
from ...proof.expansion import Expansion
from ...proof.forced import ForcedBound
from ...proof.horizon import on_horizon
from .alpha import as_given, verify_alpha
from .sharpening import WIDE, narrowest, probe_states, width

T = TypeVar("T")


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

    (free, forced), training, solved = given_parts(rom), provenance(rom).training, solutions(fom)
    with solved.realised() as first, stage("error map") as report:
        reduced, probes = as_given(free).enclosure, probe_states(training, first)

        def attempt(dynamics: Dynamics, full: Expansion) -> tuple[float, tuple[Dynamics, Expansion, ResponseMap]]:
            with single_threaded(rom.free.order < 200 and full.basis.S.mid.shape[0] < 500):
                state_map = unscale_rows(rom.state_map.T, dynamics.structure.weights).T
                error = error_map(full, reduced, rom.free.C, state_map)
                return width(error, full, dynamics.scaled(probes)), (dynamics, full, error)

        dynamics, full, error = narrowest(solved.expansions(), attempt, WIDE)
        report(0.3)
    with single_threaded():
        guides = guide_rows(None if training is None else dynamics.scaled(training), dynamics.backend, fom.order)
    weights = dynamics.structure.weights

    def enclose(response: ResponseMap) -> Enclosure:
        return compress(response if horizon is None else on_horizon(response, horizon), guides, weights)

    return Evidence(
        enclose(error),
        None if horizon is None else compress(error, guides, weights),
        Lazy(lambda: enclose(output_map(full))),
        Lazy(lambda: verify_alpha(fom, forced)),
        full.decay.proved,
    )
