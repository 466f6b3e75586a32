"""An allowance in the model's energy norm, for smooth states of a stiff structure (Lemma 24)."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._cache import cached
from ...backend import HOST, Array, Backend, backend_of
from ...backend.linalg import column_squares, norm
from ...backend.sparse import SparseOperator, norm_bound
from ..arithmetic.rounding import SAFETY, Ball, gamma, lapack_error


@dataclass(frozen=True, eq=False)
class EnergyAllowance:
    """x ↦ scale √(xᵀP x) for a P ≻ 0 within `error` of the sparse `matrix`. States are expected on `backend`."""

    matrix: Any
    error: float
    scale: float
    backend: Backend = HOST

    @property
    def worst(self) -> float:
        """A bound on the largest value at a unit state."""
        return SAFETY * self.scale * math.sqrt(self._size + self.error)

    @cached
    def _size(self) -> float:
        return norm_bound(self.matrix)

    @cached
    def _operator(self) -> SparseOperator:
        return SparseOperator(self.matrix, self.backend)

    def __mul__(self, factor: float) -> "EnergyAllowance":
        return replace(self, scale=self.scale * factor)

    def to(self, backend: Backend) -> "EnergyAllowance":
        return self if backend == self.backend else replace(self, backend=backend)

    def __reduce__(self) -> tuple[Any, ...]:
        return EnergyAllowance, (self.matrix, self.error, self.scale)

    def _times(self, X: Array) -> tuple[Array, float]:
        """P X, and e such that each column is wrong by at most e ‖x‖."""
        longest_row = int(np.diff(sp.csr_array(self.matrix).indptr).max())
        product = self.to(backend_of(X))._operator @ X
        return product, self.error + gamma(longest_row + 2) * self._size

    def values(self, X: Array) -> Array:
        """A bound on the value at each column of X."""
        xp = backend_of(X).xp
        product, error = self._times(X)
        terms = X * product
        energies = xp.sum(terms, axis=0) + gamma(X.shape[0] + 2) * xp.sum(abs(terms), axis=0)
        return SAFETY * self.scale * xp.sqrt(abs(energies) + error * column_squares(X))

    def rows(self, V: Array) -> Array:
        """R such that ‖R v‖ bounds the value at V v."""
        xp = backend_of(V).xp
        product, error = self._times(V)
        projected = Ball(V.T) @ Ball(product)
        gram = (projected + projected.T).scaled(0.5)
        values, vectors = xp.linalg.eigh(gram.mid)
        floor = gram.error() + error * norm(V) ** 2 + 4 * lapack_error(gram.mid) * norm(gram.mid)
        return SAFETY * self.scale * (vectors * xp.sqrt(abs(values) + floor)).T
