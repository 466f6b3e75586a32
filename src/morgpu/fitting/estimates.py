"""The errors of a truncation from one Schur form, at a small share of the cost of making its model."""

import numpy as np
import scipy.linalg

from ..backend import EPS
from ..backend.linalg import column_squares, norm
from ..equations.sylvester import solve_triangular_sylvester
from ..errors import SingularError

_WORTH_ESTIMATING = 100  # states; below this a whole search takes about a second
_LOST_SHARE = 1e-3  # of the square of a tolerance: the most that rounding may be expected to take


class Estimator:
    """For an output-normal pair (S, G) on the host, and samples Y in its states.

    A truncation is output-normal too. So the best output that it can give has the norm ‖XᵀY‖, where X holds its
    coefficients along G e^{St}, and Pythagoras gives the error. That difference of squares loses half of the digits.
    """

    def __init__(self, S: np.ndarray, G: np.ndarray, Y: np.ndarray) -> None:
        self._S = S
        self._G = G
        self._T, Q = scipy.linalg.schur(S, check_finite=False)
        self._rotated_G = G @ Q
        self._rotated_Y = Q.T @ Y
        self._squares = column_squares(Y)

    def resolves(self, limits: np.ndarray) -> bool:
        """Whether errors of these sizes stand out from rounding, which the slowest decay amplifies."""
        slowest_decay = -np.diagonal(self._T).max()
        rounding = EPS * norm(self._S) * self._squares
        return bool(np.all(rounding <= _LOST_SHARE * slowest_decay * limits**2))

    def errors(self, V: np.ndarray) -> np.ndarray | None:
        """For each sample, of the truncation to the orthonormal columns of V. None if that is not stable."""
        T, Q = scipy.linalg.schur((V.T @ self._S @ V).T, check_finite=False)
        if not np.diagonal(T).max() < 0:
            return None
        coupling = self._rotated_G.T @ (self._G @ V @ Q)
        try:
            X = solve_triangular_sylvester(self._T, T, -coupling, transposed=True)
        except SingularError:
            return None
        missed = self._squares - column_squares(X.T @ self._rotated_Y)
        return np.asarray(np.sqrt(np.maximum(missed, 0.0)))


def find_estimator(S: np.ndarray, G: np.ndarray, Y: np.ndarray, limits: np.ndarray) -> Estimator | None:
    """None where estimates would save little time, or be too rough for these limits."""
    if len(S) < _WORTH_ESTIMATING:
        return None
    estimator = Estimator(S, G, Y)
    return estimator if estimator.resolves(limits) else None
