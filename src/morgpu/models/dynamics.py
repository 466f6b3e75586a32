"""What a system computes once: its scaled form, Gramians and Hankel singular values."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from weakref import WeakKeyDictionary

import numpy as np

from ..backend import Array, backend_of, to_host
from ..backend.threads import run_all
from ..checks import check_range
from ..equations.scaling import scale_rows
from ..proof.error_map import ResponseMap, output_map
from ..proof.expansion import Expansion
from ..proof.maps import entry_weights, pull_back
from ..structures import Realisation, Structure
from ..structures.form import Form, mapped
from ..structures.time_base import TimeBase
from .balancing import Balancing, balance

_KEPT_STATE_SETS = 4


@dataclass
class Source:
    """Something that excites the system, the inputs or a set of states, and what is known of it."""

    matrix: Array
    reachable: Array | None = None
    balancings: dict[bool, Balancing] = field(default_factory=dict)  # alone, and beside the inputs


class Dynamics:
    """ẋ = A x + B u, y = C x + D u in the structure's scaled coordinates, for a `form` that `base` made."""

    def __init__(self, structure: Structure, form: Form, base: TimeBase) -> None:
        self.structure, self.form, self.base = structure, form, base
        self.backend = backend = structure.backend
        self._output = (
            form.C.to(backend) if structure.weights is None else form.C.to(backend).scaled(1 / structure.weights)
        )
        self.C, self.D = self._output.mid, None if form.D is None else backend.asarray(form.D.mid)
        self.B = None if form.B is None else structure.input_matrix(backend.asarray(form.B.mid))
        self.inputs = None if self.B is None else Source(self.B)
        self._state_sets: list[tuple[Array, Source]] = []
        self._output_maps: WeakKeyDictionary[Expansion, ResponseMap] = WeakKeyDictionary()
        self._realisation: Realisation | None = None
        self._is_observed = False

    def entered(self, states: Array) -> Array:
        """The structure's states for the user's."""
        return scale_rows(mapped(self.form.entry, states), self.structure.weights)

    def pulled(self, rows: Array) -> Array:
        """Rows that act on the structure's states, as rows that act on the user's."""
        return mapped(self.form.entry and self.form.entry.T, scale_rows(rows.T, self.structure.weights)).T

    def _own_weights(self) -> np.ndarray:
        return np.ones(self.structure.order) if self.structure.weights is None else to_host(self.structure.weights)

    @cached_property
    def state_weights(self) -> Array | None:
        """Certificates measure the user's states as `state_weights` ∘ x0."""
        if self.form.entry is None:
            return self.structure.weights
        return self.backend.asarray(entry_weights(self.form.entry, self._own_weights()))

    def output_map(self, full: Expansion) -> ResponseMap:
        """The free response to the user's weighted states."""
        if self.form.entry is None:
            return output_map(full)
        if full not in self._output_maps:
            before = to_host(self.state_weights)
            response = output_map(self.structure.from_users_states(full, before))
            self._output_maps[full] = pull_back(response, self.form.entry, self._own_weights(), before)
        return self._output_maps[full]

    def source(self, states: Array) -> Source:
        """The record for these initial states: the same one whenever their values are the same."""
        X, xp = self.entered(states), self.backend.xp
        for known, source in self._state_sets:
            if known.shape == X.shape and bool(xp.all(known == X)):
                return source
        source = Source(self.base.as_input(X, self.structure.times))
        self._state_sets = [(X, source), *self._state_sets[: _KEPT_STATE_SETS - 1]]
        return source

    @property
    def realisation(self) -> Realisation:
        if self._realisation is None:
            check_range("C", self.C)
            self._realisation = self.structure.realise(self._output)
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
            reachable = backend_of(source.reachable).xp.concat([s.reachable for s in sources], axis=1)
            source.balancings[both] = balance(self.realisation.observable(), reachable, self.realisation.accuracy)
        return source.balancings[both]

    def hankel_singular_values(self, balancing: Balancing) -> Array:
        """Without those that only an iterative solver's truncation made."""
        count = min(balancing.rank, self.structure.order) if self.realisation.accuracy else len(balancing.sigma)
        return self.backend.asarray(balancing.sigma[:count].copy())
