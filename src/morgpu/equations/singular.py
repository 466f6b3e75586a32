"""Singular values, and as many of the leading vectors as are asked for."""

import numpy as np

from .._cache import cached
from ..backend import EPS, HOST, Array, to_host
from ..backend.linalg import norm, r_factor, svd

_LARGE = 800  # from this order on, all the vectors cost more than the values and a few of them
_RESOLVED = 1e-10  # of the largest value: below this, rounding could hide that a vector was missed
_WIDE = 1.3  # from this ratio of columns to rows on, a QR factorisation first saves work
_VALUES_PER_VECTOR = 6  # the iteration is tried for less than a sixth of the vectors
_VALUES_PER_STEP = 3  # and gives up after a third as many steps as values, when the whole SVD is the cheaper way
_SPARE_STEPS = 8  # beyond the number of vectors, before the first test; each test costs a small SVD
_SAME_VALUE = 100 * EPS  # of the largest value: what rounding may put between two ways to compute one


class SingularValues:
    """Of a matrix M, largest first and on the host."""

    def __init__(self, M: Array) -> None:
        self._M = M
        self._is_large = isinstance(M, np.ndarray) and min(M.shape) >= _LARGE
        if self._is_large:
            narrow = r_factor(M.T) if M.shape[1] > _WIDE * M.shape[0] else M
            self.values = np.linalg.svd(narrow, compute_uv=False)
        elif min(M.shape) == 0:
            self.values = np.zeros(0)
        else:
            _, values, _ = self._whole
            self.values = to_host(values)

    @cached
    def _whole(self) -> tuple[Array, Array, Array]:
        return svd(self._M)

    def leading(self, count: int) -> tuple[Array, Array]:
        """The first `count` columns of U and of V, in M = U diag(values) Vᵀ."""
        if self._is_worth_iterating(count):
            found = _by_lanczos(self._M, self.values[:count])
            if found is not None:
                return found
        U, _, Vt = self._whole
        return U[:, :count], Vt[:count, :].T

    def _is_worth_iterating(self, count: int) -> bool:
        has_all_vectors = "_whole" in vars(self)
        if has_all_vectors or not self._is_large:
            return False
        are_few = 0 < _VALUES_PER_VECTOR * count < len(self.values)
        return are_few and bool(self.values[count - 1] > _RESOLVED * self.values[0])


def _by_lanczos(M: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Golub and Kahan's bidiagonalisation M Vᵀ = Uᵀ B, until its leading vectors have converged; None if they do not.

    It can miss a copy of a repeated value, so it must also find the known `values`. Of SciPy's own, PROPACK leaves
    residuals of 1e-10, and ARPACK stalls where the values fall steeply.
    """
    count = len(values)
    most = min(M.shape) // _VALUES_PER_STEP
    U = np.empty((most, M.shape[0]))
    V = np.empty((most + 1, M.shape[1]))
    B = np.zeros((most, most + 1))
    if _extend(V, 0, HOST.random(M.shape[0]) @ M) == 0:
        return None
    next_test = count + _SPARE_STEPS
    for k in range(most):
        B[k, k] = _extend(U, k, M @ V[k])
        if B[k, k] == 0:
            return None
        B[k, k + 1] = _extend(V, k + 1, U[k] @ M)
        if B[k, k + 1] == 0:
            return None
        size = k + 1
        if size < next_test:
            continue
        left, found, right = np.linalg.svd(B[:size, :size])
        residuals = B[k, k + 1] * np.abs(left[-1, :count])
        has_converged = (residuals <= EPS * values).all()
        has_all_values = np.abs(found[:count] - values).max() <= _SAME_VALUE * values[0]
        if has_converged and has_all_values:
            return U[:size].T @ left[:, :count], V[:size].T @ right[:count].T
        next_test += size // 4
    return None


def _extend(basis: np.ndarray, known: int, vector: np.ndarray) -> float:
    """Make the part of `vector` outside the `known` orthonormal rows the next one. Return its norm, or 0 for none."""
    rows = basis[:known]
    once = vector - (rows @ vector) @ rows
    twice = once - (rows @ once) @ rows
    size = norm(twice)
    if not size > norm(once) / 2:  # what the first pass left was mostly rounding
        return 0.0
    basis[known] = twice / size
    return size
