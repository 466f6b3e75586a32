"""Shifted solves on the host, with the factors kept."""

import threading
from concurrent.futures import Future
from typing import Any

import scipy.sparse as sp

from ..backend.memory import host_memory
from .analysis import Analysis, factorise
from .condensed import CondensedFactor, condensed_matrix, second_order_form
from .protocol import SparseFactor, Use, shifted_name
from .triangular import for_many_solves

_FACTOR_BUDGET = 5e9  # bytes of cached factors for one system, and at most a quarter of the memory


class HostShiftedSolver:
    """Factors from one analysis, kept while they fit the budget. Threads that ask for one shift share the work."""

    def __init__(self, A: Any, E: Any) -> None:
        self._A, self._E = sp.csr_array(A), sp.csr_array(E)
        self._form = second_order_form(A, E)
        patterns = (A, E) if self._form is None else (self._form.M, self._form.G, self._form.K)
        self._analysis = Analysis(*patterns, is_reused=True)
        self.budget = min(_FACTOR_BUDGET, host_memory() / 4)
        self._used, self.expected, self.solves_both_ways = 0, Use(), True
        self._cache: dict[complex, Future[SparseFactor]] = {}
        self._lock = threading.Lock()

    def factor(self, shift: complex, *, keep: bool = True) -> SparseFactor:
        mine: Future[SparseFactor] = Future()
        with self._lock:
            entry = self._cache.setdefault(shift, mine)
        if entry is not mine:
            return entry.result()
        try:
            factor = self._factorise(shift if shift.imag else shift.real)
            if keep and not (shift.imag or self._analysis.is_heavy) and self._used + factor.nbytes <= self.budget:
                factor = for_many_solves(factor, self.expected.columns)
        except BaseException as error:
            del self._cache[shift]
            mine.set_exception(error)
            raise
        with self._lock:
            if keep and self._used + factor.nbytes <= self.budget:
                self._used += factor.nbytes
            else:
                del self._cache[shift]
        mine.set_result(factor)
        return factor

    def _factorise(self, shift: complex) -> SparseFactor:
        if self._form is None:
            return self._analysis.factor(self._A - shift * self._E, shifted_name(shift))
        half = self._analysis.factor(condensed_matrix(self._form, shift), shifted_name(shift))
        return CondensedFactor(self._form, shift, half)

    def mass_factor(self) -> SparseFactor:
        is_diagonal = self._E.nnz <= self._E.shape[0]
        return factorise(self._E, "E") if self._form or is_diagonal else self._analysis.factor(self._E, "E")
