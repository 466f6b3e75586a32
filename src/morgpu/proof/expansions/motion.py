"""The expansion of a damped structure, checked by its residuals in the norms of its energy (Lemma 36).

The proposed states of the basis are w = Pᵀq + YᵀM p. They follow ẇ = S w + N Zᵀp up to rounding, for a Z of few
columns. That term is not small, but its effect on the output is.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._cache import cached
from ...backend import HOST, Backend
from ...backend.linalg import largest, norm
from ...errors import ConvergenceError
from ..arithmetic.rounding import SAFETY, Ball
from ..arithmetic.sparse import AccurateProduct, SparseBall
from ..arithmetic.split_operator import SplitOperator
from ..decay.motion import SAFE_SIZES, FormNorm, Motion, MotionDecay, Solve
from .basis import DenseBasis
from .cascade import state_gains
from .expansion import Expansion
from .factor import Factor

_STRIP = 64  # columns whose residuals are held at a time


class MotionProposal(NamedTuple):
    """P and Y have a column for each state of the basis, and N a row. All are on the host."""

    basis: DenseBasis
    P: np.ndarray
    Y: np.ndarray
    Z: np.ndarray
    N: np.ndarray


def check_motion(
    motion: Motion,
    decay: MotionDecay,
    C: Ball,
    proposal: MotionProposal,
    solve_stiffness: Solve,
    good_enough: float,
    backend: Backend,
) -> Expansion[DenseBasis]:
    """For the output matrix C of the scaled states. No effort is spent on parts of η below `good_enough`."""
    basis, P, Y, Z, N = proposal
    n = len(P)
    outputs = C.to(HOST).scaled(decay.scaling).T
    least, most = SAFE_SIZES
    if not least < largest(outputs.magnitude()) < most:
        raise ConvergenceError("the outputs are outside the range in which their residuals can be measured")
    of_velocities = outputs.part(slice(n, None))
    of_positions = outputs.part(slice(None, n)) + of_velocities.times(motion.rate)

    on_positions = _Residuals(motion.K.T, decay.stiffness, solve_stiffness)
    on_velocities = _Residuals(motion.G.T, decay.damping, decay.solve_damping)
    gains = state_gains(basis)
    budgets = good_enough / (len(gains) * gains)
    U = motion.M.T @ Ball(Y)

    residuals = np.empty(len(gains))  # for each state, in the dual norm of N
    for strip in _strips(len(gains)):
        rows_of_S = basis.S.part(strip).T
        beside_KY = Ball(P) @ rows_of_S
        beside_GY = U @ rows_of_S + Ball(Z) @ Ball(N[strip].T) - Ball(P[:, strip])
        position_residuals = on_positions.of(Y[:, strip], beside_KY, budgets[strip] / decay.reach)
        velocity_residuals = on_velocities.of(Y[:, strip], beside_GY, budgets[strip])
        residuals[strip] = decay.reach * position_residuals + velocity_residuals
    from_states = gains @ residuals

    position_outputs = decay.stiffness.dual(of_positions - Ball(P) @ basis.G.T, solve_stiffness)
    velocity_outputs = decay.damping.dual(of_velocities - U @ basis.G.T, decay.solve_damping)
    from_outputs = norm(decay.reach * position_outputs + velocity_outputs)

    from_coupling = gains @ np.abs(N) @ decay.damping.dual(Ball(Z), decay.solve_damping)
    eta = float(SAFETY * (from_coupling + from_states + from_outputs))
    rows, factor_error = _factor(P, U, motion.rate, decay.scaling)
    if not (0 < eta < math.inf and factor_error < math.inf):
        raise ConvergenceError("the residuals of the structure's expansion are out of range")
    direct_share = from_outputs / eta  # only that part of η does not pass through the states of the basis
    return Expansion(
        replace(basis, state_gains=gains),
        Factor(backend.asarray(rows), is_ordered=True),
        replace(decay, peak_ratio=SAFETY * decay.peak_ratio * direct_share),
        output_residual=eta,
        factor_error=factor_error,
        energy=decay.energy * eta,
    )


class _Residuals:
    """Dual norms of `matrix` Y + a ball. The product cancels where Y is smooth, and is then made accurately."""

    def __init__(self, matrix: SparseBall, form: FormNorm, solve: Solve) -> None:
        self._matrix = matrix
        self._form = form
        self._solve = solve

    @cached
    def _accurate(self) -> AccurateProduct:
        return AccurateProduct(SplitOperator(self._matrix.mid, HOST), self._form.roots, HOST)

    def of(self, Y: np.ndarray, beside: Ball, good_enough: np.ndarray) -> np.ndarray:
        Y = np.ascontiguousarray(Y)
        product = self._matrix @ Ball(Y)
        value = product.mid
        radius = product.radii()
        errors = np.zeros(Y.shape[1])  # of the accurate columns, in the dual norm
        for j in np.flatnonzero(self._form.by_diagonal(radius) > good_enough):
            column = Y[:, [j]]
            value[:, [j]], errors[j] = self._accurate(column, np.zeros_like(column))
            radius[:, [j]] = self._matrix.radius @ np.abs(column)
        return np.asarray(self._form.dual(Ball(value, radius) + beside, self._solve, good_enough) + errors)


def _strips(order: int) -> list[slice]:
    return [slice(start, start + _STRIP) for start in range(0, order, _STRIP)]


def _factor(P: np.ndarray, U: Ball, rate: float, scaling: np.ndarray) -> tuple[np.ndarray, float]:
    """The rows W with w = W x for the scaled states x, and a bound on their rounding. U holds MᵀY."""
    n, order = P.shape
    rows = np.empty((order, 2 * n))
    error = 0.0
    for strip in _strips(order):
        on_velocities = U.part(columns=strip)
        on_positions = Ball(P[:, strip]) - on_velocities.times(rate)
        for half, columns in ((slice(None, n), on_positions), (slice(n, None), on_velocities)):
            scaled = columns.scaled(1 / scaling[half, None])
            rows[strip, half] = scaled.mid.T
            error = math.hypot(error, norm(scaled.radii()))
    return rows, SAFETY * error
