"""The expansion that an ADI run on Aᵀ gives, from the measured residual of each step (Lemma 13)."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp
from scipy.linalg import block_diag

from ...backend import Array, Backend, to_host
from ...backend.arrays import host_copies
from ...backend.linalg import column_squares, norm, unscale_rows
from ..arithmetic.rounding import SAFETY, Ball, accurate_sum, gamma, nearly_orthonormal, orthogonality_defect
from ..arithmetic.sparse import ADDITIONS, AccurateProduct, product_rounding, radius_effect
from ..arithmetic.split_operator import SplitOperator
from ..decay.protocol import Decay
from .adi_step import Part, chain, step_gain, step_model
from .basis import ChainBasis
from .expansion import Expansion
from .factor import Compression, Factor

_UNDERFLOW = 1e-150  # of a norm. A run starts at unit size, so only a square that cannot matter may vanish.
_BLOCK_ROUNDINGS = 4  # a step's S is within three roundings of the output-normal block, and its products round once


class Products(Protocol):
    """The midpoints of a sparse pencil, and plain products with them."""

    A: Any
    E: Any
    has_mass: bool
    backend: Backend

    @property
    def split_transpose(self) -> SplitOperator: ...

    def stiffness(self, V: Array, *, transposed: bool = False) -> Array: ...


class Start(NamedTuple):
    """A proposal for Cᵀ ≈ scale R directionsᵀ, on the host. `scale` is a power of two: the unit of the run."""

    R: np.ndarray
    directions: np.ndarray
    scale: float


class Sizes(NamedTuple):
    """The norms in one step. All but the last are taken with each row divided by the decay's weight."""

    before: float  # of R
    after: float
    rows: float  # of X = EᵀY
    residual: float  # of AᵀY + X S + R g
    product: float  # of AᵀY
    product_error: float  # of the error in AᵀY
    rows_error: float  # of the error in X
    factor_error: float  # `rows_error` without the weights


