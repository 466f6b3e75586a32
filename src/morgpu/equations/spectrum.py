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


def ritz_values(apply: Callable[[np.ndarray], np.ndarray], order: int, steps: int) -> np.ndarray:
    """The Ritz values of `apply` after a few steps of Arnoldi's method."""
    steps = min(steps, order)
    basis, H = np.zeros((steps + 1, order)), np.zeros((steps + 1, steps))
    start = HOST.random(order) + 1.0
    basis[0] = start / np.linalg.norm(start)
    for j in range(steps):
        Q, v = basis[: j + 1], apply(basis[j][:, None])[:, 0]
        h = Q @ v
        v = v - h @ Q
        again = Q @ v
        v = v - again @ Q
        H[: j + 2, j] = np.append(h + again, np.linalg.norm(v))
        if not H[j + 1, j] > 1e-12 * np.abs(H[:, j]).max():
            steps = j + 1
            break
        basis[j + 1, :] = v / float(H[j + 1, j])
    return np.linalg.eigvals(H[:steps, :steps]) if np.isfinite(H).all() else np.array([np.inf])


def inverse_norm_estimate(factor: SparseFactor, order: int) -> float:
    if order < 8:
        return norm(factor.solve(np.eye(order)))
    inverse = LinearOperator((order, order), factor.solve, rmatvec=lambda v: factor.solve(v, True), dtype=float)
    return float(onenormest(inverse, t=1))


def nearby_pole(A: Any, E: Any, guess: complex) -> tuple[complex, float] | None:
    """The eigenvalue that Rayleigh quotient iteration finds from `guess`, if it converges, and about its error."""
    v = w = np.random.default_rng(0).standard_normal(A.shape[0]).astype(complex)
    size, analysis = norm_bound(A), Analysis(A, E)
    for _ in range(5):
        try:
            factor = analysis.factor(A - complex(guess) * E, "the shifted matrix")
        except SingularError:
            return guess, 4 * EPS * abs(guess)
        for _ in range(4):
            v, w = factor.solve(E @ v), factor.solve(E.T @ w, True)
            v, w = v / np.abs(v).max(), w / np.abs(w).max()
        Av, Ev = A @ v, E @ v
        guess = complex(np.vdot(Ev, Av) / np.vdot(Ev, Ev))
        if np.linalg.norm(Av - guess * Ev) <= 64 * EPS * size * np.linalg.norm(v):
            residual = np.abs(Av - guess * Ev) + 4 * EPS * (abs(A) @ np.abs(v))
            error = float(np.abs(w) @ residual / max(abs(w @ Ev), 1e-300))
            return guess if abs(guess.imag) > 1e-10 * abs(guess) else complex(guess.real), error
    return None
