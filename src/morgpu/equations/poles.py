"""Estimates of the poles of a sparse pencil, and the real shifts that ADI takes from them."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..backend import Array, Backend
from ..factorisation import ShiftedSolver, SparseFactor
from .constraints import state_rates
from .shifts import cheapest_cycle, real_cycle

_INVERSE_ITERATIONS = 2  # for the slow mode, of which only the rough shape matters
_LEAST_FACTOR_COST = 15.0  # in solves; even a factorisation without fill has its overhead
_FIXED_STEPS = 10  # charged for any factorisation; a larger charge gives fewer shifts and more steps
_SOLVES_PER_STEP = 6  # converts the rest of its cost to steps, with the opposite effect
_LEAST_SHIFTS = 3  # are allowed whatever the memory, since fewer converge very slowly
_MOST_SHIFTS = 99  # also stands in for an unlimited budget
_GAP = 1e4  # between the rates of ordinary states and of those that a penalty holds
_PENALTY_MARGIN = 4  # a state's rate gives its pole only roughly
_OTHERS_MARGIN = 8  # likewise, for the fastest of the ordinary poles
_MOST_PENALTY_SHIFTS = 20  # each costs a factorisation


class Penalty(NamedTuple):
    """States whose poles lie far beyond the others, with shifts of their own."""

    states: Array  # a column of ones and zeros
    cycle: list[complex]
    others: float  # about the fastest of the other poles


@dataclass(frozen=True)
class Spectrum:
    """Estimates of the poles, and the real shifts that every ADI run starts with."""

    ritz: np.ndarray
    slowest: float
    fastest: float
    cycle: list[complex]
    promised: float  # the cycle's effect on real poles
    factor_cost: float  # of one factorisation, in solves with one column
    slow_mode: np.ndarray
    penalty: Penalty | None


def slow_mode(factor: SparseFactor, order: int, slowest: float, *, transposed: bool, both_ways: bool) -> np.ndarray:
    """For a diffusion, about the lowest eigenvector of A + Aᵀ, from the `factor` of A."""
    right = np.ones((order, 1))
    left = right
    for _ in range(_INVERSE_ITERATIONS):
        right = factor.solve(right, transposed) * slowest
        left = factor.solve(left, True) * slowest if both_ways else right
    return np.asarray(abs(right * left) ** 0.5)[:, 0]


def find_penalty(A: Any, E: Any, slowest: float, fastest: float, backend: Backend) -> Penalty | None:
    """The states above the first wide gap in the rates that leaves a third of all below it; None if there is none."""
    mass = np.abs(E.diagonal())
    if not mass.all():
        return None
    rates = np.maximum(state_rates(A, 1 / mass), slowest)
    ascending = np.sort(rates)
    gaps = np.flatnonzero(ascending[1:] > _GAP * ascending[:-1])
    gaps = gaps[gaps >= len(rates) // 3]
    if len(gaps) == 0:
        return None
    below = ascending[gaps[0]]
    above = ascending[gaps[0] + 1]
    if not above < _PENALTY_MARGIN * fastest:
        return None
    is_held = rates >= above
    return Penalty(
        states=backend.asarray(is_held.astype(float)[:, None]),
        cycle=real_cycle(above / _PENALTY_MARGIN, fastest, _MOST_PENALTY_SHIFTS),
        others=_OTHERS_MARGIN * below,
    )


def factor_cost(factor: SparseFactor, order: int) -> float:
    """About the cost of one factorisation, in solves with one column."""
    return max(_LEAST_FACTOR_COST, factor.entries / order)


def affordable_cycle(
    solver: ShiftedSolver, factor: SparseFactor, cost: float, slowest: float, fastest: float
) -> list[complex]:
    """The cheapest real cycle whose factors fit the solver's memory, if each is like `factor` and has this `cost`."""
    room = solver.budget / factor.nbytes
    most = int(min(max(_LEAST_SHIFTS, room), _MOST_SHIFTS))
    cost_in_steps = (_FIXED_STEPS + cost / _SOLVES_PER_STEP) / (1 + solver.expected.columns)
    return cheapest_cycle(slowest, fastest, most, cost_in_steps)
