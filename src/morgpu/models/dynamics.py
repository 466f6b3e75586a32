"""What a system computes once: its scaled form, Gramians and Hankel singular values."""

from dataclasses import dataclass, field
from functools import partial

from ..backend import Array
from ..backend.linalg import largest
from ..backend.threads import run_all
from ..equations.dense import DensePencil
from ..equations.expansion import Expansion, Factor
from ..equations.pencil import Pencil
from ..equations.scaling import scale_rows, unscale_rows
from ..errors import InputError
from .realisation import Balancing, DenseRealisation, ExpandedRealisation, Realisation, balance

_KEPT_STATE_SETS = 4
_RANGE = 1e60  # squares, and the moments of the decay, must stay within double precision


@dataclass
class Source:
    """Something that excites the system, the inputs or a set of states, and what is known of it."""

    matrix: Array
    reachable: Array | None = None
    balancings: dict[bool, Balancing] = field(default_factory=dict)  # alone, and beside the inputs


class Dynamics:
    """ẋ = A x + B u, y = C x in the pencil's scaled coordinates."""

    def __init__(self, pencil: Pencil, B: Array | None, C: Array) -> None:
        self.pencil, self.backend = pencil, pencil.backend
        self.C = unscale_rows(C.T, pencil.weights).T
        self.B = None if B is None else pencil.input_matrix(B)
        self.inputs = None if self.B is None else Source(self.B)
        self._state_sets: list[Source] = []
        self._realisation: Realisation | None = None
        self._observable: Array | None = None
        self._expansion: Expansion | None = None

    def scaled(self, states: Array) -> Array:
        return scale_rows(states, self.pencil.weights)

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
            pencil = self.pencil
            check_range("A", pencil.A if isinstance(pencil, DensePencil) else pencil.A.data)
            check_range("C", self.C)
            pencil.require_stable()
            if isinstance(pencil, DensePencil):
                self._realisation = DenseRealisation(pencil, self.C)
            else:
                self._expansion = pencil.expand(self.C)
                self._realisation = ExpandedRealisation(self._expansion, pencil.gain[0])
        return self._realisation

    def prepare(self, *sources: Source) -> None:
        """Compute, side by side, the missing Gramians: the observability one, and those of `sources`."""
        realisation = self.realisation

        def observe(realisation: DenseRealisation) -> None:
            self._observable = realisation.observable()

        def reach(source: Source) -> None:
            check_range("B or the training states", source.matrix)
            source.reachable = realisation.reachable(source.matrix)

        tasks = [partial(reach, source) for source in sources if source.reachable is None]
        if isinstance(realisation, DenseRealisation) and self._observable is None:
            tasks.append(partial(observe, realisation))
        run_all(tasks, self.backend)

    @property
    def observability(self) -> Array:
        """Zᵀ of the system's own observability Gramian."""
        self.prepare()
        return self._expansion.factor.rows if self._observable is None and self._expansion else self._observable

    @property
    def expansion(self) -> Expansion:
        self.prepare()
        if isinstance(self.pencil, DensePencil):
            self._expansion = self._expansion or self.pencil.expand(self.C, Factor(self._observable))
        else:
            assert self._expansion is not None
            self._expansion = self.pencil.prove(self._expansion)
        return self._expansion

    def balancing(self, source: Source, *, with_inputs: bool = False) -> Balancing:
        """The balancing of (A, source, C), or of (A, [B source], C)."""
        sources = [self.inputs, source] if with_inputs and self.inputs else [source]
        both = len(sources) == 2
        if both not in source.balancings:
            self.prepare(*sources)
            reachable = self.backend.xp.concat([s.reachable for s in sources], axis=1)
            source.balancings[both] = balance(self._observable, reachable, self.realisation.accuracy)
        return source.balancings[both]

    def hankel_singular_values(self, balancing: Balancing) -> Array:
        """Without those that only a sparse solver's truncation made."""
        count = min(balancing.rank, self.pencil.order) if self.pencil.is_sparse else len(balancing.sigma)
        return self.backend.asarray(balancing.sigma[:count].copy())


def check_range(name: str, M: Array) -> None:
    size = largest(M)
    if size and not 1 / _RANGE <= size <= _RANGE:
        raise InputError(f"the largest entry of {name} is {size:.1e}; change units to bring it within 1e±60")
