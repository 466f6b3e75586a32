"""The expansion that an ADI run on Aᵀ gives, from the measured residual of each step (Lemma 13)."""

import math
from collections.abc import Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import block_diag

from ...backend import Array
from ...backend.arrays import host_copies
from ...backend.linalg import column_squares, norm
from ...backend.threads import run_all
from ...equations.adi import Adi, Part, Step, step_model
from ...equations.rows import Compression
from ...equations.sparse import SparsePencil
from ..arithmetic.rounding import SAFETY, Ball, accurate_sum, gamma, orthogonality_defect
from ..arithmetic.sparse import ADDITIONS, AccurateProduct, product_rounding, radius_effect
from ..decay.protocol import Decay
from .basis import ChainBasis
from .expansion import Expansion

_BATCH, _BATCH_ENTRIES = 12, 1 << 25
_UNDERFLOW = 1e-150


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


_FIELDS = tuple(_Sizes.__annotations__)


class AdiCheck:
    """Follows a run on (Aᵀ, Cᵀ). `residual` is what its steps' errors add to its residual factor, in its units.

    Residuals are measured with their entries divided by the run's weights. On a device several steps are
    measured at once, so `residual` is complete only after `settle`.
    """

    def __init__(self, pencil: SparsePencil, radii: tuple[Any, Any], run: Adi, C: Ball) -> None:
        """The exact A and E are within `radii` of the pencil's. C is on the host."""
        self._pencil, self._run, backend = pencil, run, pencil.backend
        weights = np.ones(pencil.order) if run.host_weights is None else run.host_weights
        unweigh = sp.diags_array(1 / weights)
        pairs = [
            (pencil.A @ unweigh, radii[0] @ unweigh),
            (pencil.E @ unweigh, radii[1] @ unweigh),
            (pencil.E, radii[1]),
        ]
        self._rounding = [backend.asarray(product_rounding(M) + radius_effect(radius)) for M, radius in pairs]
        self._inexact = backend.asarray(radius_effect(pairs[0][1]))
        self._accurate = AccurateProduct(pencil.split_transpose, weights, backend) if run.is_refined else None
        self._skew = orthogonality_defect(run.directions)
        start = accurate_sum(
            (Ball(-run.directions), Ball(run.unweighted(run.first).T)), start=C.scaled(1 / weights / run.scale)
        )
        self.residual = start.norm() + self._skew * run.residual
        self._factor_error, self._steps = 0.0, list[Step]()
        self._batch = 1 if backend.is_numpy or run.is_refined else min(_BATCH, _BATCH_ENTRIES // max(run.first.size, 1))

    def add(self, step: Step) -> None:
        self._steps.append(step)
        if len(self._steps) >= self._batch:
            self.settle()

    def settle(self) -> None:
        steps, self._steps = self._steps, []
        shifts, groups = [step.shift for step in steps], zip(*(step.parts for step in steps), strict=True)
        found = run_all([partial(self._measure, shifts, parts) for parts in groups], self._pencil.backend)
        for shift, row in zip(shifts, np.hypot.reduce(found, axis=0) if steps else (), strict=True):
            (S, g), sizes = step_model(shift), _Sizes(*row)
            size = float(np.abs(S).sum(axis=0).max())
            # S itself is within three roundings of the output-normal block, and its products round once.
            forming = gamma(4 + ADDITIONS) * (size * sizes.rows + g[0] * sizes.before + sizes.product)
            solve = sizes.residual + sizes.product_error + forming + size * sizes.rows_error
            update = gamma(1) * (sizes.after + g[0] * sizes.rows) + g[0] * sizes.rows_error
            self.residual += float(SAFETY * (step_gain(shift) * solve + update))
            self._factor_error = math.hypot(self._factor_error, sizes.factor_error)

    def _measure(self, shifts: list[complex], parts: tuple[Part, ...]) -> np.ndarray:
        """A row of `_Sizes` for each step. The blocks of all steps stand side by side, each as wide as R."""
        pencil, backend, width = self._pencil, self._pencil.backend, parts[0].before.shape[1]

        def joined(blocks: Iterable[Array]) -> Array:
            first, *others = blocks
            return backend.xp.concat([first, *others], axis=1) if others else first

        Y, R = joined(Y for part in parts for Y in part.solved), joined(part.before for part in parts)
        X = joined(X for part in parts for X in part.rows) if pencil.has_mass else Y
        stiffness, mass, plain_mass = self._rounding
        weighted, plain, inexact = {"before": R, "after": joined(part.after for part in parts), "rows": X}, {}, 0.0
        if self._accurate is None:  # the rounding of the product covers the later sums
            product, plain["product_error"] = pencil.stiffness(Y, transposed=True), Y * stiffness
        else:
            products, errors = zip(*map(self._accurate, parts[0].solved, parts[0].corrections), strict=True)
            product, inexact, plain["product_error"] = joined(products), math.hypot(*errors), Y * self._inexact
            weighted["product"] = product
        if pencil.has_mass or self._accurate is not None:
            plain["rows_error"] = Y * mass
            plain["factor_error"] = plain["rows_error"] if self._run.weights is None else Y * plain_mass
        models = [step_model(shift) for shift in shifts]
        if len(shifts) == 1 and not shifts[0].imag:
            S, g = models[0]
            weighted["residual"] = product + float(g[0]) * R + float(S[0, 0]) * X
        else:
            S, g = block_diag(*(S for S, _ in models)), block_diag(*(g for _, g in models))
            S, g = (backend.asarray(np.kron(M, np.eye(width))) for M in (S, g))
            weighted["residual"] = product + R @ g + X @ S
        named = {name: self._run.unweighted(M) for name, M in weighted.items()} | plain
        found = dict(zip(named, _column_norms(list(named.values())), strict=True))
        starts = width * np.cumsum([0, *(len(S) for S, _ in models[:-1])])
        sizes = np.zeros((len(parts), len(_FIELDS)))
        for j, name in enumerate(_FIELDS):
            if name in found:
                edges = width * np.arange(len(parts)) if name in ("before", "after") else starts
                sizes[:, j] = np.hypot.reduceat(found[name], edges) + inexact * (name == "product_error")
        return sizes

    def expansion(self, decay: Decay) -> Expansion:
        self.settle()
        run, factor = self._run, self._run.factor()
        directions = Ball(run.directions, np.zeros(run.directions.shape) + self._skew)
        S, g, gains = _chain(run.shifts)
        error = self._factor_error + sum(map(_compression_error, run.store.compressions))
        residual = SAFETY * (run.residual + self.residual) * run.scale
        basis = ChainBasis(S, g, directions, gains)
        return Expansion(basis, factor, decay, residual, None, SAFETY * error * run.scale, run.accuracy)


def _column_norms(matrices: list[Array]) -> list[np.ndarray]:
    """On the host, with one wait. A run starts at unit size, so only a square that cannot matter may vanish."""
    with np.errstate(over="ignore"):
        return [np.sqrt(squares) + _UNDERFLOW for squares in host_copies(*map(column_squares, matrices))]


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
