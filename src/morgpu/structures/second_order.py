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
    @property
    def stiffness_ratio(self) -> float:
        """About the square of the highest frequency over the lowest."""
        n = self.order // 2
        return float(
            np.abs(self.A.diagonal(-n) * self.E.diagonal()[:n] / self.A.diagonal(n) / self.E.diagonal()[n:]).max()
        )

    def _finish(self, expansion: Expansion) -> Expansion:
        """A smooth state has far less energy than a rough one of the same norm."""
        if self.energy is None:
            return expansion
        return replace(expansion, energy=self.energy.by_energy() * expansion.output_residual)

    def for_times(self, times: Times) -> SparseStructure:
        """Krylov projections stay stable where A is balanced, and it is not in these states."""
        scalings = balanced_scalings(*self._given, 1 / (times.longest or 1.0))
        return SparseStructure(self._pencil, self.name, self.backend, scalings)


def second_order_structure(pencil: Pencil, name: str, backend: Backend) -> SecondOrderStructure | None:
    """None unless the pencil has that form, with a mass and a stiffness that look positive definite."""
    form = second_order_form(*(M.mid for M in pencil.sparse()))
    scalings = None if form is None else mechanical_scalings(form)
    return None if scalings is None else SecondOrderStructure(pencil, name, backend, scalings)