class AdiCheck:
    """Follows a run on (Aᵀ, Cᵀ), in its unit. `errors` is what its steps so far add to the norm of its last R."""

    def __init__(
        self, pencil: Products, radii: tuple[Any, Any], C: Ball, start: Start, decay: Decay, *, is_refined: bool
    ) -> None:
        """The exact A and E are within `radii` of the pencil's. C is on the host."""
        self._pencil = pencil
        self._start = start
        self._decay = decay
        backend = pencil.backend
        weights = np.ones(len(start.R)) if decay.weights is None else to_host(decay.weights)
        unweigh = sp.diags_array(1 / weights)
        A_radius, E_radius = radii

        def rounding(M: Any, radius: Any) -> Array:
            """w with ‖w ∘ Y‖ a bound on the error of MᵀY."""
            return backend.asarray(product_rounding(M) + radius_effect(radius))

        self._stiffness_rounding = rounding(pencil.A @ unweigh, A_radius @ unweigh)
        self._stiffness_radius = backend.asarray(radius_effect(A_radius @ unweigh))
        self._mass_rounding = rounding(pencil.E @ unweigh, E_radius @ unweigh)
        self._plain_mass_rounding = rounding(pencil.E, E_radius)
        self._accurate = AccurateProduct(pencil.split_transpose, weights, backend) if is_refined else None

        first = start.R / weights[:, None]
        left_out = accurate_sum((Ball(-start.directions), Ball(first.T)), start=C.scaled(1 / weights / start.scale))
        self._defect = nearly_orthonormal(orthogonality_defect(start.directions))
        self._last_norm = norm(first)
        self.errors = left_out.norm() + self._defect * self._last_norm
        self._factor_error = 0.0
        self._shifts: list[complex] = []

    def measure(self, shifts: Sequence[complex], parts: Sequence[Part]) -> np.ndarray:
        """A row of `Sizes` for each step, on one group of columns. All steps together take one wait for the device."""
        width = parts[0].before.shape[1]
        models = [step_model(shift) for shift in shifts]
        Y = self._side_by_side(block for part in parts for block in part.solved)
        R = self._side_by_side(part.before for part in parts)
        X = self._side_by_side(block for part in parts for block in part.rows) if self._pencil.has_mass else Y
        after = self._side_by_side(part.after for part in parts)
        weighted = {"before": R, "after": after, "rows": X}  # still to be divided by the weights
        errors = {}  # these have the weights in them already

        if self._accurate is None:  # the rounding of the product covers the later sums, so its norm is not needed
            product = self._pencil.stiffness(Y, transposed=True)
            accurate_error = 0.0
            errors["product_error"] = Y * self._stiffness_rounding
        else:
            (part,) = parts
            products, block_errors = zip(*map(self._accurate, part.solved, part.corrections), strict=True)
            product = self._side_by_side(products)
            weighted["product"] = product
            accurate_error = math.hypot(*block_errors)
            errors["product_error"] = Y * self._stiffness_radius
        if self._pencil.has_mass or self._accurate is not None:
            errors["rows_error"] = Y * self._mass_rounding
            is_even = self._decay.weights is None
            errors["factor_error"] = errors["rows_error"] if is_even else Y * self._plain_mass_rounding
        weighted["residual"] = self._residuals(models, product, R, X)

        matrices = {name: unscale_rows(M, self._decay.weights) for name, M in weighted.items()} | errors
        first_columns = width * np.arange(len(parts))  # of each step, in R
        first_block_columns = width * np.cumsum([0, *(len(S) for S, _ in models[:-1])])  # and in Y and X
        sizes = np.zeros((len(parts), len(Sizes.__annotations__)))
        for name, norms in zip(matrices, _column_norms(matrices.values()), strict=True):
            edges = first_columns if name in ("before", "after") else first_block_columns
            sizes[:, _PLACES[name]] = np.hypot.reduceat(norms, edges)
        sizes[:, _PLACES["product_error"]] += accurate_error
        return sizes

    def _side_by_side(self, blocks: Iterable[Array]) -> Array:
        first, *others = blocks
        return self._pencil.backend.xp.concat([first, *others], axis=1) if others else first

    def _residuals(self, models: list[tuple[np.ndarray, np.ndarray]], product: Array, R: Array, X: Array) -> Array:
        """AᵀY + R g + X S for steps that stand side by side."""
        S = block_diag(*(S for S, _ in models))
        g = block_diag(*(g for _, g in models))
        if len(S) == 1:
            return product + float(g[0, 0]) * R + float(S[0, 0]) * X
        each_column = np.eye(R.shape[1] // len(models))
        backend = self._pencil.backend
        return product + R @ backend.asarray(np.kron(g, each_column)) + X @ backend.asarray(np.kron(S, each_column))

    def account(self, shifts: Sequence[complex], groups: list[np.ndarray]) -> None:
        """Add the errors of the next steps, from what `measure` gave for each group of their columns."""
        for shift, row in zip(shifts, np.hypot.reduce(groups, axis=0), strict=True):
            sizes = Sizes(*row)
            self.errors += _step_error(shift, sizes)
            self._factor_error = math.hypot(self._factor_error, sizes.factor_error)
            self._last_norm = sizes.after
            self._shifts.append(shift)

    def expansion(self, factor: Factor, compressions: list[Compression], accuracy: float) -> Expansion:
        """`factor` holds the rows of all steps that were accounted for, after these compressions, times the unit."""
        start = self._start
        S, g, gains = chain(self._shifts)
        directions = Ball(start.directions, np.zeros(start.directions.shape) + self._defect)
        factor_error = self._factor_error + sum(compression.error() for compression in compressions)
        return Expansion(
            ChainBasis(S, g, directions, gains),
            factor,
            self._decay,
            output_residual=float(SAFETY * (self._last_norm + self.errors) * start.scale),
            factor_error=float(SAFETY * factor_error * start.scale),
            accuracy=accuracy,
        )


_PLACES = {name: place for place, name in enumerate(Sizes.__annotations__)}


def _step_error(shift: complex, sizes: Sizes) -> float:
    """The solve's residual, which passes through the step's own block, and the rounding of the update."""
    S, g = step_model(shift)
    block_norm = float(np.abs(S).sum(axis=0).max())
    terms = block_norm * sizes.rows + g[0] * sizes.before + sizes.product
    forming = gamma(_BLOCK_ROUNDINGS + ADDITIONS) * terms
    solve = sizes.residual + sizes.product_error + forming + block_norm * sizes.rows_error
    update = gamma(1) * (sizes.after + g[0] * sizes.rows) + g[0] * sizes.rows_error
    return float(SAFETY * (step_gain(shift) * solve + update))


def _column_norms(matrices: Iterable[Array]) -> list[np.ndarray]:
    """On the host, with one wait."""
    with np.errstate(over="ignore"):
        return [np.sqrt(squares) + _UNDERFLOW for squares in host_copies(*map(column_squares, matrices))]
