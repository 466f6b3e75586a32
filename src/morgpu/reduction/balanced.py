"""Balanced truncation and singular perturbation, by the square-root method."""

import numpy as np

from ..backend import EPS, Array, backend_of
from ..backend.linalg import inv
from ..equations.rows import stacked_product
from ..errors import InputError
from ..models import LTISystem
from ..models.dynamics import Balancing, Dynamics
from ..models.reduced import dual_rows


def error_bounds(balancing: Balancing) -> np.ndarray:
    """Entry n is 2 Σ_{i>n} σᵢ, with allowances for rounding and for what low-rank factors lack."""
    tails = np.append(np.cumsum(balancing.sigma[::-1])[::-1], 0.0)
    return np.asarray(2 * (tails + balancing.missing + (len(tails) + 8) * balancing.noise))


def alpha(balancing: Balancing, order: int, poles: np.ndarray) -> float:
    """The bound on the forced error, with the rounding of the reduced matrices, which slow poles amplify."""
    condition = np.abs(poles).max() / np.abs(poles.real).min()
    return float(error_bounds(balancing)[order] + 16 * EPS * condition * balancing.sigma[0])


def choose_order(balancing: Balancing, order: int | None, tol: float | None, what: str) -> int:
    rank = balancing.rank
    if rank == 0:
        raise InputError(f"nothing of {what} reaches the output, so its numerical rank is 0 and no order fits")
    if order is not None:
        if order > rank:
            raise InputError(f"order {order} is above the numerical rank {rank} of {what}; choose at most {rank}")
        return order
    bounds = error_bounds(balancing)[1 : rank + 1]
    if not bounds[-1] <= tol:
        raise InputError(
            f"tol = {tol:.3g} cannot be reached: at the numerical rank {rank} of {what} "
            f"the bound is still {bounds[-1]:.3g}; choose a larger tol"
        )
    return 1 + int(np.argmax(bounds <= tol))


def balanced_bases(balancing: Balancing, order: int) -> tuple[Array, Array]:
    """V and Wᵀ of the leading `order` balanced states."""
    scale = backend_of(balancing.U).asarray(balancing.sigma[:order, None] ** -0.5)
    Vt = stacked_product(balancing.Vt[:order, :] * scale, balancing.reachable, slice(None))
    return Vt.T, (balancing.U[:, :order].T * scale) @ balancing.observable


def singular_perturbation(dynamics: Dynamics, V: Array, Wt: Array, D: Array | None) -> tuple[LTISystem, Array]:
    """The system whose truncated states are at rest, and its state map.

    It is the truncation of the reciprocal system G(1/s), so the truncated states are never needed
    and the DC gain is the full model's own.
    """
    xp, order = dynamics.backend.xp, V.shape[1]
    Wt = dual_rows(Wt, V)
    solved, _ = dynamics.pencil.resolve(0j, xp.concat([V, dynamics.B], axis=1), None)
    states, outputs = Wt @ solved, dynamics.C @ solved
    A = inv(states[:, :order], "the truncated reciprocal model")
    C = outputs[:, :order] @ A
    feedthrough = C @ states[:, order:] - outputs[:, order:]
    system = LTISystem(A, A @ states[:, order:], C, feedthrough if D is None else D + feedthrough)
    return system, dynamics.scaled(Wt.T).T
