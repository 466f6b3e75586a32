"""Solves with a sparse matrix that carry their own error (Lemma 25)."""

import copy
import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._cache import cached
from ...backend import EPS, HOST, Backend, backend_of
from ...backend.linalg import norm, power_of_two, row_norms
from ...backend.sparse import norm_bound
from ...backend.wide import panels
from ...equations.energy import symmetriser
from ...equations.scaling import equilibrium
from ...equations.spectrum import inverse_norm_estimate
from ...errors import SingularError
from ...factorisation import factorise
from .definiteness import diagonal_below
from .rounding import SAFETY, Ball, gamma
from .sparse import SparseBall, product_rounding
from .split_operator import SplitOperator

_WHOLE_INVERSE = 4e9  # the order times the entries of the factors, up to which every column of the inverse is tried
UNCHECKED = "the norm of the inverse of a large sparse matrix of the model is only estimated"


class SparseInverse:
    """M⁻¹ = diag(columns) N⁻¹ diag(rows), for an equilibrated N. Raises SingularError if M looks singular."""

    def __init__(self, M: SparseBall, name: str) -> None:
        self._rows, self._columns = equilibrium(M.mid)
        self._N, self._is_transposed = M.between(self._rows, self._columns), False
        self._factor = factorise(self._N.mid, name)
        estimate = inverse_norm_estimate(self._factor, M.mid.shape[0])
        if not norm_bound(self._N.mid) * estimate * EPS < 1e-2:
            raise SingularError(f"{name} is singular to working precision")
        bound = self._by_definiteness() or self._by_columns()
        self.proved, self._norm = bool(bound), bound or 10 * estimate  # ‖N⁻¹‖

    def _by_definiteness(self) -> float:
        """‖Nx‖ ≥ μ‖x‖ if the symmetric part of DN is at least μ max|D|, or if NᵀN ≥ μ². Zero if neither is shown."""
        N, ones = self._N, np.ones(len(self._rows))
        if (signs := np.sign(N.mid.diagonal())).all():
            rows = power_of_two(symmetriser(N.mid))
            if (least := diagonal_below(N.between(signs * rows, ones).doubled_part(1))) is not None:
                return SAFETY * 2 * float((rows / np.sqrt(least)).max() / np.sqrt(least.min()))
        if np.sum(np.diff(N.mid.indptr).astype(float) ** 2) > 2e8:
            return 0.0
        least = diagonal_below(N.T.after(N).doubled_part(1))
        return 0.0 if least is None else SAFETY * math.sqrt(2 / least.min())

    def _by_columns(self) -> float:
        """‖N⁻¹‖ ≤ ‖R‖/(1 − ‖I − NR‖) for any R, whose columns are made and dropped a panel at a time."""
        order, size, residual = len(self._rows), 0.0, 0.0
        if order * self._factor.entries > _WHOLE_INVERSE:
            return 0.0
        for columns in panels(order, order):
            identity = np.eye(order, columns.stop - columns.start, -columns.start)
            R = self._factor.solve(identity)
            size, residual = (
                math.hypot(size, norm(R)),
                math.hypot(residual, (self._N @ Ball(R) - Ball(identity)).norm()),
            )
        return SAFETY * size / (1 - residual) if residual < 0.9 else 0.0

    @cached
    def T(self) -> "SparseInverse":
        other = copy.copy(self)
        vars(other).pop("_split", None)
        other._N, other._rows, other._columns = self._N.T, self._columns, self._rows
        other._is_transposed = not self._is_transposed
        return other

    @cached
    def _split(self) -> tuple[SplitOperator, list[Any]]:
        """[−N, I], whose accurate product with [X; B] is a residual."""
        operator = SplitOperator(sp.hstack([-self._N.mid, sp.eye_array(len(self._rows))]), HOST)
        return operator, [2 * product_rounding(part.T) for part in operator.parts]

    def _residual(self, B: np.ndarray, high: np.ndarray, low: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """B − N (high + low), and a bound on the norm of the error of each column (Lemma 3)."""
        operator, rounding = self._split
        found = operator.times(np.vstack([high, B]), np.vstack([low, 0 * B]))
        products = sum(row_norms((Y * w).T) for Y, w in zip(found.small_factors, rounding, strict=True))
        sums = sum(row_norms(M.T) for M in (found.value, *found.carries))
        return found.value, np.asarray(products + gamma(3) * sums)

    def _solve(self, B: np.ndarray) -> np.ndarray:
        return self._factor.solve(B, self._is_transposed)

    def apply(self, X: np.ndarray) -> np.ndarray:
        return self._solve(X * self._rows[:, None]) * self._columns[:, None]

    def __matmul__(self, other: Ball) -> Ball:
        backend: Backend = backend_of(other.mid)
        B = other.to(HOST).scaled(self._rows[:, None])
        X, radius = np.zeros_like(B.mid), np.zeros_like(B.mid)
        for columns in panels(*X.shape) if B.magnitude().any() else ():
            part = B.part(columns=columns)
            high = self._solve(part.mid)
            low = self._solve(self._residual(part.mid, high, 0 * high)[0])
            residual, error = self._residual(part.mid, high, low)
            inexact = part.radii() + self._N.radius @ (np.abs(high) + np.abs(low))
            X[:, columns] = high + low
            radius[:, columns] = SAFETY * self._norm * (error + row_norms((np.abs(residual) + inexact).T))
        return Ball(X, radius + gamma(1) * np.abs(X)).scaled(self._columns[:, None]).to(backend)

    def dominating(self, weights: np.ndarray) -> np.ndarray:
        return np.asarray((weights * self._columns).max() * self._norm * self._rows)


def quotient_norm(E: SparseBall | None, A: SparseBall) -> tuple[float, bool]:
    """A bound on ‖E⁻¹A‖, and whether it is proved."""
    if E is None:
        return SAFETY * norm_bound(A.magnitude()), True
    inverse = SparseInverse(E, "E")
    sizes = sp.diags_array(inverse.dominating(np.ones(A.mid.shape[0])))
    return SAFETY * norm_bound(sp.csr_array(sizes @ A.magnitude())), inverse.proved
