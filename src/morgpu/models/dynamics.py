"""What a system computes once: its scaled form, Gramians and Hankel singular values."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

from ..backend import Array
from ..backend.threads import run_all
from ..checks import check_range
from ..equations.scaling import scale_rows, unscale_rows
from ..proof.expansion import Expansion
from ..structures import Realisation, Structure
from .balancing import Balancing, balance

_KEPT_STATE_SETS = 4


@dataclass
class Source:
    """Something that excites the system, the inputs or a set of states, and what is known of it."""

    matrix: Array
    reachable: Array | None = None
    balancings: dict[bool, Balancing] = field(default_factory=dict)  # alone, and beside the inputs


class Dynamics:
    """ẋ = A x + B u, y = C x in the structure's scaled coordinates."""

    def __init__(self, structure: Structure, B: Array | None, C: Array) -> None:
        self.structure, self.backend = structure, structure.backend
        self.C = unscale_rows(C.T, structure.weights).T
        self.B = None if B is None else structure.input_matrix(B)
        self.inputs = None if self.B is None else Source(self.B)
        self._state_sets: list[Source] = []
        self._realisation: Realisation | None = None
        self._is_observed = False

    def scaled(self, states: Array) -> Array:
        return scale_rows(states, self.structure.weights)

    def source(self, states: Array) -> Source:
        """The record for these initial states: the same one whenever their values are the same."""
        X, xp = self.scaled(states), self.backend.xp
        for known in self._state_sets:
            if known.matrix.shape == X.shape and bool(xp.all(known.matrix == X)):
                return known
        self._state_sets = [Source(X), *self._state_sets[: _KEPT_STATE_SETS - 1]]
        return self._state_sets[0]

    @property
    def realisation(self) -> Realisation:
        if self._realisation is None:
            check_range("C", self.C)
            self._realisation = self.structure.realise(self.C)
        return self._realisation

    def prepare(self, *sources: Source) -> None:
        """Compute, side by side, the missing Gramians: the observability one, and those of `sources`."""
        realisation = self.realisation

        def solve_for(source: Source) -> None:
            check_range("B or the training states", source.matrix)
            source.reachable = realisation.reachable(source.matrix)

        tasks: list[Callable[[], object]] = [
            partial(solve_for, source) for source in sources if source.reachable is None
        ]
        if not self._is_observed and not realisation.accuracy:
            tasks.append(realisation.observable)
        run_all(tasks, self.backend)
        self._is_observed = True

    @property
    def observability(self) -> Array:
        """Zᵀ of the system's own observability Gramian."""
        return self.realisation.model_observable()

    @property
    def expansion(self) -> Expansion:
        return self.realisation.expansion()

    def balancing(self, source: Source, *, with_inputs: bool = False) -> Balancing:
        """The balancing of (A, source, C), or of (A, [B source], C)."""
        sources = [self.inputs, source] if with_inputs and self.inputs else [source]
        both = len(sources) == 2
        if both not in source.balancings:
            self.prepare(*sources)
            reachable = self.backend.xp.concat([s.reachable for s in sources], axis=1)
            source.balancings[both] = balance(self.realisation.observable(), reachable, self.realisation.accuracy)
        return source.balancings[both]

    def hankel_singular_values(self, balancing: Balancing) -> Array:
        """Without those that only an iterative solver's truncation made."""
        count = min(balancing.rank, self.structure.order) if self.realisation.accuracy else len(balancing.sigma)
        return self.backend.asarray(balancing.sigma[:count].copy())
