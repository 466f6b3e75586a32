"""The solver state of one system: its first choice of structure, and what stands in where that fails."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import Any

from ..backend import Array, Backend
from ..equations.adi import SlowAdiError
from ..errors import ConvergenceError, MorgpuError, UndecidedError
from ..proof.expansion import Expansion
from ..structures import Structure
from ..structures.choice import by_energy, make_structure, may_fall_back, unscaled
from .dynamics import Dynamics

NAME = "the full model"


class Solutions:
    def __init__(self, A: Any, B: Array | None, C: Array, E: Any | None, backend: Backend, solver: str) -> None:
        self._pencil, self._ports, self._solver = (A, E, NAME, backend), (B, C), solver
        self._dynamics: Dynamics | None = None
        self._has_tried_adi = False
        self._lock = threading.RLock()

    @property
    def dynamics(self) -> Dynamics:
        """For work that needs no Gramian."""
        with self._lock:
            self._dynamics = self._dynamics or Dynamics(make_structure(*self._pencil, self._solver), *self._ports)
            return self._dynamics

    @contextmanager
    def realised(self) -> Iterator[Dynamics]:
        """The dynamics with their realisation, for this thread alone. A solver that fails gives way to the other."""
        with self._lock:
            try:
                self._has_tried_adi |= bool(self.dynamics.realisation.accuracy)
            except SlowAdiError:
                if not may_fall_back(NAME, self._pencil[0].shape[0], self._solver):
                    raise
                self._dynamics, self._has_tried_adi = (
                    Dynamics(make_structure(*self._pencil, "dense"), *self._ports),
                    True,
                )
            except (UndecidedError, ConvergenceError):
                if self._solver == "sparse" or self._by_energy is None:
                    raise
                self._dynamics, self._has_tried_adi = self._by_energy, True
            yield self.dynamics

    @cached_property
    def _by_energy(self) -> Dynamics | None:
        return self._alternative(by_energy)

    @cached_property
    def _unscaled(self) -> Dynamics | None:
        return self._alternative(unscaled)

    def _alternative(self, make: Callable[..., Structure | None]) -> Dynamics | None:
        with suppress(MorgpuError):
            if (structure := make(*self._pencil)) is not None:
                dynamics = Dynamics(structure, *self._ports)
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
