"""The expansion that an ADI run on Aᵀ gives, from the measured residual of each step (Lemma 13)."""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..backend import Array, to_host
from ..backend.linalg import norm, norms
from ..backend.threads import run_all
from ..equations.adi import Adi, Part, Step, step_model, step_residuals
from ..equations.rows import Compression
from ..equations.sparse import SparsePencil
from .basis import ChainBasis
from .decay import Decay
from .expansion import Expansion
from .rounding import SAFETY, Ball, accurate_sum, gamma, orthogonality_defect
from .sparse_rounding import ADDITIONS, AccurateProduct, product_rounding, radius_effect


def step_gain(shift: complex) -> float:
    """A bound on the gain of g (sI − S)⁻¹ for one step. The other steps are all-pass, so it holds up to the output."""
    return SAFETY * math.sqrt((4 if shift.imag else 2) / shift.real)


class _Sizes(NamedTuple):
    """The norms in one step."""

    before: float  # of R
    after: float
    rows: float  # of X = EᵀY
    residual: float  # of AᵀY + X S + R g
    product: float  # of AᵀY
    product_error: float
    rows_error: float
    factor_error: float  # the same without the weights


class AdiCheck:
    """Follows a run on (Aᵀ, Cᵀ). `residual` is what its steps' errors add to its residual factor, in its units.

    Residuals are measured with their entries divided by the run's weights.
    """

    def __init__(self, pencil: SparsePencil, radii: tuple[Any, Any], run: Adi, C: Ball) -> None:
        """The exact A and E are within `radii` of the pencil's."""
        self._pencil, self._run, backend = pencil, run, pencil.backend
        weights = np.ones(pencil.order) if run.weights is None else to_host(run.weights)
        unweigh = sp.diags_array(1 / weights)
        pairs = [
            (pencil.A @ unweigh, radii[0] @ unweigh),
            (pencil.E @ unweigh, radii[1] @ unweigh),
            (pencil.E, radii[1]),
        ]
        self._rounding = [backend.asarray(product_rounding(M) + radius_effect(radius)) for M, radius in pairs]
        self._inexact = backend.asarray(radius_effect(pairs[0][1])) if radii[0].nnz else None
        self._accurate = AccurateProduct(pencil.split_transpose, weights, backend) if run.is_refined else None
        self._skew = orthogonality_defect(run.directions)
        start = accurate_sum(
            (Ball(-run.directions), Ball(run.unweighted(run.R).T)),
            start=C.scaled(backend.asarray(1 / weights) / run.scale),
        )
        self.residual = start.norm() + self._skew * run.residual
        self._factor_error = 0.0

    def add(self, step: Step) -> None:
        S, g = step_model(step.shift)
        tasks = [partial(self._measure, S, float(g[0]), part) for part in step.parts]
        sizes = _Sizes(*np.linalg.norm(run_all(tasks, self._pencil.backend), axis=0))
        size = float(np.abs(S).sum(axis=0).max())
        # S itself is within three roundings of the output-normal block, and its products round once.
        forming = gamma(4 + ADDITIONS) * (size * sizes.rows + g[0] * sizes.before + sizes.product)
        solve = sizes.residual + sizes.product_error + forming + size * sizes.rows_error
        update = gamma(1) * (sizes.after + g[0] * sizes.rows) + g[0] * sizes.rows_error
        self.residual += float(SAFETY * (step_gain(step.shift) * solve + update))
        self._factor_error = math.hypot(self._factor_error, sizes.factor_error)

    def _measure(self, S: np.ndarray, g: float, part: Part) -> _Sizes:
        def size(*group: Array) -> float:
            return math.hypot(*norms(*group))

        pencil, unweighted = self._pencil, self._run.unweighted
        stiffness, mass, plain_mass = self._rounding
        if self._accurate is None:
            products = [pencil.stiffness(Y, transposed=True) for Y in part.solved]
            product, product_error = 0.0, size(*(Y * stiffness for Y in part.solved))  # that covers the later sums
        else:
            products, errors = map(list, zip(*map(self._accurate, part.solved, part.corrections), strict=True))
            product, product_error = size(*map(unweighted, products)), math.hypot(*errors)
            if self._inexact is not None:
                product_error += size(*(Y * self._inexact for Y in part.solved))
        rows_error = factor_error = 0.0
        if pencil.has_mass or self._accurate is not None:
            rows_error = size(*(Y * mass for Y in part.solved))
            factor_error = rows_error if self._run.weights is None else size(*(Y * plain_mass for Y in part.solved))
        groups = [part.before], [part.after], part.rows, step_residuals(S, g, products, part.before, part.rows)
        before, after, rows, residual = (size(*map(unweighted, group)) for group in groups)
        return _Sizes(before, after, rows, residual, product, product_error, rows_error, factor_error)

    def expansion(self, decay: Decay) -> Expansion:
        run, backend = self._run, self._pencil.backend
        factor = run.factor()
        S, g, gains = _chain(run.shifts)
        directions = Ball(run.directions, backend.zeros(*run.directions.shape) + self._skew)
        basis = ChainBasis(S.to(backend), backend.asarray(g), directions, backend.asarray(gains))
        error = self._factor_error + sum(map(_compression_error, run.store.compressions))
        residual = SAFETY * (run.residual + self.residual) * run.scale
        return Expansion(basis, factor, decay, residual, None, SAFETY * error * run.scale, run.accuracy)


def _chain(shifts: list[complex]) -> tuple[Ball, np.ndarray, np.ndarray]:
    """S and g with S + Sᵀ + g gᵀ = 0 whose states are the rows that `shifts` gave, and each state's gain."""
    models = [step_model(shift) for shift in shifts]
    g = np.concatenate([np.zeros(0), *(entries for _, entries in models)])
    S = -np.triu(np.outer(g, g))
    start = 0
    for block, _ in models:
        S[start : start + len(block), start : start + len(block)] = block
        start += len(block)
    gains = np.array([step_gain(shift) for shift in shifts for _ in range(1 + bool(shift.imag))])
    return Ball(S, gamma(3) * np.abs(S) * np.outer(g != 0, g != 0)), g, gains


def _compression_error(compression: Compression) -> float:
    """A bound on what rotating the rows by U, dropping the last ones and rotating the mixing changed."""
    U, height = compression.rotation, compression.rotation.shape[0]
    products = 2 * gamma(height) * (norm(U) + compression.mixing_norm)
    return SAFETY * (compression.dropped + (orthogonality_defect(U.T) + products) * compression.size)
