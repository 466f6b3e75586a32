"""What can be learnt cheaply about the spectrum of a sparse pencil."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..backend import EPS, UNIT, Array, Backend, to_host
from ..backend.linalg import frobenius
from ..backend.superlu import HostFactor
from ..errors import SingularError


def ritz_values(apply: Callable[[Array], Array], order: int, steps: int, backend: Backend) -> np.ndarray:
    """The Ritz values of `apply` after a few steps of Arnoldi's method."""
    steps = min(steps, order)
    basis, H = backend.zeros(steps + 1, order), np.zeros((steps + 1, steps))
    start = backend.random(order) + 1.0
    basis[0, :] = start / frobenius(start)
    for j in range(steps):
        Q, v = basis[: j + 1, :], apply(basis[j : j + 1, :].T)[:, 0]
        h = Q @ v
        v = v - h @ Q
        again = Q @ v
        v = v - again @ Q
        H[: j + 2, j] = to_host(backend.xp.concat([h + again, frobenius(v)[None]]))
        if not H[j + 1, j] > 1e-12 * np.abs(H[:, j]).max():
            steps = j + 1
            break
        basis[j + 1, :] = v / float(H[j + 1, j])
    return np.linalg.eigvals(H[:steps, :steps]) if np.isfinite(H).all() else np.array([np.inf])


def norm_bound(M: Any) -> float:
    """An upper bound on the 2-norm of a sparse matrix, and of its absolute value."""
    magnitudes = abs(M)
    return math.sqrt(magnitudes.sum(axis=0).max()) * math.sqrt(magnitudes.sum(axis=1).max())


def proved_minimum(S: Any, guess: np.ndarray | None = None) -> float:
    """μ > 0 with S ≥ μI for a sparse symmetric S, or 0 where there is none.

    Gershgorin's theorem, scaled by a `guess` of the lowest eigenvector, often proves it at no cost.
    Otherwise inverse iteration proposes μ and a factorisation confirms it.
    """
    diagonal, order = S.diagonal(), S.shape[0]
    if not (diagonal > 0).all():
        return 0.0
    magnitudes, terms = abs(S), int(np.diff(sp.csr_array(S).indptr).max()) + 4
    mu = 0.0
    for v in (np.ones(order), *([] if guess is None else [np.abs(guess) + 1e-300])):
        mu = max(mu, float(np.min(2 * diagonal - (1 + terms * EPS) * (magnitudes @ v) / v)))
    if mu > 1e3 * EPS * diagonal.max() and (guess is None or mu > 0.1 * guess @ (S @ guess) / (guess @ guess)):
        return mu
    with suppress(SingularError):
        factor = HostFactor(S, "S", pivoting=False)
        if not factor.is_positive_definite():
            return 0.0
        v = np.random.default_rng(0).standard_normal(order) + 1.0
        for _ in range(12):
            v = factor.solve(v / np.linalg.norm(v))
        doubt = 8 * (factor.entries / order + 4) * UNIT * norm_bound(S)  # the factors' backward error
        del factor
        for trial in np.array([0.8, 0.2]) / np.linalg.norm(v):
            shifted = S - trial * sp.eye_array(order)
            if trial > 2 * doubt and HostFactor(shifted, "S", pivoting=False).is_positive_definite():
                return max(mu, float(trial - doubt))
    return max(mu, 0.0)


def nearby_pole(A: Any, E: Any, guess: complex) -> complex | None:
    """The eigenvalue that Rayleigh quotient iteration finds from `guess`, if it converges."""
    v = np.random.default_rng(0).standard_normal(A.shape[0]).astype(complex)
    size = norm_bound(A)
    for _ in range(5):
        try:
            factor = HostFactor(A - complex(guess) * E, "the shifted matrix")
        except SingularError:
            return guess
        for _ in range(4):
            v = factor.solve(E @ v)
            v /= np.abs(v).max()
        Av, Ev = A @ v, E @ v
        guess = complex(np.vdot(Ev, Av) / np.vdot(Ev, Ev))
        if np.linalg.norm(Av - guess * Ev) <= 64 * EPS * size * np.linalg.norm(v):
            return guess if abs(guess.imag) > 1e-10 * abs(guess) else complex(guess.real)
    return None
