"""What a system computes once: its scaled form, Gramians and Hankel singular values."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from ..backend import EPS, Array, backend_of, to_host
from ..backend.linalg import largest, norm, row_norms
from ..backend.threads import run_all
from ..equations.dense import DensePencil
from ..equations.expansion import Expansion, Factor
from ..equations.pencil import Pencil
from ..equations.scaling import scale_rows, unscale_rows
from ..errors import InputError

_KEPT_STATE_SETS = 4
_RANGE = 1e60  # squares, and the moments of the decay, must stay within double precision


@dataclass(frozen=True)
class Balancing:
    """The singular value decomposition Zoᵀ Zc = U diag(sigma) Vt of two Gramian factors."""

    observable: Array  # Zoᵀ
    reachable: list[Array]  # the blocks of Zcᵀ
    U: Array
    sigma: np.ndarray
    Vt: Array
    noise: float  # singular values below this are rounding
    missing: float  # allowance for the sum of the singular values that low-rank factors lack

    @property
    def rank(self) -> int:
        return int((self.sigma > self.noise).sum())


@dataclass
class Source:
    """Something that excites the system, the inputs or a set of states, and what is known of it."""

    matrix: Array
    factor: Factor | None = None
    balancings: dict[bool, Balancing] = field(default_factory=dict)  # alone, and beside the inputs


class Dynamics:
    """ẋ = A x + B u, y = C x in the pencil's scaled coordinates."""

    def __init__(self, pencil: Pencil, B: Array | None, C: Array) -> None:
        self.pencil, self.backend = pencil, pencil.backend
        self.C = unscale_rows(C.T, pencil.weights).T
        self.B = None if B is None else pencil.input_matrix(B)
        self.inputs = None if self.B is None else Source(self.B)
        self._state_sets: list[Source] = []
        self._observability: Factor | None = None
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

    def prepare(self, *sources: Source) -> Factor:
        """Compute, side by side, the missing Gramians of `sources`; return the observability factor."""
        tasks: list[Callable[[], None]] = [] if self._observability else [self._observe]
        tasks += [partial(self._reach, source) for source in sources if source.factor is None]
        if tasks:
            A = self.pencil.A.data if self.pencil.is_sparse else self.pencil.A
            for name, M in [("A", A), ("C", self.C), *(("B or the training states", s.matrix) for s in sources)]:
                check_range(name, M)
            self.pencil.require_stable()
            run_all(tasks, self.backend)
        assert self._observability is not None
        return self._observability

    def _observe(self) -> None:
        if isinstance(self.pencil, DensePencil):
            self._observability = self.pencil.factor(self.C.T, transposed=True)
        else:
            self._expansion = self.pencil.expand(self.C)
            self._observability = self._expansion.factor

    def _reach(self, source: Source) -> None:
        source.factor = self.pencil.factor(source.matrix)

    @cached_property
    def expansion(self) -> Expansion:
        factor = self.prepare()
        if isinstance(self.pencil, DensePencil):
            return self.pencil.expand(self.C, factor)
        assert self._expansion is not None
        return self.pencil.prove(self._expansion)

    def balancing(self, source: Source, *, with_inputs: bool = False) -> Balancing:
        """The balancing of (A, source, C), or of (A, [B source], C)."""
        sources = [self.inputs, source] if with_inputs and self.inputs else [source]
        both = len(sources) == 2
        if both not in source.balancings:
            observable = self.prepare(*sources)
            gain = 0.0 if isinstance(self.pencil, DensePencil) else self.pencil.gain[0]
            source.balancings[both] = balance(observable, [s.factor for s in sources if s.factor], gain)
        return source.balancings[both]


def balance(observable: Factor, reachable: list[Factor], gain: float) -> Balancing:
    """`gain` is κ of the decay: a factor whose residual has norm r lacks a part of norm at most κr."""
    Zo = observable.rows
    backend = backend_of(Zo)
    xp = backend.xp
    hankel = xp.concat([Zo @ factor.rows.T for factor in reachable], axis=1)
    U, sigma, Vt = hankel, backend.zeros(0), hankel
    if min(hankel.shape):
        U, sigma, Vt = xp.linalg.svd(hankel, full_matrices=False)
    seen = row_norms(Zo.T)
    reached = xp.sqrt(sum(row_norms(factor.rows.T) ** 2 for factor in reachable))
    lost_o, lost_c = gain * observable.missing, gain * sum(factor.missing for factor in reachable)
    missing = lost_o * (norm(reached) + lost_c) + norm(seen) * lost_c
    noise = EPS * float(xp.sum(seen * reached))
    return Balancing(Zo, [factor.rows for factor in reachable], U, to_host(sigma), Vt, noise, missing)


def check_range(name: str, M: Array) -> None:
    size = largest(M)
    if size and not 1 / _RANGE <= size <= _RANGE:
        raise InputError(f"the largest entry of {name} is {size:.1e}; change units to bring it within 1e±60")
