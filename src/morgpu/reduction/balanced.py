"""Balanced truncation and singular perturbation, by the square-root method."""

import numpy as np

from ..backend import Array, backend_of, to_host
from ..backend.linalg import inv
from ..errors import InputError
from ..models import LTISystem
from ..models.balancing import Balancing
from ..models.dynamics import Dynamics
from ..models.reduced import Projection, dual_rows, on_host
from ..proving.a_priori import reduced_rounding, truncation_errors


def error_bounds(dynamics: Dynamics, balancing: Balancing) -> np.ndarray:
    """Entry n is 2 Σ_{i>n} σᵢ, with allowances for rounding and for what a low-rank factor lacks."""
    realisation = dynamics.realisation
    distance = 0.0 if dynamics.B is None else realisation.distance(dynamics.B)
    condition = realisation.sign.condition if balancing.rank else 0.0
    return truncation_errors(balancing.sigma, balancing.noise, condition, distance)


def alpha(dynamics: Dynamics, balancing: Balancing, order: int, poles: np.ndarray) -> float:
    """The a-priori figure for the forced error."""
    return float(error_bounds(dynamics, balancing)[order]) + reduced_rounding(balancing.sigma, poles)


def choose_order(dynamics: Dynamics, balancing: Balancing, order: int | None, tol: float | None, what: str) -> int:
    rank = min(balancing.rank, dynamics.structure.order)
    if rank == 0:
        raise InputError(f"nothing of {what} reaches the output, so its numerical rank is 0 and no order fits")
    if order is not None:
        if order > rank:
            raise InputError(f"order {order} is above the numerical rank {rank} of {what}; choose at most {rank}")
        return order
    bounds = error_bounds(dynamics, balancing)[1 : rank + 1]
    if not bounds[-1] <= tol:
        raise InputError(
            f"tol = {tol:.3g} cannot be reached: at the numerical rank {rank} of {what} "
            f"the bound is still {bounds[-1]:.3g}; choose a larger tol"
        )
    return 1 + int(np.argmax(bounds <= tol))


def balanced_bases(balancing: Balancing, order: int) -> tuple[Array, Array]:
    """V and Wᵀ, with WᵀV = I, of the leading `order` balanced states of the realisation."""
    left, right = balancing.hankel.leading(order)
    scale = backend_of(left).asarray(balancing.sigma[:order] ** -0.5)
    V, Wt = balancing.reachable @ (right * scale), (left * scale).T
    return V, dual_rows(Wt if balancing.observable is None else Wt @ balancing.observable, V)


def truncation(dynamics: Dynamics, balancing: Balancing, order: int) -> Projection:
    realisation, (V, Wt) = dynamics.realisation, balanced_bases(balancing, order)
    return Projection(Wt @ realisation.times(V), realisation.C @ V, realisation.leave(Wt))


def singular_perturbation(dynamics: Dynamics, balancing: Balancing, order: int) -> tuple[LTISystem, Array]:
    """The system whose truncated states are at rest, and its state map.

    It is the truncation of the reciprocal system G(1/s), so the truncated states are never needed
    and the DC gain is the full model's own.
    """
    realisation, (V, Wt) = dynamics.realisation, balanced_bases(balancing, order)
    assert dynamics.B is not None
    solved, resting = realisation.solve(V), Wt @ realisation.solve(realisation.enter(dynamics.B))
    A = inv(Wt @ solved, "the truncated reciprocal model")
    C = realisation.C @ solved @ A
    feedthrough = to_host(C @ resting) - to_host(dynamics.C @ dynamics.structure.resolve(0j, dynamics.B, None)[0])
    system = on_host(A, A @ resting, C, feedthrough if dynamics.D is None else to_host(dynamics.D) + feedthrough)
    return system, dynamics.pulled(realisation.leave(Wt))
