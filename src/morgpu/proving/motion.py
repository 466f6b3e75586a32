"""The search for the expansion of a lightly damped structure: Lanczos vectors, until they miss little enough."""

import logging
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._progress import stage
from ..backend import HOST, Backend
from ..backend.linalg import column_norms, norm
from ..equations.lanczos import Lanczos, SmallStructure, dashpot_rows
from ..equations.modal import ModalForm
from ..errors import ConvergenceError
from ..factorisation import Analysis
from ..proof.arithmetic.rounding import Ball
from ..proof.decay.motion import Motion, MotionDecay, Solve, motion_decay
from ..proof.expansions.basis import DenseBasis, output_normal
from ..proof.expansions.cascade import state_gains
from ..proof.expansions.expansion import Expansion
from ..proof.expansions.motion import MotionProposal, check_motion
from .definiteness import diagonal_below

_MOST_LOADS = 32  # outputs and dashpots: the basis grows with each, and the dense work with its cube
_MOST_VECTORS = 1200  # the small structure has twice as many states, and dense algebra on more takes minutes
_FIRST_VECTORS = 40  # enough to see how the lowest modes are damped
_GROWTH = 1.15  # of the basis between two estimates; it is the most that is wasted
_LIGHT = 0.1  # ADI needs a shift of its own for each mode with a smaller damping ratio,
_MANY_LIGHT = 8  # so it is left to work unless the first vectors show this many
_GOAL = 3e-8  # of the response: about what rounding leaves, and 1% of the error of a very good reduced model
_USEFUL = 1e-4  # of the response: an expansion that misses more is no alternative to ADI
_ROUNDING_SHARE = 0.1  # of the goal, for each part of the residuals that more precision could lower

log = logging.getLogger("morgpu")


class _Estimate(NamedTuple):
    """A small structure's expansion, with about what it misses and about the whole response, for a unit of energy."""

    small: SmallStructure
    basis: DenseBasis
    rows: np.ndarray
    Z: np.ndarray  # orthonormal in the dual norm of the damping
    N: np.ndarray
    missed: float
    size: float


def expand_motion(motion: Motion, C: Ball, scaling: np.ndarray, backend: Backend) -> Expansion:
    """The checked expansion for the output matrix C, which acts on the states `scaling` ∘ [q; v].

    Raises ConvergenceError, with the reason, where this kind of expansion does not suit the model.
    """
    M, G, K = (sp.csr_array(ball.mid + ball.mid.T) * 0.5 for ball in (motion.M, motion.G, motion.K))
    if not all((matrix.diagonal() > 0).all() for matrix in (G, K)):
        raise ConvergenceError("some unknown has no damping or stiffness")
    of_positions, Cp = np.hsplit(C.to(HOST).mid * scaling, 2)
    Cq = of_positions + motion.rate * Cp
    dashpots = dashpot_rows(M, G, K, _MOST_LOADS)
    if dashpots is None:
        raise ConvergenceError("the damping is far from proportional")
    loads = _loads(np.vstack([Cq, Cp]), dashpots)
    if not 0 < loads.shape[1] <= _MOST_LOADS:
        raise ConvergenceError("there are too many outputs and dashpots")

    analysis = Analysis(M, G, K)
    solve_stiffness = analysis.factor(K, "K", pivoting=False).solve
    with stage("Lanczos vectors"):
        lanczos = Lanczos(M, G, K, solve_stiffness, loads, _MOST_VECTORS)
        project = partial(Lanczos.structure, Cq=Cq, Cp=Cp, is_proportional=len(dashpots) == 0)
        lanczos.grow(_FIRST_VECTORS)
        if np.count_nonzero(project(lanczos).damping_ratios < _LIGHT) < _MANY_LIGHT:
            raise ConvergenceError("few modes are lightly damped")
        decay = _decay(motion, scaling, analysis.factor(G, "the damping", pivoting=False).solve, backend)
        estimate = _grown(lanczos, project, decay.solve_damping)
    log.info("%d Lanczos vectors miss about %.0e of the response", lanczos.size, estimate.missed / estimate.size)
    proposal = _proposal(lanczos, estimate)
    del lanczos

    good_enough = _ROUNDING_SHARE * max(_GOAL * estimate.size, estimate.missed)
    with stage("residuals of the structure"):
        found = check_motion(motion, decay, C, proposal, solve_stiffness, good_enough, backend)
    accuracy = found.output_residual / estimate.size
    log.info("their checked expansion misses at most %.0e", accuracy)
    _require_useful(accuracy)
    return replace(found, accuracy=accuracy)


def _decay(motion: Motion, scaling: np.ndarray, solve_damping: Solve, backend: Backend) -> MotionDecay:
    found = motion_decay(motion, scaling, lambda S, sharp: diagonal_below(S, sharp=sharp), solve_damping, backend)
    if found is None:
        raise ConvergenceError("M, the damping and K were not shown to be symmetric and definite")
    return found


def _grown(lanczos: Lanczos, project: Callable[[Lanczos], SmallStructure], solve_damping: Solve) -> _Estimate:
    """The estimate for the first size of the basis that reaches the goal, or else for the largest."""
    while True:
        estimate = _estimate(lanczos, project(lanczos), solve_damping)
        share = estimate.missed / estimate.size
        if share <= _GOAL or lanczos.is_complete or lanczos.size >= _MOST_VECTORS:
            _require_useful(share)
            return estimate
        lanczos.grow(min(math.ceil(_GROWTH * lanczos.size), _MOST_VECTORS))


def _require_useful(share: float) -> None:
    if not share <= _USEFUL:
        raise ConvergenceError(f"the Lanczos vectors miss {share:.0e} of the response")


def _loads(outputs: np.ndarray, dashpots: np.ndarray) -> np.ndarray:
    """A column for each output that is not zero, and a unit force at each dashpot."""
    forces = np.zeros((outputs.shape[1], len(dashpots)))
    forces[dashpots, np.arange(len(dashpots))] = 1.0
    loads = np.hstack([outputs[outputs.any(axis=1)].T, forces])
    return np.asarray(loads / column_norms(loads))


def _estimate(lanczos: Lanczos, small: SmallStructure, solve_damping: Solve) -> _Estimate:
    """What is missed comes from the next block of vectors. The check will add only rounding to it."""
    expansion = ModalForm(small.A, "the projected structure").expand(small.C)
    if expansion is None:
        raise ConvergenceError("there are too many outputs")
    basis = output_normal(expansion.lower(), expansion.G)
    Z = lanczos.KV[lanczos.size :].T
    N = expansion.rows @ small.N
    if not lanczos.is_complete:
        lower = np.linalg.cholesky(Z.T @ solve_damping(Z))
        Z = np.linalg.solve(lower, Z.T).T
        N = N @ lower
    missed = float(np.sum(state_gains(basis) @ np.abs(N)))
    return _Estimate(small, basis, expansion.rows, Z, N, missed, size=norm(expansion.rows))


def _proposal(lanczos: Lanczos, estimate: _Estimate) -> MotionProposal:
    """The expansion of the small structure, taken to the large one."""
    P = lanczos.KV[: lanczos.size].T @ (estimate.small.positions @ estimate.rows.T)
    Y = lanczos.V[: lanczos.size].T @ (estimate.small.velocities @ estimate.rows.T)
    return MotionProposal(estimate.basis, P, Y, estimate.Z, estimate.N)
