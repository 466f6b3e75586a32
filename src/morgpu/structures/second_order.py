"""Sparse models of second order, with their states scaled by their energy."""

from dataclasses import replace

import numpy as np

from ..backend import Backend
from ..equations.energy import mechanical_scalings
from ..equations.sparse import balanced_scalings
from ..factorisation.condensed import second_order_form
from ..proof.expansions.expansion import Expansion
from ..proving.pencil import Pencil
from .protocol import Times
from .sparse import SparseStructure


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

    def _finish(self, expansion: Expansion) -> Expansion:
        """A smooth state has far less energy than a rough one of the same norm."""
        if self.energy is None:
            return expansion
        return replace(expansion, energy=self.energy.by_energy() * expansion.output_residual)

    def for_times(self, times: Times) -> SparseStructure:
        """Krylov projections stay stable where A is balanced, and it is not in these states."""
        scalings = balanced_scalings(*self._given, times.slowest_rate)
        return SparseStructure(self._pencil, self.name, self.backend, scalings)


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
