"""Tests of positive definiteness that rounding cannot fool (Lemmas 5 and 6). A failure proves nothing."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ...backend import backend_of
from ...backend.linalg import cholesky, power_of_two
from ...backend.sparse import norm_bound
from ...errors import SingularError
from ...factorisation import Analysis
from ...factorisation.superlu import HostFactor
from .rounding import SAFETY, Ball, accurate_sum, gamma
from .sparse import SparseBall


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


def diagonal_below(S: SparseBall, guess: np.ndarray | None = None, *, sharp: bool = True) -> np.ndarray | None:
    """d > 0 with every symmetric member of S at least diag(d), or None where none is found (Lemma 6).

    Gershgorin's theorem, scaled by a `guess` of the lowest eigenvector, often proves it at no cost.
    Otherwise inverse iteration proposes d and a factorisation confirms it. Unless `sharp`, any d will do.
    Nothing follows for the symmetric part of any other member, so take that part first.
    """
    mid, radius = sp.csr_array(S.mid), sp.csr_array(S.radius)
    diagonal = mid.diagonal()
    if not ((diagonal > 0).all() and np.isfinite(mid.data).all() and np.isfinite(radius.data).all()):
        return None
    scale = 1 / power_of_two(np.sqrt(diagonal))
    mid, radius = (sp.diags_array(scale) @ M @ sp.diags_array(scale) for M in (mid, radius))
    noise = mid.multiply(4 * radius > abs(mid))  # without these entries, blocks may fall apart
    mid, radius = sp.csr_array(mid - noise), radius + abs(noise)
    found, vectors = None, [np.ones(len(scale)), 1 / scale]
    if guess is not None and 0 < np.abs(guess).max() < np.inf:
        vectors.append(np.abs(guess) / np.abs(guess).max() / scale)
    for v in reversed(vectors):
        v = np.maximum(v / v.max(), 1e-60)  # no product with it may underflow
        discs = _gershgorin(mid, radius, v)
        if discs.min() > 0 and (found is None or (discs / scale**2).min() > found.min()):
            found = discs / scale**2
            lowest = vectors[-1] / vectors[-1].max()
            if not sharp or found.min() > 0.1 * lowest @ (mid @ lowest) / np.sum((lowest * scale) ** 2):
                return found
    analysis = Analysis(mid)
    with suppress(SingularError):
        for proposal in _proposals(mid, scale**2, sharp, analysis):
            # A matrix within the radius is at least −diag(radius v / v), for any v > 0.
            v = proposal**-0.5
            lost = SAFETY * (radius @ v / v + gamma(2) * (mid.diagonal() + proposal))
            if not (lost < proposal / 2).all():
                continue
            lost += _distance_from_semidefinite(mid - sp.diags_array(proposal), analysis, proposal.min() / 4)
            if (lost < 0.75 * proposal).all():
                return np.asarray((proposal - lost) / scale**2 / SAFETY)
    return found


def smallest_eigenvalue(S: Any) -> float:
    """μ > 0 with the symmetric part of the sparse S at least μI, or 0 where none is found."""
    found = diagonal_below(SparseBall.of(S).doubled_part(1))
    return 0.0 if found is None else float(found.min()) / 2


def _gershgorin(mid: Any, radius: Any, v: np.ndarray) -> np.ndarray:
    """The leftmost points of the discs of diag(v)⁻¹ S diag(v). S less their diagonal matrix is semidefinite."""
    terms = int(np.diff(mid.indptr).max())
    return np.asarray(2 * mid.diagonal() - ((1 + gamma(2 * terms + 8)) * (abs(mid) @ v) + SAFETY * (radius @ v)) / v)


def _proposals(S: Any, uniform: np.ndarray, sharp: bool, analysis: Analysis) -> Iterator[np.ndarray]:
    """Diagonals likely to lie below S, whose own is near 1: in each connected block, multiples of I and `uniform`."""
    order = S.shape[0]
    if not sharp:
        yield np.full(order, max(1e-10, 8 * _cholesky_error(S) * analysis.is_fast))
    factor = analysis.factor(S, "S", pivoting=False)
    if isinstance(factor, HostFactor) and factor.symmetric_factors() is None:
        return
    blocks = connected_components(S, directed=False)[1]
    masses = np.column_stack([np.ones(order), uniform / uniform.max()])
    V = np.random.default_rng(0).standard_normal((order, 2)) + 1.0
    with np.errstate(all="ignore"):
        for _ in range(12):
            V = factor.solve(masses * V)
            sizes = np.column_stack([np.sqrt(np.bincount(blocks, squares))[blocks] for squares in (masses * V**2).T])
            V = V / sizes
        estimate = np.nan_to_num(masses / sizes, posinf=0.0).sum(axis=1)
    if (estimate > 0).all():
        yield from (0.4 * estimate, 0.1 * estimate)


def _cholesky_error(S: Any) -> float:
    """e with S ≥ −eI if Cholesky's method runs to its end on the upper triangle of S, as in Lemma 5."""
    return 2 * gamma(S.shape[0] + 2) * float(np.abs(S.diagonal()).sum()) + SAFETY * norm_bound(S - S.T)


def _distance_from_semidefinite(S: Any, analysis: Analysis, enough: float) -> float:
    """e with S ≥ −eI, from factors L U ≈ S with positive pivots; infinite if there are none.

    With the pivots shared between the factors, LU + (LU)ᵀ ≥ −‖L − Uᵀ‖²/2, and |S − LU| ≤ γₖ|L||U|
    in a row where L has k entries.
    """
    if analysis.is_fast and (error := _cholesky_error(S)) < enough:  # PARDISO does not show its factors
        return error if analysis.has_cholesky_factor(S) else np.inf
    factors = analysis.lu(S, "S", pivoting=False).symmetric_factors()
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
