"""Shifted solves on the host, with the factors kept."""

from typing import Any

import scipy.sparse as sp

from .._cache import Memo
from ..backend.memory import host_memory
from .analysis import Analysis, factorise
from .condensed import CondensedFactor, condensed_matrix, second_order_form
from .protocol import SparseFactor, Use, shifted_name
from .triangular import for_many_solves

_FACTOR_BUDGET = 5e9  # bytes of cached factors for one system; those beyond it are made again for each use
_MEMORY_PARTS = 4  # they take at most one of these parts of the memory


class HostShiftedSolver:
    """Factors from one analysis, kept while they fit the budget. Threads share the work on those."""

    def __init__(self, A: Any, E: Any) -> None:
        self._A = sp.csr_array(A)
        self._E = sp.csr_array(E)
        self._form = second_order_form(A, E)
        if self._form is None:
            self._analysis = Analysis(A, E, is_reused=True)
        else:
            self._analysis = Analysis(self._form.M, self._form.G, self._form.K, is_reused=True)
        self.budget = min(_FACTOR_BUDGET, host_memory() / _MEMORY_PARTS)
        self.expected = Use()
        self.solves_both_ways = True
        self._cache: Memo[complex, SparseFactor] = Memo()

    def factor(self, shift: complex, *, keep: bool = True) -> SparseFactor:
        def is_kept(factor: SparseFactor) -> bool:
            if not keep:
                return False
            used = sum(kept.nbytes for kept in self._cache.values())
            return used + factor.nbytes <= self.budget

        def make() -> SparseFactor:
            factor = self._factorise(shift if shift.imag else shift.real)
            if shift.imag or self._analysis.is_heavy or not is_kept(factor):
                return factor
            return for_many_solves(factor, self.expected.columns)

        return self._cache.get(shift, make, keep_if=is_kept)

    def _factorise(self, shift: complex) -> SparseFactor:
        if self._form is None:
            return self._analysis.factor(self._A - shift * self._E, shifted_name(shift))
        half = self._analysis.factor(condensed_matrix(self._form, shift), shifted_name(shift))
        return CondensedFactor(self._form, shift, half)

    def mass_factor(self) -> SparseFactor:
        is_diagonal = self._E.nnz <= self._E.shape[0]
        if self._form is not None or is_diagonal:  # the analysis is of half the size, or of no use
            return factorise(self._E, "E")
        return self._analysis.factor(self._E, "E")
