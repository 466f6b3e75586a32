"""The matrix exponential for many times at once, in the array API."""

import math

import numpy as np

from ..backend import Array, backend_of
from ..backend.linalg import norm, norm_from_sums, r_factor

_FIRST_STEP = 0.5  # ‖A‖h on the lowest rung
TAYLOR_TERMS = 15  # 0.5¹⁵/15! is below the rounding
_GAUSS_NODES, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(8)  # exact to degree 15, like the Taylor series
_DECAYED = 0.5  # below this ‖e^{Ah}‖, adding I to the increment would cancel digits
_BLOCK = 4  # terms in a block of the Paterson-Stockmeyer scheme: about the root of their number


def taylor_increment(A: Array, X: Array, t: Array | float, terms: int = TAYLOR_TERMS) -> Array:
    """(e^{At} − I) X for ‖A‖t ≤ 1/2; `t` is a number, or one for each column."""
    result = X
    for k in range(terms - 1, 1, -1):
        result = X + (A @ result) * (t / k)
    return (A @ result) * t


class Rung:
    """e^{Ah}, held as e^{Ah} − I until it has decayed.

    Squaring e^{Ah} itself would round away the slow modes of a stiff matrix.
    """

    def __init__(self, matrix: Array, is_increment: bool) -> None:
        self._matrix = matrix
        self._is_increment = is_increment

    def __matmul__(self, X: Array) -> Array:
        if self._is_increment:
            return X + self._matrix @ X
        return self._matrix @ X

    @property
    def T(self) -> "Rung":
        return Rung(self._matrix.T, self._is_increment)

    def matrix(self) -> Array:
        M = self._matrix
        if self._is_increment:
            return M + backend_of(M).eye(M.shape[0])
        return M

    def doubled(self) -> "Rung":
        """e^{2Ah}."""
        if self._is_increment and norm(self.matrix()) > _DECAYED:
            increment = self._matrix
            return Rung(increment @ increment + 2.0 * increment, is_increment=True)
        exponential = self.matrix()
        return Rung(exponential @ exponential, is_increment=False)


def first_rung(A: Array, step: float, terms: int = TAYLOR_TERMS) -> Rung:
    """e^{A step} for ‖A‖ step ≤ 1/2, by the Paterson-Stockmeyer scheme."""
    powers = [backend_of(A).eye(A.shape[0]), A * step]
    for _ in range(_BLOCK - 1):
        powers.append(powers[-1] @ powers[1])

    def block(start: int) -> Array:
        """Σᵢ (A step)ⁱ/(start + i)!, without the identity that begins the series."""
        first, *others = (powers[i] * (1 / math.factorial(start + i)) for i in range(_BLOCK) if start + i > 0)
        return sum(others, first)

    last = _BLOCK * ((terms - 1) // _BLOCK)
    result = block(last)
    for start in range(last - _BLOCK, -1, -_BLOCK):
        result = block(start) + result @ powers[_BLOCK]
    return Rung(result, is_increment=True)


def halvings(A: Array, span: float) -> int:
    """How often `span` must be halved for the Taylor series to be exact over it."""
    size = norm_from_sums(A)
    if size == 0 or span == 0:
        return 0
    return max(0, math.ceil(math.log2(size) + math.log2(span / _FIRST_STEP)))


class FiniteGramian:
    """e^{Ah} and L with |L x|² = ∫₀ʰ |C e^{At} x|² dt, for a step h that doubles. Nothing is subtracted."""

    def __init__(self, A: Array, C: Array, step: float) -> None:
        xp = backend_of(A).xp
        self.step = step
        self.rung = first_rung(A, step)
        rows = []
        for node, weight in zip(_GAUSS_NODES, _GAUSS_WEIGHTS, strict=True):
            time = step * float(node + 1) / 2
            observed = (C.T + taylor_increment(A.T, C.T, time)).T  # C e^{At}
            rows.append(observed * math.sqrt(step * weight / 2))
        self.factor = _shortened(xp.concat(rows))

    def double(self) -> None:
        later = (self.rung.T @ self.factor.T).T
        self.factor = _shortened(backend_of(later).xp.concat([self.factor, later]))
        self.step = 2 * self.step
        self.rung = self.rung.doubled()


def _shortened(L: Array) -> Array:
    return r_factor(L) if L.shape[0] > L.shape[1] else L
