"""Shifted solves on the host, with the factors kept."""

from typing import Any

import scipy.sparse as sp

from .._cache import Memo
from ..backend.memory import host_memory
from .analysis import Analysis, factorise
from .condensed import CondensedFactor, condensed_matrix, second_order_form
from .protocol import SparseFactor, Use, shifted_name
from .triangular import for_many_solves

_FACTOR_BUDGET = 5e9  # bytes of cached factors for one system, and at most a quarter of the memory


class HostShiftedSolver:
    """Factors from one analysis, kept while they fit the budget. Threads share the work on those."""

    def __init__(self, A: Any, E: Any) -> None:
        self._A, self._E = sp.csr_array(A), sp.csr_array(E)
        self._form = second_order_form(A, E)
        patterns = (A, E) if self._form is None else (self._form.M, self._form.G, self._form.K)
        self._analysis = Analysis(*patterns, is_reused=True)
        self.budget = min(_FACTOR_BUDGET, host_memory() / 4)
        self.expected = Use()
        self.solves_both_ways = True
        self._cache: Memo[complex, SparseFactor] = Memo()

    def factor(self, shift: complex, *, keep: bool = True) -> SparseFactor:
        def is_kept(factor: SparseFactor) -> bool:
            return keep and factor.nbytes + sum(kept.nbytes for kept in self._cache.values()) <= self.budget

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
        return factorise(self._E, "E") if self._form or is_diagonal else self._analysis.factor(self._E, "E")
