"""Linear maps of states that are never formed: sums and products of matrices and checked inverses (Lemma 26)."""

import math
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from ...backend import HOST, Array, backend_of
from ...backend.linalg import power_of_two
from ..arithmetic.rounding import SAFETY, Ball, require_finite
from ..decay.allowance import Allowance
from ..expansions.error_map import ResponseMap
from .sums import Matrix

_LEAST_SIZE = 1e-300  # of a column that is divided by its size: the reciprocal stays finite, also for a zero column
_HEADROOM = 8  # `power_of_two` stops at 2¹⁰²⁰, so twice its result covers only sizes up to 2¹⁰²⁴ divided by this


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
    """A matrix, dense or sparse."""

    matrix: Matrix

    @property
    def T(self) -> "Explicit":
        return Explicit(self.matrix.T)

    def apply(self, X: np.ndarray) -> np.ndarray:
        return np.asarray(self.matrix.mid @ X)

    def __matmul__(self, other: Ball) -> Ball:
        return self.matrix @ other

    def dominating(self, weights: np.ndarray) -> np.ndarray:
        """The square of a sum of n terms is at most n times the sum of their squares.

        So v holds the column norms of |J|, once each row is taken times its weight and the root of its n.
        """
        magnitudes = sp.csr_array(self.matrix.magnitude())
        terms = np.diff(magnitudes.indptr)
        weighted = sp.csr_array(sp.diags_array(weights * np.sqrt(terms)) @ magnitudes)
        sizes = np.maximum(weighted.max(axis=0).toarray().ravel(), _LEAST_SIZE)
        unit_columns = weighted @ sp.diags_array(1 / sizes)  # so that no square that counts can vanish
        return np.asarray(SAFETY * sizes * np.sqrt(unit_columns.multiply(unit_columns).sum(axis=0)))


@dataclass(frozen=True)
class Product:
    """x ↦ left (right x)."""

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
    """x ↦ first x + second x."""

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
        """By the triangle inequality, and a + b ≤ √2 (a² + b²)^½."""
        return SAFETY * math.sqrt(2) * np.hypot(self.first.dominating(weights), self.second.dominating(weights))


def entry_weights(entry: LinearMap, weights: np.ndarray) -> np.ndarray:
    """Powers of two v with ‖weights ∘ Jx‖ ≤ ‖v ∘ x‖. States that J ignores get the least of them."""
    sizes = entry.dominating(weights)
    require_finite(_HEADROOM * float(sizes.max()), "the map of the initial states", "change the units of the states")
    used = sizes[sizes > 0]
    least = used.min() if used.size else 1.0
    return 2 * power_of_two(np.maximum(sizes, least))  # the nearest power of two may lie below


def pull_back(response: ResponseMap, entry: LinearMap, weights: np.ndarray, new_weights: np.ndarray) -> ResponseMap:
    """A map of the states `weights` ∘ Jx, as one of the states `new_weights` ∘ x, from `entry_weights`.

    The new states have at least the norm of the old ones, so the scalar parts of the allowance stay valid.
    """
    backend = backend_of(*response.blocks)

    def pulled(rows: Array) -> Ball:
        """rows diag(weights) J diag(new_weights)⁻¹, through its transpose."""
        columns = Ball(rows.T).to(HOST).scaled(weights[:, None])
        moved = entry.T @ columns
        return moved.scaled(1 / new_weights[:, None]).T.to(backend)

    blocks = [pulled(block) for block in response.blocks]
    radii = response.with_blocks([block.radii() for block in blocks])
    error = radii.size_with(response.coefficients)
    allowance = Allowance(response.allowance.scalar + response.worst_energy + error)
    if response.allowance.rows is not None:
        allowance_rows = pulled(response.allowance.rows)
        allowance += Allowance(allowance_rows.error(), allowance_rows.mid)
    return replace(response.with_blocks([block.mid for block in blocks]), allowance=allowance, energy=None)
