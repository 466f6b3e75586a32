"""Singular values, and as many of the leading vectors as are asked for."""

import math
from functools import cached_property

import numpy as np
import scipy.linalg

from ..backend import EPS, HOST, Array, to_host
from ..backend.linalg import r_factor, svd
from ..backend.threads import single_threaded

_LARGE = 800  # from this order on, all the vectors cost more than the values and a few of them
_SPARE = 8  # columns beyond those that the rate of convergence counts on


class SingularValues:
    """Of a matrix M, largest first and on the host."""

    def __init__(self, M: Array) -> None:
        self._M, self._is_large = M, isinstance(M, np.ndarray) and min(M.shape) >= _LARGE
        if self._is_large:
            self.values = np.linalg.svd(r_factor(M.T) if M.shape[1] > 1.3 * M.shape[0] else M, compute_uv=False)
        else:
            self.values = to_host(self._whole[1]) if min(M.shape) else np.zeros(0)

    @cached_property
    def _whole(self) -> tuple[Array, Array, Array]:
        return svd(self._M)

    def leading(self, count: int) -> tuple[Array, Array]:
        """The first `count` columns of U and of V, in M = U diag(values) Vᵀ."""
        plan = self._plan(count) if self._is_large and self.values[count - 1] > 0 else None
        U, _, Vt = self._whole if plan is None else _by_iteration(self._M, *plan)
        return U[:, :count], Vt[:count, :].T

    def _plan(self, count: int) -> tuple[int, int] | None:
        """The cheapest width and number of products for subspace iteration, if that beats the whole decomposition.

        Each product shrinks the error of the last wanted vector by the first value left out over its own.
        """
        ratios = np.clip(self.values[count:] / self.values[count - 1], EPS, 1 - 1e-6)
        widths, products = count + _SPARE + np.arange(len(ratios)), np.ceil(math.log(EPS / 100) / np.log(ratios)) + 1
        if not len(ratios) or (work := widths * products).min() > 3 * len(self.values):
            return None
        return int(widths[work.argmin()]), int(products[work.argmin()])


def _by_iteration(M: np.ndarray, width: int, products: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    V = HOST.random(M.shape[1], width)
    with single_threaded():
        for _ in range(products // 2):
            V = _spread(M.T @ _spread(M @ V))
    U = np.linalg.qr(M @ V)[0]
    left, values, Vt = np.linalg.svd(U.T @ M, full_matrices=False)
    return U @ left, values, Vt


def _spread(X: np.ndarray) -> np.ndarray:
    """Independent columns with the span of those of X, at a fraction of the cost of orthonormal ones."""
    return np.asarray(scipy.linalg.lu(X, permute_l=True, check_finite=False)[0])
