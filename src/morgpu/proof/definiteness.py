"""Tests of positive definiteness that rounding cannot fool (Lemmas 5 and 6). A failure proves nothing."""

from contextlib import suppress
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..backend import backend_of
from ..backend.linalg import cholesky, power_of_two
from ..equations.spectrum import norm_bound
from ..errors import SingularError
from ..factorisation import HostFactor
from .rounding import SAFETY, Ball, accurate_sum, gamma


def is_positive_definite(S: Ball) -> bool:
    """Whether the symmetric part of every member of S is shown to be positive definite (Lemma 5).

    If Cholesky's method runs to its end on S − cI, then S ≥ (c − γₙ₊₁ tr S) I. Where that is too
    coarse, the factor's residual is measured: S ≥ (c − ‖S − cI − LLᵀ‖) I.
    """
    backend, order = backend_of(S.mid), S.mid.shape[0]
    xp = backend.xp
    diagonal = xp.linalg.diagonal(S.mid)
    if not bool(xp.all(diagonal > 0)):
        return False
    scale = 1 / power_of_two(xp.sqrt(diagonal))
    S = (S + S.T).scaled(scale[:, None] * scale)
    shift = 2 * gamma(order + 2) * float(xp.linalg.trace(S.mid)) + S.error()
    if cholesky(S.mid - shift * backend.eye(order)) is not None:
        return True
    shift = gamma(8) * S.norm() + SAFETY * S.error()
    shifted = S - Ball(shift * backend.eye(order))
    L = cholesky(shifted.mid)
    return L is not None and accurate_sum((Ball(-L), Ball(L.T)), start=shifted).norm() < shift


def smallest_eigenvalue(S: Any, guess: np.ndarray | None = None) -> float:
    """μ > 0 with S ≥ μI, or 0 where none is found. S is sparse and symmetric, and may have been rounded once.

    Gershgorin's theorem, scaled by a `guess` of the lowest eigenvector, often proves it at no cost.
    Otherwise inverse iteration proposes μ and a factorisation confirms it (Lemma 6).
    """
    diagonal, order = S.diagonal(), S.shape[0]
    if not (diagonal > 0).all():
        return 0.0
    mu = _gershgorin(S, np.ones(order))
    if guess is not None and 0 < (top := np.abs(guess).max()) < np.inf:
        guess = np.maximum(np.abs(guess) / top, 1e-60)  # no product with it may underflow
        mu = max(mu, _gershgorin(S, guess))
    else:
        guess = None
    if mu > 1e-13 * diagonal.max() and (guess is None or mu > 0.1 * guess @ (S @ guess) / (guess @ guess)):
        return mu
    with suppress(SingularError):
        estimate = _inverse_iteration(S)
        for trial in (0.8 * estimate, 0.2 * estimate) if estimate > 0 else ():
            shifted = S - trial * sp.eye_array(order)
            error = _distance_from_semidefinite(shifted) + gamma(2) * (norm_bound(S) + trial)
            if error < trial / 2:
                return max(mu, trial - error)
    return max(mu, 0.0)


def _gershgorin(S: Any, v: np.ndarray) -> float:
    """The leftmost point of the discs of diag(v)⁻¹ S diag(v)."""
    terms = int(np.diff(sp.csr_array(S).indptr).max())
    return float(np.min(2 * S.diagonal() - (1 + gamma(2 * terms + 8)) * (abs(S) @ v) / v))


def _inverse_iteration(S: Any) -> float:
    """About the smallest eigenvalue; 0 if S does not look definite."""
    factor = HostFactor(S, "S", pivoting=False)
    if factor.symmetric_factors() is None:
        return 0.0
    v = np.random.default_rng(0).standard_normal(S.shape[0]) + 1.0
    for _ in range(12):
        v = factor.solve(v / np.linalg.norm(v))
    return float(1 / np.linalg.norm(v))


def _distance_from_semidefinite(S: Any) -> float:
    """e with S ≥ −eI, from factors L U ≈ S with positive pivots; infinite if there are none.

    With the pivots shared between the factors, LU + (LU)ᵀ ≥ −‖L − Uᵀ‖²/2, and |S − LU| ≤ γₖ|L||U|
    in a row where L has k entries.
    """
    factors = HostFactor(S, "S", pivoting=False).symmetric_factors()
    if factors is None:
        return np.inf
    L, U = factors
    roots = np.sqrt(U.diagonal())
    L, U = sp.csr_array(L @ sp.diags_array(roots)), sp.csr_array(sp.diags_array(1 / roots) @ U)
    skew = norm_bound(L - U.T) + gamma(2) * (norm_bound(L) + norm_bound(U))
    L, U, ones = abs(L), abs(U), np.ones(S.shape[0])
    rounding = gamma(1) * (np.diff(L.indptr) + 2)
    backward = np.sqrt((rounding * (L @ (U @ ones))).max() * ((rounding @ L) @ U).max())
    return float(SAFETY * (backward + skew**2 / 4))
