"""Shifted solves with a pencil of second order, from factors of half its size."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..backend import EPS, Array, backend_of, to_host
from .protocol import SparseFactor

_RATE_SPREAD = 4 * EPS  # relative; rates that differ by no more than the rounding of their quotients count as one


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
        G = self.G + 2 * self.rate * self.M
        K = condensed_matrix(self, 0.0)
        return SecondOrderForm(e=self.e, a=self.a, M=self.M, G=G, K=K)


def second_order_form(A: Any, E: Any | None) -> SecondOrderForm | None:
    """The blocks of a sparse pencil, if it has that form."""
    n, odd = divmod(A.shape[0], 2)
    if odd or not A.diagonal(n).all():
        return None
    A = sp.csr_array(A)
    E = sp.eye_array(2 * n, format="csr") if E is None else sp.csr_array(E)
    e = E.diagonal()[:n]
    a = A.diagonal(n)
    is_top_of_E_diagonal = e.all() and E[:n].count_nonzero() <= n
    if not is_top_of_E_diagonal or E[n:, :n].count_nonzero():
        return None
    rates = -A.diagonal()[:n] / e
    rate = float(rates[0])
    if rate < 0 or np.ptp(rates) > _RATE_SPREAD * rate:
        return None
    entries_on_top = 2 * n if rate else n  # a, and the diagonal that holds the rate
    if A[:n].count_nonzero() > entries_on_top:
        return None
    M = E[n:, n:]
    return SecondOrderForm(e=e, a=a, M=M, G=-A[n:, n:] - rate * M, K=-A[n:, :n], rate=rate)


def condensed_matrix(form: SecondOrderForm, shift: complex) -> Any:
    """K + s G + s² M at s = shift + rate, for a = e."""
    s = shift + form.rate
    return form.K + (form.G + s * form.M) @ sp.diags_array(s * form.e / form.a)


class CondensedFactor:
    """Solves with A − sE, given the factors of its `condensed_matrix`.

    One half of the solution comes from those. The other follows from either block equation, and
    the choice is the one that does not cancel.
    """

    def __init__(self, form: SecondOrderForm, shift: complex, factor: SparseFactor) -> None:
        s = shift + form.rate
        self._form = form
        self._shift = s
        self._factor = factor
        self.entries = factor.entries
        self.nbytes = factor.nbytes
        self.is_reentrant = factor.is_reentrant
        stiffness = np.abs(form.K.diagonal())
        rest = np.abs((form.G.diagonal() + s * form.M.diagonal()) * s * form.e / form.a)
        self._is_slow = bool(np.median(rest) <= np.median(stiffness))  # K outweighs s G + s² M

    def solve(self, rhs: Array, transposed: bool = False) -> Array:
        first, second = np.split(to_host(rhs), 2)
        if transposed:
            halves = self._solve_transposed(first, second)
        else:
            halves = self._solve(first, second)
        return backend_of(rhs).asarray(np.concatenate(halves))

    def _solve(self, first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        form = self._form
        s = self._shift
        e = form.e[:, None]
        a = form.a[:, None]
        if self._is_slow:
            q = -self._factor.solve(second + form.G @ (first / a) + s * (form.M @ (first / a)))
            v = (first + s * e * q) / a
        else:
            v = self._factor.solve(form.K @ (first / e) - s * second) * (e / a)
            q = (a * v - first) / (s * e)
        return q, v

    def _solve_transposed(self, first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        form = self._form
        s = self._shift
        e = form.e[:, None]
        a = form.a[:, None]
        y = -self._factor.solve(first + s * (e / a) * second, True)
        if self._is_slow:
            x = (second + form.G.T @ y + s * (form.M.T @ y)) / a
        else:
            x = -(first + form.K.T @ y) / (s * e)
        return x, y
