"""Singular values, and as many of the leading vectors as are asked for."""

import numpy as np

from .._cache import cached
from ..backend import EPS, HOST, Array, to_host
from ..backend.linalg import norm, r_factor, svd

_LARGE = 800  # from this order on, all the vectors cost more than the values and a few of them
_RESOLVED = 1e-10  # of the largest value: below this, rounding could hide that a vector was missed


class SingularValues:
    """Of a matrix M, largest first and on the host."""

    def __init__(self, M: Array) -> None:
        self._M, self._is_large = M, isinstance(M, np.ndarray) and min(M.shape) >= _LARGE
        if self._is_large:
            self.values = np.linalg.svd(r_factor(M.T) if M.shape[1] > 1.3 * M.shape[0] else M, compute_uv=False)
        else:
            self.values = to_host(self._whole[1]) if min(M.shape) else np.zeros(0)

    @cached
    def _whole(self) -> tuple[Array, Array, Array]:
        return svd(self._M)

    def leading(self, count: int) -> tuple[Array, Array]:
        """The first `count` columns of U and of V, in M = U diag(values) Vᵀ."""
        is_worth = self._is_large and "_whole" not in vars(self) and 0 < 6 * count < len(self.values)
        wanted = self.values[:count]
        if is_worth and wanted[-1] > _RESOLVED * wanted[0] and (found := _by_lanczos(self._M, wanted)):
            return found
        U, _, Vt = self._whole
        return U[:, :count], Vt[:count, :].T


def _by_lanczos(M: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Golub and Kahan's bidiagonalisation M Vᵀ = Uᵀ B, until its leading vectors have converged; None if they do not.

    It can miss a copy of a repeated value, so it must also find the known `values`. Of SciPy's own, PROPACK leaves
    residuals of 1e-10, and ARPACK stalls where the values fall steeply.
    """
    count, most = len(values), min(M.shape) // 3
    U, V, B = np.empty((most, M.shape[0])), np.empty((most + 1, M.shape[1])), np.zeros((most, most + 1))
    if not _extend(V, 0, HOST.random(M.shape[0]) @ M):
        return None
    next_test = count + 8
    for k in range(most):
        B[k, k] = _extend(U, k, M @ V[k])
        B[k, k + 1] = B[k, k] and _extend(V, k + 1, U[k] @ M)
        if not B[k, k + 1]:
            return None
        if (size := k + 1) == next_test:
            left, found, right = np.linalg.svd(B[:size, :size])
            has_converged = (B[k, size] * np.abs(left[-1, :count]) <= EPS * values).all()
            if has_converged and np.abs(found[:count] - values).max() <= 100 * EPS * values[0]:
                return U[:size].T @ left[:, :count], V[:size].T @ right[:count].T
            next_test += size // 4
    return None


def _extend(basis: np.ndarray, known: int, vector: np.ndarray) -> float:
    """Make the part of `vector` outside the `known` orthonormal rows the next one. Return its norm, or 0 for none."""
    rows = basis[:known]
    once = vector - (rows @ vector) @ rows
    twice = once - (rows @ once) @ rows
    if not (size := norm(twice)) > norm(once) / 2:
        return 0.0
    basis[known] = twice / size
    return size
