"""Linear maps of states that are never formed: sums and products of matrices and checked inverses (Lemma 26)."""

import math
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from ...backend import HOST, Array, backend_of
from ...backend.linalg import power_of_two
from ..arithmetic.rounding import SAFETY, Ball
from ..decay.allowance import Allowance
from ..expansions.error_map import ResponseMap
from .sums import Matrix


class LinearMap(Protocol):
    """A map J of arrays on the host."""

    @property
    def T(self) -> "LinearMap": ...

    def apply(self, X: np.ndarray) -> np.ndarray:
        """About J X."""

    def __matmul__(self, other: Ball) -> Ball:
        """A ball that holds J X for every member X."""

    def dominating(self, weights: np.ndarray) -> np.ndarray:
        """v with ‖weights ∘ Jx‖ ≤ ‖v ∘ x‖ for all x."""


@dataclass(frozen=True)
class Explicit:
    matrix: Matrix

    @property
    def T(self) -> "Explicit":
        return Explicit(self.matrix.T)

    def apply(self, X: np.ndarray) -> np.ndarray:
        return np.asarray(self.matrix.mid @ X)

    def __matmul__(self, other: Ball) -> Ball:
        return self.matrix @ other

    def dominating(self, weights: np.ndarray) -> np.ndarray:
        """The square of a sum of n terms is at most n times the sum of their squares."""
        M = sp.csr_array(self.matrix.magnitude())
        M = sp.csr_array(sp.diags_array(weights * np.sqrt(np.diff(M.indptr))) @ M)
        sizes = np.maximum(M.max(axis=0).toarray().ravel(), 1e-300)  # so that no square that counts can vanish
        M = M @ sp.diags_array(1 / sizes)
        return np.asarray(SAFETY * sizes * np.sqrt(M.multiply(M).sum(axis=0)))


@dataclass(frozen=True)
class Product:
    left: LinearMap
    right: LinearMap

    @property
    def T(self) -> "Product":
        return Product(self.right.T, self.left.T)

    def apply(self, X: np.ndarray) -> np.ndarray:
        return self.left.apply(self.right.apply(X))

    def __matmul__(self, other: Ball) -> Ball:
        return self.left @ (self.right @ other)

    def dominating(self, weights: np.ndarray) -> np.ndarray:
        return self.right.dominating(self.left.dominating(weights))


@dataclass(frozen=True)
class Sum:
    first: LinearMap
    second: LinearMap

    @property
    def T(self) -> "Sum":
        return Sum(self.first.T, self.second.T)

    def apply(self, X: np.ndarray) -> np.ndarray:
        return self.first.apply(X) + self.second.apply(X)

    def __matmul__(self, other: Ball) -> Ball:
        return self.first @ other + self.second @ other

    def dominating(self, weights: np.ndarray) -> np.ndarray:
        return SAFETY * math.sqrt(2) * np.hypot(self.first.dominating(weights), self.second.dominating(weights))


def entry_weights(entry: LinearMap, weights: np.ndarray) -> np.ndarray:
    """Powers of two v with ‖weights ∘ Jx‖ ≤ ‖v ∘ x‖. States that J ignores get the least of them."""
    sizes = entry.dominating(weights)
    sizes = np.maximum(sizes, sizes[sizes > 0].min(initial=sizes.max() or 1.0))
    return 2 * power_of_two(sizes)


def pull_back(response: ResponseMap, entry: LinearMap, weights: np.ndarray, before: np.ndarray) -> ResponseMap:
    """A map of the states `weights` ∘ Jx, as one of the states `before` ∘ x, which come from `entry_weights`."""
    backend = backend_of(*response.blocks)

    def pulled(rows: Array) -> Ball:
        return (entry.T @ Ball(rows.T).to(HOST).scaled(weights[:, None])).scaled(1 / before[:, None]).T.to(backend)

    blocks, old = [pulled(block) for block in response.blocks], response.allowance
    error = response.with_blocks([block.radii() for block in blocks]).size_with(response.coefficients)
    allowance = Allowance(old.scalar + (response.energy.worst if response.energy else 0.0) + error)
    if old.rows is not None:
        allowance += Allowance((rows := pulled(old.rows)).error(), rows.mid)
    return replace(response.with_blocks([block.mid for block in blocks]), allowance=allowance, energy=None)
