"""Solves with a sparse matrix that carry their own error (Lemma 25)."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._cache import cached
from ...backend import HOST, backend_of
from ...backend.linalg import column_norms, norm, power_of_two
from ...backend.sparse import norm_bound
from ...backend.wide import panels
from .definiteness import FindDiagonal
from .rounding import LARGEST_RESIDUAL, SAFETY, Ball, gamma
from .sparse import CARRY_ADDITIONS, SparseBall, product_rounding
from .split_operator import SplitOperator

Solve = Callable[[np.ndarray, bool], np.ndarray]  # proposes N⁻¹B, or N⁻ᵀB if the flag is set


@dataclass(frozen=True, eq=False)
class Scaled:
    """N = diag(rows) M diag(columns), exactly."""

    N: SparseBall
    rows: np.ndarray
    columns: np.ndarray

    @staticmethod
    def of(M: SparseBall, rows: np.ndarray, columns: np.ndarray) -> "Scaled":
        """With the powers of two nearest to the proposed factors."""
        exact_rows = power_of_two(rows)
        exact_columns = power_of_two(columns)
        return Scaled(M.between(exact_rows, exact_columns), exact_rows, exact_columns)


def norm_by_symmetric_part(N: SparseBall, proposal: np.ndarray, find_diagonal: FindDiagonal) -> float:
    """A bound on ‖N⁻¹‖ if DN + (DN)ᵀ ≥ diag(d), for a proposed diagonal D; else infinite.

    For y = N x, ‖√d ∘ x‖² ≤ 2 xᵀD y. So ‖√d ∘ x‖ ≤ 2 max(|D|/√d) ‖y‖.
    """
    sizes = power_of_two(np.abs(proposal))
    doubled = N.between(np.copysign(sizes, proposal), np.ones(len(sizes))).doubled_part(1)
    found = find_diagonal(doubled)
    if found is None:
        return math.inf
    roots = np.sqrt(found.below(doubled))
    return SAFETY * 2 * float((sizes / roots).max() / roots.min())


def norm_by_squares(N: SparseBall, find_diagonal: FindDiagonal) -> float:
    """A bound on ‖N⁻¹‖ if 2 NᵀN ≥ diag(d); else infinite."""
    doubled = N.T.after(N).doubled_part(1)
    found = find_diagonal(doubled)
    if found is None:
        return math.inf
    return SAFETY * math.sqrt(2 / found.below(doubled).min())


def norm_by_columns(N: SparseBall, solve: Solve) -> float:
    """‖N⁻¹‖ ≤ ‖R‖/(1 − ‖I − NR‖) for any R, whose columns are made and dropped a panel at a time; else infinite."""
    order = N.mid.shape[0]
    size = 0.0
    residual = 0.0
    for columns in panels(order, order):
        identity = np.eye(order, columns.stop - columns.start, -columns.start)
        R = solve(identity, False)
        size = math.hypot(size, norm(R))
        residual = math.hypot(residual, (N @ Ball(R) - Ball(identity)).norm())
    return SAFETY * size / (1 - residual) if residual < LARGEST_RESIDUAL else math.inf


@dataclass(frozen=True, eq=False)
class SparseInverse:
    """M⁻¹ = diag(columns) N⁻¹ diag(rows). If `proved`, `norm` bounds ‖N⁻¹‖ and each product holds the exact one."""

    scaled: Scaled
    solve: Solve
    norm: float
    proved: bool
    is_transposed: bool = False  # whether N is the transpose of the matrix that `solve` belongs to

    @cached
    def T(self) -> "SparseInverse":
        transposed = Scaled(self.scaled.N.T, self.scaled.columns, self.scaled.rows)
        return replace(self, scaled=transposed, is_transposed=not self.is_transposed)

    @cached
    def _residual_operator(self) -> tuple[SplitOperator, list[Any]]:
        """[−N, I], whose accurate product with [X; B] is a residual; and the rounding as in `AccurateProduct`."""
        N = self.scaled.N.mid
        operator = SplitOperator(sp.hstack([-N, sp.eye_array(N.shape[0])]), HOST)
        return operator, [2 * product_rounding(part.T) for part in operator.parts]

    def _residual(self, B: np.ndarray, high: np.ndarray, low: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """B − N (high + low), and a bound on the norm of the error of each column (Lemma 3)."""
        operator, roundings = self._residual_operator
        found = operator.times(np.vstack([high, B]), np.vstack([low, 0 * B]))
        of_products = sum(column_norms(Y * w) for Y, w in zip(found.small_factors, roundings, strict=True))
        of_sums = gamma(CARRY_ADDITIONS) * sum(column_norms(M) for M in (found.value, *found.carries))
        return found.value, np.asarray(of_products + of_sums)

    def apply(self, X: np.ndarray) -> np.ndarray:
        """About M⁻¹X."""
        return self.solve(X * self.scaled.rows[:, None], self.is_transposed) * self.scaled.columns[:, None]

    def __matmul__(self, other: Ball) -> Ball:
        """A ball that holds M⁻¹B for every member B, if `proved`."""
        B = other.to(HOST).scaled(self.scaled.rows[:, None])
        X = np.zeros_like(B.mid)
        radius = np.zeros_like(B.mid)
        if B.magnitude().any():
            for columns in panels(*X.shape):
                X[:, columns], radius[:, columns] = self._solution(B.part(columns=columns))
        solution = Ball(X, radius + gamma(1) * np.abs(X))
        return solution.scaled(self.scaled.columns[:, None]).to(backend_of(other.mid))

    def _solution(self, B: Ball) -> tuple[np.ndarray, np.ndarray]:
        """N⁻¹B after one refinement, and the error of each column before the last sum."""
        high = self.solve(B.mid, self.is_transposed)
        first_residual, _ = self._residual(B.mid, high, 0 * high)
        low = self.solve(first_residual, self.is_transposed)
        residual, residual_error = self._residual(B.mid, high, low)
        from_radii = B.radii() + self.scaled.N.radius @ (np.abs(high) + np.abs(low))
        return high + low, SAFETY * self.norm * (residual_error + column_norms(np.abs(residual) + from_radii))

    def dominating(self, weights: np.ndarray) -> np.ndarray:
        """v with ‖weights ∘ M⁻¹x‖ ≤ ‖v ∘ x‖ for all x."""
        return np.asarray((weights * self.scaled.columns).max() * self.norm * self.scaled.rows)


def quotient_norm(inverse: SparseInverse | None, A: SparseBall) -> float:
    """A bound on ‖E⁻¹A‖, where no `inverse` means E = I."""
    if inverse is None:
        return SAFETY * norm_bound(A.magnitude())
    sizes = sp.diags_array(inverse.dominating(np.ones(A.mid.shape[0])))
    return SAFETY * norm_bound(sp.csr_array(sizes @ A.magnitude()))
