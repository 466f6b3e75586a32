"""e^{At} applied for many t, from one ladder of exponentials e^{Ah}, e^{2Ah}, e^{4Ah}, …

A time is a whole number of steps h and a remainder. The binary digits of the number pick the rungs,
and times that agree in their leading digits share the work. A Taylor series covers the remainder.
"""

import math
from typing import Any

import numpy as np

from ..backend import EPS, Array, backend_of
from ..backend.memory import require_memory
from .exponential import TAYLOR_TERMS, first_rung, halvings, taylor_increment

_BATCH_ENTRIES = 1 << 22  # trades memory against the number of products
_NEGLIGIBLE_TERM = EPS / 16  # of a Taylor series: well below the rounding of its sum
_MAX_TERMS = 98  # far more than a remainder of half a step needs
_WORK_MATRICES = 8  # beside the rungs: the powers and sums that make the first


class Ladder:
    """For times up to `longest`. Multiples of `typical` need no remainder; `degree` is that of the input."""

    def __init__(self, A: Array, typical: float, longest: float, degree: int = 0) -> None:
        self._backend = backend_of(A)
        self._A = A
        self._extra_terms = degree + 1 if degree else 0
        unit = typical or 1.0
        self._step = math.ldexp(unit, -halvings(A, unit))
        _, binary_digits = math.frexp(round(longest / self._step))
        height = max(1, binary_digits)
        what = f"the exponentials of a dense model of order {A.shape[0]:,}"
        size = 8 * (height + _WORK_MATRICES) * A.shape[0] ** 2
        require_memory(size, what, "pass A as a sparse matrix", self._backend)
        self._rungs = [first_rung(A, self._step, TAYLOR_TERMS + self._extra_terms)]
        for _ in range(height - 1):
            self._rungs.append(self._rungs[-1].doubled())

    def observe(self, observer: Array | None, roots: Array, root_of: np.ndarray, times: np.ndarray) -> Array:
        """observer @ e^{A times[i]} @ roots[root_of[i]]ᵀ for each i, of shape (times, outputs, columns).

        `roots` has shape (count, columns, states). No observer means the states themselves.
        """
        columns, order = roots.shape[1:]
        outputs = order if observer is None else observer.shape[0]
        result = self._backend.empty(len(times), outputs, columns)
        batch = max(1, _BATCH_ENTRIES // (columns * max(order, outputs)))
        for start in range(0, len(times), batch):
            part = slice(start, min(start + batch, len(times)))
            result[part, ...] = self._observe(observer, roots, root_of[part], times[part])
        return result

    def _take(self, X: Array, index: np.ndarray) -> Array:
        return self._backend.xp.take(X, self._backend.asarray(index), axis=0)

    def _climb(self, states: Array, place: np.ndarray, steps: np.ndarray) -> tuple[Array, np.ndarray]:
        """The distinct states after `steps`, and the place of each time among them."""
        xp = self._backend.xp
        columns, order = states.shape[1:]
        for level in range(len(self._rungs) - 1, -1, -1):
            moves = np.floor(np.ldexp(steps, -level)) % 2 == 1
            if not moves.any():
                continue
            still, at_still = np.unique(place[~moves], return_inverse=True)
            moving, at_moving = np.unique(place[moves], return_inverse=True)
            moved = self._rungs[level] @ xp.reshape(self._take(states, moving), (-1, order)).T
            moved = xp.reshape(moved.T, (-1, columns, order))
            if len(still):
                states = xp.concat([self._take(states, still), moved])
            else:
                states = moved
            place = np.empty_like(place)
            place[~moves] = at_still
            place[moves] = len(still) + at_moving
        return states, place

    def _observe(self, observer: Array | None, roots: Array, root_of: np.ndarray, times: np.ndarray) -> Array:
        xp = self._backend.xp
        columns, order = roots.shape[1:]
        steps = np.round(times / self._step)
        rest = np.clip(times - steps * self._step, -self._step / 2, self._step / 2)
        states, place = self._climb(roots, root_of, steps)
        X = xp.reshape(self._take(states, place), (-1, order)).T
        reach = float(np.abs(rest).max()) / (2 * self._step)  # bounds ‖A‖ rest, since ‖A‖ step ≤ 1/2
        terms = _terms_needed(reach) + self._extra_terms
        offsets = self._backend.asarray(np.repeat(rest, columns))
        if observer is not None and 2 * observer.shape[0] <= order:
            Y = self._expand_outputs(observer, X, offsets, terms)
        else:
            Y = X
            if reach:
                Y = X + taylor_increment(self._A, X, offsets, terms)
            if observer is not None:
                Y = observer @ Y
        return xp.permute_dims(xp.reshape(Y, (-1, len(times), columns)), (1, 0, 2))

    def _expand_outputs(self, observer: Array, X: Array, offsets: Array, terms: int) -> Array:
        """observer @ e^{A offset} x for each column. A series of the few outputs is cheaper than one of the states."""
        derivatives = [observer]
        for k in range(1, terms):
            derivatives.append(derivatives[-1] @ self._A * (self._step / k))
        series = self._backend.xp.concat(derivatives) @ X
        outputs = observer.shape[0]
        Y: Any = 0.0
        for k in range(terms - 1, -1, -1):
            Y = series[k * outputs : (k + 1) * outputs, :] + Y * (offsets / self._step)
        return Y


def _terms_needed(reach: float) -> int:
    """Of the Taylor series of e^{At}, for ‖A‖t ≤ reach."""
    return next(n for n in range(1, _MAX_TERMS + 1) if reach**n / math.factorial(n) < _NEGLIGIBLE_TERM)
