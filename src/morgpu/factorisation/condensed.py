"""Shifted solves with a pencil of second order, from factors of half its size."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..backend import EPS, Array, backend_of, to_host
from .protocol import SparseFactor


class SecondOrderForm(NamedTuple):
    """The pencil of e ∘ q̇ = a ∘ v and M v̇ = −K q − G v, with the states [q; v] and its poles moved left by `rate`."""

    e: np.ndarray
    a: np.ndarray
    M: Any
    G: Any
    K: Any
    rate: float = 0.0

    def without_rate(self) -> "SecondOrderForm":
        """The same dynamics in the states q and v − rate (e/a) ∘ q."""
        if not self.rate:
            return self
        return SecondOrderForm(self.e, self.a, self.M, self.G + 2 * self.rate * self.M, condensed_matrix(self, 0.0))


def second_order_form(A: Any, E: Any | None) -> SecondOrderForm | None:
    """The blocks of a sparse pencil, if it has that form."""
    n, odd = divmod(A.shape[0], 2)
    if odd or not A.diagonal(n).all():
        return None
    A, E = sp.csr_array(A), sp.eye_array(2 * n, format="csr") if E is None else sp.csr_array(E)
    e, a = E.diagonal()[:n], A.diagonal(n)
    if not e.all() or E[:n].count_nonzero() > n or E[n:, :n].count_nonzero():
        return None
    rates = -A.diagonal()[:n] / e
    rate = float(rates[0])
    if rate < 0 or np.ptp(rates) > 4 * EPS * rate or A[:n].count_nonzero() > (2 * n if rate else n):
        return None
    return SecondOrderForm(e, a, E[n:, n:], -A[n:, n:] - rate * E[n:, n:], -A[n:, :n], rate)


def condensed_matrix(form: SecondOrderForm, shift: complex) -> Any:
    """K + s G + s² M at s = shift + rate, for a = e."""
    shift += form.rate
    return form.K + (form.G + shift * form.M) @ sp.diags_array(shift * form.e / form.a)


class CondensedFactor:
    """Solves with A − sE, given the factors of its `condensed_matrix`.

    One half of the solution comes from those. The other follows from either block equation, and
    the choice is the one that does not cancel.
    """

    def __init__(self, form: SecondOrderForm, shift: complex, factor: SparseFactor) -> None:
        shift += form.rate
        self._form, self._shift, self._factor = form, shift, factor
        self.entries, self.nbytes, self.is_reentrant = factor.entries, factor.nbytes, factor.is_reentrant
        rest = np.abs((form.G.diagonal() + shift * form.M.diagonal()) * shift * form.e / form.a)
        self._is_slow = bool(np.median(rest) <= np.median(np.abs(form.K.diagonal())))

    def solve(self, rhs: Array, transposed: bool = False) -> Array:
        first, second = np.split(to_host(rhs), 2)
        halves = (self._solve_transposed if transposed else self._solve)(first, second)
        return backend_of(rhs).asarray(np.concatenate(halves))

    def _solve(self, first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (e, a, M, G, K, _), s = self._form, self._shift
        e, a = e[:, None], a[:, None]
        if self._is_slow:
            q = -self._factor.solve(second + G @ (first / a) + s * (M @ (first / a)))
            return q, (first + s * e * q) / a
        v = self._factor.solve(K @ (first / e) - s * second) * (e / a)
        return (a * v - first) / (s * e), v

    def _solve_transposed(self, first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (e, a, M, G, K, _), s = self._form, self._shift
        e, a = e[:, None], a[:, None]
        y = -self._factor.solve(first + s * (e / a) * second, True)
        return (second + G.T @ y + s * (M.T @ y)) / a if self._is_slow else -(first + K.T @ y) / (s * e), y
