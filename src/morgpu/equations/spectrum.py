"""What can be learnt cheaply about the spectrum of a sparse pencil."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, onenormest

from ..backend import EPS, HOST
from ..backend.linalg import norm
from ..backend.sparse import norm_bound
from ..errors import SingularError
from ..factorisation import Analysis, SparseFactor

_INVARIANT = 1e-12  # a new direction this small beside the known ones is rounding: the space is invariant
_LEAST_ESTIMATED = 8  # below this order the whole inverse costs no more than the estimate
_FACTORISATIONS = 5  # the quotient converges fast from a good guess, and a poor one is not worth more
_SOLVES = 4  # with each factorisation, since they cost far less than it
_CONVERGED = 64 * EPS  # a relative residual that rounding alone can leave
_ROUNDING = 4 * EPS  # an estimate for one product or pole
_REAL = 1e-10  # a relative imaginary part that is taken for a trace of complex arithmetic
_TINY = 1e-300  # keeps the error of a defective pole from dividing by zero


def ritz_values(apply: Callable[[np.ndarray], np.ndarray], order: int, steps: int) -> np.ndarray:
    """The Ritz values of `apply` after a few steps of Arnoldi's method."""
    steps = min(steps, order)
    basis = np.zeros((steps + 1, order))
    H = np.zeros((steps + 1, steps))
    start = HOST.random(order) + 1.0
    basis[0] = start / np.linalg.norm(start)
    for j in range(steps):
        Q = basis[: j + 1]
        v = apply(basis[j][:, None])[:, 0]
        h = Q @ v
        v = v - h @ Q
        again = Q @ v  # one pass of Gram and Schmidt loses orthogonality
        v = v - again @ Q
        H[: j + 1, j] = h + again
        H[j + 1, j] = np.linalg.norm(v)
        if not H[j + 1, j] > _INVARIANT * np.abs(H[:, j]).max():
            steps = j + 1
            break
        basis[j + 1, :] = v / float(H[j + 1, j])
    if not np.isfinite(H).all():
        return np.array([np.inf])
    return np.linalg.eigvals(H[:steps, :steps])


def inverse_norm_estimate(factor: SparseFactor, order: int) -> float:
    """About the norm of the inverse of the factorised matrix. It is no bound."""
    if order < _LEAST_ESTIMATED:
        return norm(factor.solve(np.eye(order)))
    inverse = LinearOperator((order, order), factor.solve, rmatvec=lambda v: factor.solve(v, True), dtype=float)
    return float(onenormest(inverse, t=1))


def nearby_pole(A: Any, E: Any, guess: complex) -> tuple[complex, float] | None:
    """The eigenvalue that Rayleigh quotient iteration finds from `guess`, if it converges, and about its error."""
    v = np.random.default_rng(0).standard_normal(A.shape[0]).astype(complex)
    w = v  # becomes the left eigenvector
    size = norm_bound(A)
    analysis = Analysis(A, E)
    pole = guess
    for _ in range(_FACTORISATIONS):
        try:
            factor = analysis.factor(A - complex(pole) * E, "the shifted matrix")
        except SingularError:
            return pole, _ROUNDING * abs(pole)
        for _ in range(_SOLVES):
            v = factor.solve(E @ v)
            w = factor.solve(E.T @ w, True)
            v = v / np.abs(v).max()
            w = w / np.abs(w).max()
        Av = A @ v
        Ev = E @ v
        pole = complex(np.vdot(Ev, Av) / np.vdot(Ev, Ev))
        residual = Av - pole * Ev
        if np.linalg.norm(residual) <= _CONVERGED * size * np.linalg.norm(v):
            with_rounding = np.abs(residual) + _ROUNDING * (abs(A) @ np.abs(v))
            error = float(np.abs(w) @ with_rounding / max(abs(w @ Ev), _TINY))
            if abs(pole.imag) > _REAL * abs(pole):
                return pole, error
            return complex(pole.real), error
    return None
