"""The solver state of one system: its ordinary form, and for each time base the structures that serve it."""

import copy
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property

import numpy as np

from ..backend import Backend
from ..equations.adi import SlowAdiError
from ..errors import ConvergenceError, MorgpuError, SingularError, StabilityError, UndecidedError
from ..proof.expansion import Expansion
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
        self._plain: Solvers | None = None
        self._by_base: dict[TimeBase, Solvers] = {}
        self._lock = threading.RLock()

    def _undamped(self) -> "Solvers":
        """For the ordinary form as it stands."""
        with self._lock:
            if self._plain is None and not has_algebraic_part(self._given.pencil):
                with suppress(SingularError):
                    self._plain = Solvers(self._given, Continuous(), self._backend, self._solver)
            if self._plain is None:
                form = ordinary_form(self._given, self._backend, self._solver, self._all_time.dt is not None)
                self._plain = Solvers(form, Continuous(), self._backend, self._solver)
            return self._plain

    @property
    def dynamics(self) -> Dynamics:
        """For work that needs no Gramian. Its A is that of the user's own time."""
        return self._undamped().dynamics

    def _solvers(self, base: TimeBase) -> "Solvers":
        if base == Continuous():
            return self._undamped()
        with self._lock:
            if base not in self._by_base:
                with users_poles(base):
                    found = Solvers(base.stable_form(self.dynamics.form, NAME), base, self._backend, self._solver)
                self._by_base = dict([*self._by_base.items(), (base, found)][-_KEPT_BASES:])
            return self._by_base[base]

    def stable(self, horizon: float | None = None, growth_rate: float = 0.0) -> "Solvers":
        """For all time, or with as much damping as makes the model stable, and another that grows at this rate."""
        if horizon is None:
            return self._solvers(self._all_time)
        for trial in range(_RATE_TRIALS):
            base = damped(self._all_time, self._growth_rate, horizon)
            base = base if is_enough(base, growth_rate, horizon) else damped(base, growth_rate, horizon)
            try:
                with (solvers := self._solvers(base)).realised():
                    return solvers
            except StabilityError as error:
                if trial == _RATE_TRIALS - 1 or (error.culprit is None and trial >= 2):
                    raise
                found = base.growth_rate(np.array([error.culprit[1]])) if error.culprit else 2 * base.rate
                self._growth_rate = max(found, base.rate)
        raise AssertionError


class Solvers:
    """One stable form: its first choice of structure, and what stands in where that fails."""

    def __init__(self, form: Form, base: TimeBase, backend: Backend, solver: str) -> None:
        self._form, self.base, self._solver = form, base, solver
        self._pencil = form.pencil, NAME, backend
        self.dynamics = Dynamics(make_structure(*self._pencil, solver), form, base)
        self._has_tried_adi = False
        self._failure: MorgpuError | None = None
        self._lock = threading.RLock()

    @contextmanager
    def realised(self) -> Iterator[Dynamics]:
        """The dynamics with their realisation, for this thread alone."""
        with self._lock, users_poles(self.base):
            if self._failure is not None:
                raise copy.copy(self._failure)
            try:
                self._realise()
            except (StabilityError, ConvergenceError) as error:
                self._failure = copy.copy(error)  # without its traceback, which holds large arrays
                raise
            yield self.dynamics

    def _realise(self) -> None:
        """A solver that fails gives way to the other."""
        try:
            self._has_tried_adi |= bool(self.dynamics.realisation.accuracy)
        except SlowAdiError:
            if not may_fall_back(NAME, self._form.pencil.order, self._solver):
                raise
            self.dynamics = Dynamics(make_structure(*self._pencil, "dense"), self._form, self.base)
            self._has_tried_adi = True
            _ = self.dynamics.realisation
        except (UndecidedError, ConvergenceError):
            if self._solver == "sparse" or self._by_energy is None:
                raise
            self.dynamics, self._has_tried_adi = self._by_energy, True

    @cached_property
    def _by_energy(self) -> Dynamics | None:
        return self._alternative(by_energy)

    @cached_property
    def _unscaled(self) -> Dynamics | None:
        return self._alternative(unscaled)

    def _alternative(self, make: Callable[..., Structure | None]) -> Dynamics | None:
        with suppress(MorgpuError):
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
        yield self.dynamics
        if not self._has_tried_adi:
            yield self._by_energy
        if self.dynamics.structure.weights is not None:
            yield self._unscaled


def _sharper(dynamics: Dynamics) -> list[tuple[Dynamics, Expansion]]:
    with suppress(MorgpuError):
        if dynamics.expansion.decay.l2 and (expansion := dynamics.realisation.sharper) is not None:
            return [(dynamics, expansion)]
    return []
