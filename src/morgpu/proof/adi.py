"""The expansion that an ADI run on Aᵀ gives, from the measured residual of each step (Lemma 13)."""

import math
from functools import partial
from typing import Any

import numpy as np

from ..backend import Array
from ..backend.linalg import norm, norms
from ..backend.threads import run_all
from ..equations.adi import Adi, Part, Step, step_model
from ..equations.rows import Compression
from ..equations.sparse import SparsePencil
from .basis import ChainBasis
from .decay import Decay
from .expansion import Expansion
from .rounding import SAFETY, Ball, accurate_sum, gamma, orthogonality_defect

_ADDITIONS = 3  # in a step's residual, after each product


def step_gain(shift: complex) -> float:
    """A bound on the gain of g (sI − S)⁻¹ for one step. The other steps are all-pass, so it holds up to the output."""
    return SAFETY * math.sqrt((4 if shift.imag else 2) / shift.real)


def product_rounding(M: Any) -> np.ndarray:
    """w such that MᵀY, in a short sum, rounds by at most ‖w ∘ Y‖; Cauchy-Schwarz gives it for |M|ᵀ|Y|."""
    magnitudes, terms = abs(M), np.bincount(M.indices, minlength=M.shape[1]) + float(_ADDITIONS)
    return np.asarray(gamma(1) * np.sqrt(magnitudes @ (terms**2 * magnitudes.sum(axis=0)))[:, None])


class AdiCheck:
    """Follows a run on (Aᵀ, Cᵀ). `residual` is what its steps' errors add to its residual factor, in its units."""

    def __init__(self, pencil: SparsePencil, run: Adi, C: Array) -> None:
        self._pencil, self._run = pencil, run
        self._rounding = [pencil.backend.asarray(product_rounding(M)) for M in (pencil.A, pencil.E)]
        self._skew = orthogonality_defect(run.directions)
        start = accurate_sum((Ball(-run.directions), Ball(run.R.T)), start=Ball(C / run.scale))
        self.residual = start.norm() + self._skew * run.residual
        self._factor_error = 0.0

    def add(self, step: Step) -> None:
        S, g = step_model(step.shift)
        tasks = [partial(self._measure, S, float(g[0]), part) for part in step.parts]
        before, after, rows, measured, stiffness, mass = np.linalg.norm(run_all(tasks, self._pencil.backend), axis=0)
        size = float(np.abs(S).sum(axis=0).max())
        # S itself is within three roundings of the output-normal block, and its products round once.
        solve = measured + stiffness + gamma(4 + _ADDITIONS) * (size * rows + g[0] * before) + size * mass
        update = gamma(1) * (after + g[0] * rows) + g[0] * mass
        self.residual += float(SAFETY * (step_gain(step.shift) * solve + update))
        self._factor_error = math.hypot(self._factor_error, mass)

    def _measure(self, S: np.ndarray, g: float, part: Part) -> list[float]:
        """The norms of R before and after, of the rows, of AᵀY + X S + R g, and of the rounding of AᵀY and EᵀY."""
        residuals = [self._pencil.stiffness(Y, transposed=True) for Y in part.solved]
        residuals[0] += g * part.before
        for j, i in zip(*np.nonzero(S), strict=True):
            residuals[i] += float(S[j, i]) * part.rows[j]
        stiffness, mass = self._rounding
        groups = [[part.before], [part.after], part.rows, residuals, [Y * stiffness for Y in part.solved]]
        groups.append([Y * mass for Y in part.solved] if self._pencil.has_mass else [])
        sizes = iter(norms(*(M for group in groups for M in group)))
        return [math.hypot(*(next(sizes) for _ in group)) for group in groups]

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
