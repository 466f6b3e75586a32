"""The choice of the forced part: a balanced truncation of (A, B, C) whose error takes a share of the budget.

Here alpha is the L2 error for an input of norm 1 in the damped model, as all errors of the search are.
It only steers: the certifier verifies the forced part again.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..certification.offline.alpha import verify_alpha
from ..errors import if_possible
from ..models.dynamics import Dynamics
from ..models.reduced import restored
from ..models.solutions import Solvers
from ..reduction.balanced import error_bounds
from ..reduction.methods import Part, reduce_part
from .goal import Goal

_SHARES = (0.5, 0.2, 0.8)  # of the budget; each costs a search. The middle one first narrows the others' bisections
_GUESSES = 3  # cuts of a bisection that follow the Hankel singular values; later ones halve, which limits their number
_FIRST_RATIO = 2.0  # of alpha to the first Hankel singular value left out; exact if it is the only one


@dataclass(frozen=True)
class ForcedOption:
    """A forced part, and the alpha that it is charged. The part's own `alpha` is always the a-priori figure."""

    part: Part
    alpha: float


class ForcedParts:
    """Offers forced parts for a budget. It truncates and verifies each order at most once."""

    def __init__(self, solvers: Solvers, dynamics: Dynamics, goal: Goal) -> None:
        self._solvers = solvers
        self._dynamics = dynamics
        self._goal = goal
        # With a known input or the peak norm no verdict rests on this alpha, so the a-priori figure serves.
        self._verifies = goal.is_seen_by_search
        self._parts: dict[int, Part] = {}
        self._verified: dict[int, float] = {}

    def options(self, budget: np.ndarray, input_norms: np.ndarray, misses: int) -> list[ForcedOption]:
        """The least truncations within each share of the budget, for all but `misses` samples; none without input."""
        dynamics = self._dynamics
        if dynamics.inputs is None or not input_norms.any():
            return []
        with np.errstate(all="ignore"):
            alpha_limits = np.where(input_norms > 0, budget / input_norms, np.inf)
        affordable = float(np.sort(alpha_limits)[misses])  # the alpha that would take the whole budget

        balancing = dynamics.balancing(dynamics.inputs)
        most = max(1, int(min(balancing.rank, self._goal.max_order - 1)))  # the free part needs one state
        a_priori = error_bounds(dynamics, balancing)
        orders = set()
        for share in _SHARES:
            allowed = share * affordable
            order = _first_within(a_priori, allowed, most)
            if order == most and most < balancing.rank:  # max_order binds: also try leaving the free part its half
                orders.add(max(1, int(self._goal.max_order // 2)))
            if self._verifies:
                order = self._lowered(order, allowed, balancing.sigma)
            orders.add(order)
        return [self._option(order) for order in sorted(orders)]

    def _lowered(self, a_priori_order: int, allowed: float, sigma: np.ndarray) -> int:
        """A smaller order whose verified alpha is at most `allowed`; `a_priori_order` if none is found.

        No model of order n has an alpha below the Hankel singular value sigma[n], which gives the lower end of a
        bisection. The result is the least order if alpha falls with the order, which it need not do at every step.
        """
        low = _first_within(sigma, allowed, a_priori_order)
        high = a_priori_order
        guesses = 0
        while low < high:
            known = [order for order in self._verified if low <= order < high]
            if known:  # these narrow the range for free
                order = min(known)
            elif guesses < _GUESSES:
                order = max(low, self._guess(allowed, sigma, high - 1))
                guesses += 1
            else:
                order = (low + high) // 2
            if self._verified_alpha(order) <= allowed:
                high = order
            else:
                low = order + 1
        return high

    def _guess(self, allowed: float, sigma: np.ndarray, most: int) -> int:
        """The least order, up to `most`, that would do if alpha / sigma[n] were as at the order last verified."""
        ratio = _FIRST_RATIO
        for order, alpha in self._verified.items():  # the last usable one counts
            if math.isfinite(alpha) and order < len(sigma) and sigma[order] > 0:
                ratio = alpha / sigma[order]
        return _first_within(ratio * sigma, allowed, most)

    def _option(self, order: int) -> ForcedOption:
        """The truncation with its verified alpha, or with the a-priori figure where there is none."""
        part = self._part(order)
        if self._verifies and math.isfinite(self._verified_alpha(order)):
            return ForcedOption(part, self._verified_alpha(order))
        return ForcedOption(part, part.alpha or 0.0)

    def _part(self, order: int) -> Part:
        """The balanced truncation of this order."""
        if order not in self._parts:
            source = self._dynamics.inputs
            assert source is not None
            self._parts[order] = reduce_part(
                self._dynamics, source, with_inputs=False, method="bt", order=order, tol=None
            )
        return self._parts[order]

    def _verified_alpha(self, order: int) -> float:
        """The proved alpha of the truncation; infinite if truncating or verifying fails, or gives no proof."""
        if order not in self._verified:
            base = self._dynamics.base
            horizon = self._goal.horizon
            alpha = math.inf
            with if_possible():
                in_users_time = restored(self._part(order).system, base)
                bound = verify_alpha(self._solvers, in_users_time, horizon)
                if bound.proved:
                    alpha = bound.alpha / base.growth(horizon)  # back to the damped error
            self._verified[order] = alpha
        return self._verified[order]


def _first_within(errors: np.ndarray, allowed: float, most: int) -> int:
    """The least order n ≥ 1 with errors[n] ≤ `allowed`, for descending errors; `most` if none below it has."""
    too_large = np.count_nonzero(errors[1:most] > allowed)
    return 1 + int(too_large)
