"""The solver state of one system: its ordinary form, and for each time base the structures that serve it."""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

import numpy as np

from .._cache import Memo, cached
from ..backend import Backend
from ..equations.adi import SlowAdiError
from ..errors import (
    ConvergenceError,
    MorgpuError,
    SingularError,
    StabilityError,
    TooLargeError,
    UndecidedError,
    if_possible,
)
from ..proof.expansions.expansion import Expansion
from ..structures import Structure
from ..structures.choice import by_energy, make_structure, may_fall_back, unscaled
from ..structures.descriptor import has_algebraic_part, ordinary_form
from ..structures.form import Form
from ..structures.time_base import Continuous, TimeBase, damped, is_enough, time_base, users_poles
from .dynamics import Dynamics

NAME = "the full model"
_KEPT_BASES = 3
_RATE_TRIALS = 12


class Solutions:
    def __init__(self, given: Form, dt: float | None, backend: Backend, solver: str) -> None:
        self._given, self._backend, self._solver = given, backend, solver
        self._all_time, self._growth_rate = time_base(dt), 0.0  # the fastest growth that was found
        self._by_base: Memo[TimeBase, Solvers] = Memo(_KEPT_BASES)
        self.spoiled = ""  # a fault of the processor, under which some of this may have been computed

    @cached
    def _undamped(self) -> "Solvers":
        """For the ordinary form as it stands."""
        if not has_algebraic_part(self._given.pencil):
            with suppress(SingularError):
                return Solvers(self._given, Continuous(), self._backend, self._solver)
        form = ordinary_form(self._given, self._backend, self._solver, self._all_time.dt is not None)
        return Solvers(form, Continuous(), self._backend, self._solver)

    @property
    def dynamics(self) -> Dynamics:
        """For work that needs no Gramian. Its A is that of the user's own time."""
        return self._undamped.dynamics

    def _solvers(self, base: TimeBase) -> "Solvers":
        if base == Continuous():
            return self._undamped

        def make() -> Solvers:
            with users_poles(base):
                return Solvers(base.stable_form(self.dynamics.form, NAME), base, self._backend, self._solver)

        return self._by_base.get(base, make)

    def stable(self, horizon: float | None = None, growth_rate: float = 0.0) -> "Solvers":
        """For all time, or with as much damping as makes the model stable, and another that grows at this rate."""
        if horizon is None:
            return self._solvers(self._all_time)
        own_rate = self._growth_rate
        for trial in range(_RATE_TRIALS):
            base = damped(self._all_time, own_rate, horizon)
            base = base if is_enough(base, growth_rate, horizon) else damped(base, growth_rate, horizon)
            try:
                with (solvers := self._solvers(base)).realised():
                    self._growth_rate = max(self._growth_rate, own_rate)  # a guess that failed is not kept
                    return solvers
            except StabilityError as error:
                if trial == _RATE_TRIALS - 1 or (error.culprit is None and trial >= 2):
                    raise
                found = base.growth_rate(np.array([error.culprit[1]])) if error.culprit else 2 * base.rate
                own_rate = max(found, base.rate)
        raise AssertionError


class _Choice(NamedTuple):
    dynamics: Dynamics
    has_tried_adi: bool


class Solvers:
    """One stable form: its first choice of structure, and what stands in where that fails."""

    def __init__(self, form: Form, base: TimeBase, backend: Backend, solver: str) -> None:
        self._form = form
        self.base = base
        self._solver = solver
        self._pencil = form.pencil, NAME, backend
        first = Dynamics(make_structure(*self._pencil, solver), form, base)
        self._choice = _Choice(first, has_tried_adi=False)
        self._failure: MorgpuError | None = None

    @property
    def dynamics(self) -> Dynamics:
        return self._choice.dynamics

    @contextmanager
    def realised(self) -> Iterator[Dynamics]:
        """The dynamics with their realisation. Errors in the block name the poles of the user's model."""
        with users_poles(self.base):
            yield self._realised.dynamics

    @cached
    def _realised(self) -> _Choice:
        if self._failure is not None:
            raise copy.copy(self._failure)
        try:
            self._choice = self._realise()
        except (StabilityError, ConvergenceError) as error:
            self._failure = copy.copy(error)  # without its traceback, which holds large arrays
            raise
        return self._choice

    def _realise(self) -> _Choice:
        """A solver that fails gives way to the other."""
        dynamics, has_tried_adi = self._choice
        try:
            is_iterative = bool(dynamics.realisation.accuracy)
            return _Choice(dynamics, has_tried_adi or is_iterative)
        except SlowAdiError:
            if not may_fall_back(NAME, self._form.pencil.order, self._solver):
                raise
            dense = Dynamics(make_structure(*self._pencil, "dense"), self._form, self.base)
            _ = dense.realisation
            return _Choice(dense, has_tried_adi=True)
        except (UndecidedError, ConvergenceError):
            if self._solver == "sparse" or self._by_energy is None:
                raise
            return _Choice(self._by_energy, has_tried_adi=True)

    @cached
    def _by_energy(self) -> Dynamics | None:
        return self._alternative(by_energy)

    @cached
    def _unscaled(self) -> Dynamics | None:
        return self._alternative(unscaled)

    def _alternative(self, make: Callable[..., Structure | None]) -> Dynamics | None:
        with if_possible():
            if (structure := make(*self._pencil)) is not None:
                dynamics = Dynamics(structure, self._form, self.base)
                return dynamics if dynamics.expansion else None
        return None

    def expansions(self) -> Iterator[tuple[Dynamics, Expansion]]:
        """Expansions of the model, each dearer than the last and usually sharper. Call it while `realised`."""
        for dynamics in filter(None, self._candidates()):
            yield dynamics, dynamics.expansion
            yield from _sharper(dynamics)

    def _candidates(self) -> Iterator[Dynamics | None]:
        """One that does not fit in memory is left out this time, and tried again the next."""
        dynamics, has_tried_adi = self._realised
        yield dynamics
        if not has_tried_adi:
            with suppress(TooLargeError):
                yield self._by_energy
        if dynamics.structure.weights is not None:
            with suppress(TooLargeError):
                yield self._unscaled


def _sharper(dynamics: Dynamics) -> list[tuple[Dynamics, Expansion]]:
    with suppress(MorgpuError):
        if dynamics.expansion.decay.l2 and (expansion := dynamics.realisation.sharper) is not None:
            return [(dynamics, expansion)]
    return []
