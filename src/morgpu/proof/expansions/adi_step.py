"""One step of ADI on Aᵀ, as the proof sees it (Lemma 13). Only the shift and the solved blocks Y are proposals."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...backend import Array
from ...errors import ConvergenceError
from ..arithmetic.rounding import SAFETY, Ball, gamma


class Part(NamedTuple):
    """A step on some columns: R before and after it, and for each of its one or two blocks Y and the rows X = EᵀY.

    In a refined run, Y is `solved` plus a correction that is below its rounding.
    """

    before: Array
    after: Array
    solved: list[Array]
    rows: list[Array]
    corrections: list[Array]


class Step(NamedTuple):
    shift: complex
    parts: list[Part]


def step_model(shift: complex) -> tuple[np.ndarray, np.ndarray]:
    """The block S and the vector g that a shift adds to the expansion. A complex shift brings its conjugate."""
    if not 0 < shift.real <= abs(shift) < math.inf:
        raise ConvergenceError(f"the shift {shift} of an ADI step is not in the right half plane")
    if not shift.imag:
        return np.array([[-shift.real]]), np.array([math.sqrt(2 * shift.real)])
    S = np.array([[-2 * shift.real, abs(shift)], [-abs(shift), 0]])
    return S, np.array([2 * math.sqrt(shift.real), 0])


def step_gain(shift: complex) -> float:
    """A bound on the gain of gᵀ(sI − S)⁻¹ for one step. The other steps are all-pass, so it holds up to the output."""
    if not shift.imag:
        return SAFETY * math.sqrt(2 / shift.real)
    return SAFETY * math.sqrt(4 / shift.real)


def take_step(
    shift: complex,
    before: Array,
    solved: list[Array],
    corrections: list[Array],
    mass_transposed: Callable[[Array], Array],
) -> Part:
    """The rows X = EᵀY and the update R − g X, in the operations whose rounding the check allows for."""
    _, g = step_model(shift)
    rows = [mass_transposed(Y) for Y in solved]
    return Part(before, before - float(g[0]) * rows[0], solved, rows, corrections)


def chain(shifts: list[complex]) -> tuple[Ball, np.ndarray, np.ndarray]:
    """S and g with S + Sᵀ + g gᵀ = 0 whose states are the rows that `shifts` gave, and each state's gain."""
    models = [step_model(shift) for shift in shifts]
    g = np.concatenate([np.zeros(0), *(entries for _, entries in models)])
    S = -np.triu(np.outer(g, g))
    gains = np.zeros(len(g))
    start = 0
    for shift, (block, _) in zip(shifts, models, strict=True):
        states = slice(start, start + len(block))
        S[states, states] = block
        gains[states] = step_gain(shift)
        start = states.stop
    is_rounded = np.outer(g != 0, g != 0)  # any number will do for the other entries
    return Ball(S, np.where(is_rounded, gamma(3) * np.abs(S), 0.0)), g, gains
