"""An allowance in the model's energy norm, for smooth states of a stiff structure (Lemma 24)."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._cache import Memo, cached
from ...backend import Array, Backend, backend_of
from ...backend.linalg import column_squares, norm
from ...backend.sparse import SparseOperator, norm_bound
from ..arithmetic.rounding import SAFETY, Ball, gamma, lapack_error


@dataclass(frozen=True, eq=False)
class EnergyAllowance:
    """x ↦ scale √(xᵀP x) for a P ≻ 0 within `error` of the sparse `matrix`. It is at most `worst` ‖x‖."""

    matrix: Any
    error: float
    scale: float
    _operators: Memo[Backend, SparseOperator] = field(default_factory=Memo, init=False, repr=False)

    @property
    def worst(self) -> float:
        return SAFETY * self.scale * math.sqrt(self._size + self.error)

    @cached
    def _size(self) -> float:
        return norm_bound(self.matrix)

    def __mul__(self, factor: float) -> "EnergyAllowance":
        return replace(self, scale=self.scale * factor)

    def __reduce__(self) -> tuple[Any, ...]:
        return EnergyAllowance, (self.matrix, self.error, self.scale)

    def _times(self, X: Array) -> tuple[Array, float]:
        """P X, and e such that each column is wrong by at most e ‖x‖."""
        backend = backend_of(X)
        operator = self._operators.get(backend, lambda: SparseOperator(self.matrix, backend))
        terms = int(np.diff(sp.csr_array(self.matrix).indptr).max())
        return operator @ X, self.error + gamma(terms + 2) * self._size

    def values(self, X: Array) -> Array:
        """A bound for each column of X."""
        xp, (product, error) = backend_of(X).xp, self._times(X)
        energies = xp.sum(X * product, axis=0) + gamma(X.shape[0] + 2) * xp.sum(abs(X * product), axis=0)
        return SAFETY * self.scale * xp.sqrt(abs(energies) + error * column_squares(X))

    def rows(self, V: Array) -> Array:
        """R such that ‖R v‖ bounds the value at V v."""
        xp, (product, error) = backend_of(V).xp, self._times(V)
        gram = Ball(V.T) @ Ball(product)
        gram = (gram + gram.T).scaled(0.5)
        values, vectors = xp.linalg.eigh(gram.mid)
        floor = gram.error() + error * norm(V) ** 2 + 4 * lapack_error(gram.mid) * norm(gram.mid)
        return SAFETY * self.scale * (vectors * xp.sqrt(abs(values) + floor)).T
