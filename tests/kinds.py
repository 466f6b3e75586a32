"""Small models with unstable poles, constraints or discrete time, and their errors in high precision."""

import math

import mpmath
import numpy as np
import scipy.linalg
from oracles import dense

CONSTRAINTS = ("none", "fixed", "index 1", "index 2", "index 3", "mixed", "hidden")


def constrained(kind, rng, n=5):
    """A, B, C, E, with the equations and the states in a random order. Each is proper, and stable or nearly so."""

    def definite(order):
        R = rng.standard_normal((order, order))
        return R @ R.T + np.eye(order)

    def dissipative(order):
        skew = rng.standard_normal((order, order))
        return skew - skew.T - definite(order)

    A, E, G, extra = dissipative(n), definite(n), rng.standard_normal((n, 2)), 0
    if kind == "fixed":
        A, E, extra = dissipative(n + 1), definite(n + 1), 1
        A[n], E[n] = 3 * np.eye(n + 1)[n], 0
    elif kind in ("index 1", "hidden"):
        A, E = dissipative(n + 2), scipy.linalg.block_diag(E, np.zeros((2, 2)))
    elif kind in ("index 2", "mixed"):
        A, E = (A, E) if kind == "index 2" else (dissipative(n + 1), scipy.linalg.block_diag(E, 0))
        G, extra = np.pad(G, ((0, len(A) - n), (0, 0))), 2
        A, E = np.block([[A, G], [3 * G.T, np.zeros((2, 2))]]), scipy.linalg.block_diag(E, np.zeros((2, 2)))
    elif kind == "index 3":
        g, zeros, extra = G[:3, :1], np.zeros((3, 3)), 1
        A = np.block(
            [[zeros, 3 * np.eye(3), 0 * g], [-definite(3), -definite(3), -g], [g.T, 0 * g.T, np.zeros((1, 1))]]
        )
        E = scipy.linalg.block_diag(3 * np.eye(3), definite(3), 0)
    B, C = rng.standard_normal((len(A), 2)), rng.standard_normal((2, len(A)))
    B[len(A) - extra :] = 0
    if kind == "index 3":
        B[:3] = 0
    if kind == "hidden":  # integers, so that E stays exactly singular
        P, Q = (np.eye(len(A)) + np.triu(rng.integers(-1, 2, A.shape), 1) for _ in range(2))
        A, E = P.T @ A @ Q, P.T @ np.round(8 * E) @ Q / 8
    rows, columns = rng.permutation(len(A)), rng.permutation(len(A))
    return A[rows][:, columns], B[rows], C[:, columns], E[rows][:, columns]


def finite_poles(A, E):
    poles = scipy.linalg.eigvals(A, E)
    return poles[np.abs(poles) < 1e3]


def _terms(system, X, sign):
    """The free response for t > 0, as poles with their coefficients: from the eigenvalues of (σE − A)⁻¹E."""
    A, C = mpmath.matrix(dense(system.A).tolist()), mpmath.matrix(dense(system.C).tolist())
    E = mpmath.eye(A.rows) if system.E is None else mpmath.matrix(dense(system.E).tolist())
    M, sigma = (mpmath.pi * 7 * E - A) ** -1 * E, mpmath.pi * 7
    values, left, right = mpmath.eig(M, left=True) if A.rows > 1 else ([M[0, 0]], mpmath.eye(1), mpmath.eye(1))
    return [
        (sigma - 1 / mu, sign * C * right[:, i] * (left[i, :] * X) / (left[i, :] * right[:, i])[0])
        for i, mu in enumerate(values)
        if abs(mu) > 1e-15
    ]


def exact_errors(fom, rom, X, horizon=None):
    """The L2 or ℓ2 errors of the columns of X."""
    with mpmath.workdps(90):
        X = mpmath.matrix(dense(X).tolist())
        terms = _terms(fom, X, 1) + _terms(rom.free, mpmath.matrix(dense(rom.state_map).tolist()) * X, -1)

        def integral(p, q):
            if fom.dt is None:
                return (-1 if horizon is None else mpmath.expm1((p + q) * horizon)) / (p + q)
            return (1 if horizon is None else 1 - (p * q) ** math.ceil(horizon / fom.dt - 1e-9)) / (1 - p * q)

        pairs = [(integral(p, q), c.T * d) for p, c in terms for q, d in terms]
        return np.array([float(mpmath.sqrt(abs(sum(w * G[j, j] for w, G in pairs)))) for j in range(X.cols)])
