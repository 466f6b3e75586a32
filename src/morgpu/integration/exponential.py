"""The matrix exponential for many times at once, in the array API."""

import math

import numpy as np

from ..backend import Array, backend_of
from ..backend.linalg import norm, norm_from_sums, r_factor

_FIRST_STEP = 0.5  # ‖A‖h on the lowest rung
TAYLOR_TERMS = 15  # 0.5¹⁵/15! is below the rounding
_GAUSS = np.polynomial.legendre.leggauss(8)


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
        self._matrix, self._is_increment = matrix, is_increment

    def __matmul__(self, X: Array) -> Array:
        return X + self._matrix @ X if self._is_increment else self._matrix @ X

    @property
    def T(self) -> "Rung":
        return Rung(self._matrix.T, self._is_increment)

    def matrix(self) -> Array:
        M = self._matrix
        return M + backend_of(M).eye(M.shape[0]) if self._is_increment else M

    def doubled(self) -> "Rung":
        M = self._matrix
        if self._is_increment and norm(self.matrix()) > 0.5:
            return Rung(M @ M + 2.0 * M, True)
        M = self.matrix()
        return Rung(M @ M, False)


def first_rung(A: Array, step: float, terms: int = TAYLOR_TERMS) -> Rung:
    """e^{A step} for ‖A‖ step ≤ 1/2, by the Paterson-Stockmeyer scheme."""
    powers = [backend_of(A).eye(A.shape[0]), A * step]
    for _ in range(3):
        powers.append(powers[-1] @ powers[1])

    def block(start: int) -> Array:
        first, *others = (powers[i] * (1 / math.factorial(start + i)) for i in range(4) if start + i)
        return sum(others, first)

    last = 4 * ((terms - 1) // 4)
    result = block(last)
    for start in range(last - 4, -1, -4):
        result = block(start) + result @ powers[4]
    return Rung(result, True)


def halvings(A: Array, span: float) -> int:
    """How often `span` must be halved for the Taylor series to be exact over it."""
    size = norm_from_sums(A)
    return max(0, math.ceil(math.log2(size) + math.log2(span / _FIRST_STEP))) if size and span else 0


class FiniteGramian:
    """e^{Ah} and L with |L x|² = ∫₀ʰ |C e^{At} x|² dt, for a step h that doubles. Nothing is subtracted."""

    def __init__(self, A: Array, C: Array, step: float) -> None:
        xp = backend_of(A).xp
        self.step, self.rung = step, first_rung(A, step)
        nodes = [
            (C.T + taylor_increment(A.T, C.T, step * float(x + 1) / 2)).T * math.sqrt(step * w / 2)
            for x, w in zip(*_GAUSS, strict=True)
        ]
        self.factor = _shortened(xp.concat(nodes))

    def double(self) -> None:
        later = (self.rung.T @ self.factor.T).T
        self.factor = _shortened(backend_of(later).xp.concat([self.factor, later]))
        self.step, self.rung = 2 * self.step, self.rung.doubled()


def _shortened(L: Array) -> Array:
    return r_factor(L) if L.shape[0] > L.shape[1] else L
