"""Sparse models of second order, with their states scaled by their energy."""

import logging
from dataclasses import replace

import numpy as np

from ..backend import Backend
from ..checks import check_range
from ..equations.energy import mechanical_scalings
from ..equations.sparse import balanced_scalings
from ..errors import ConvergenceError, SingularError, StabilityError, if_possible
from ..factorisation.condensed import second_order_form
from ..proof.arithmetic.rounding import Ball
from ..proof.decay.motion import motion_of
from ..proof.expansions.expansion import Expansion
from ..proving.motion import expand_motion
from ..proving.pencil import Pencil
from .expanded import ExpandedRealisation
from .protocol import Times
from .sparse import SparseStructure

_LEAST_FOR_LANCZOS = 1200  # states; below this ADI takes seconds, and resolves more digits
_MOST_FOR_ADI = 10_000  # states of a lightly damped structure; ADI takes minutes on these

log = logging.getLogger("morgpu")


class SecondOrderStructure(SparseStructure):
    """The first half of the states are positions, and the second their velocities."""

    @property
    def stiffness_ratio(self) -> float:
        """About the square of the highest frequency over the lowest."""
        n = self.order // 2
        A = self.A
        masses = self.E.diagonal()
        squared_frequencies = A.diagonal(-n) * masses[:n] / A.diagonal(n) / masses[n:]
        return float(np.abs(squared_frequencies).max())

    def realise(self, C: Ball) -> ExpandedRealisation:
        """From Lanczos vectors for a large, lightly damped structure; else by ADI."""
        if is_worth_lanczos(self._pencil):
            try:
                return self._by_lanczos(self._pencil, C)
            except ConvergenceError as error:
                log.info("%s: ADI, and no Lanczos vectors, since %s", self.name, error)
        return super().realise(C)

    def _by_lanczos(self, pencil: Pencil, C: Ball) -> ExpandedRealisation:
        """Raises ConvergenceError, with the reason, where this expansion does not suit the pencil."""
        check_range("A", self.A.data)
        motion = motion_of(*pencil.sparse())
        if motion is None:
            raise ConvergenceError("its velocities are not plainly those of its positions")
        _, weights = self._scalings
        try:
            expansion = expand_motion(motion, C, weights, self.backend)
        except (SingularError, StabilityError, np.linalg.LinAlgError) as error:
            raise ConvergenceError(str(error)) from None
        return ExpandedRealisation(expansion, lambda: expansion.decay, lambda _: self._by_adi(C))

    def _by_adi(self, C: Ball) -> Expansion | None:
        """The expansion for an error that is too small for Lanczos vectors to resolve, if affordable and proved."""
        if not is_affordable_for_adi(self._pencil):
            return None
        with if_possible():
            found = super().realise(C).expansion()
            if found.decay.proved:
                return found
        return None

    def _finish(self, expansion: Expansion) -> Expansion:
        """A smooth state has far less energy than a rough one of the same norm."""
        if self.energy is None:
            return expansion
        return replace(expansion, energy=self.energy.by_energy() * expansion.output_residual)

    def for_times(self, times: Times) -> SparseStructure:
        """Krylov projections stay stable where A is balanced, and it is not in these states."""
        scalings = balanced_scalings(*self._given, times.slowest_rate)
        return SparseStructure(self._pencil, self.name, self.backend, scalings)


def is_worth_lanczos(pencil: Pencil) -> bool:
    """Whether the pencil has many differential states, and does not come from one with constraints."""
    if pencil.wants_all_digits or pencil.start is not None:
        return False
    _, E = pencil.sparse()
    return bool(np.count_nonzero(E.mid.diagonal()) >= _LEAST_FOR_LANCZOS)


def is_affordable_for_adi(pencil: Pencil) -> bool:
    """For a lightly damped structure."""
    return pencil.order <= _MOST_FOR_ADI


def second_order_structure(pencil: Pencil, name: str, backend: Backend) -> SecondOrderStructure | None:
    """None unless the pencil has that form, with a mass and a stiffness that look positive definite."""
    A, E = pencil.sparse()
    form = second_order_form(A.mid, E.mid)
    if form is None:
        return None
    scalings = mechanical_scalings(form)
    if scalings is None:
        return None
    return SecondOrderStructure(pencil, name, backend, scalings)
