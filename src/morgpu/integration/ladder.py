"""e^{At} applied for many t, from one ladder of exponentials e^{Ah}, e^{2Ah}, e^{4Ah}, …

A time is a whole number of steps h and a remainder. The binary digits of the number pick the rungs,
and times that agree in their leading digits share the work. A Taylor series covers the remainder.
"""

import math

import numpy as np

from ..backend import EPS, Array, backend_of
from ..backend.memory import require_memory
from .exponential import TAYLOR_TERMS, first_rung, halvings, taylor_increment

_BATCH_ENTRIES = 1 << 22


class Ladder:
    """For times up to `longest`. Multiples of `typical` need no remainder; `degree` is that of the input."""

    def __init__(self, A: Array, typical: float, longest: float, degree: int = 0) -> None:
        self._backend, self._A = backend_of(A), A
        self._extra_terms = degree + 1 if degree else 0
        self._step = math.ldexp(typical or 1.0, -halvings(A, typical or 1.0))
        height = max(1, math.frexp(round(longest / self._step))[1])
        what = f"the exponentials of a dense model of order {A.shape[0]:,}"
        require_memory(8 * (height + 8) * A.shape[0] ** 2, what, "pass A as a sparse matrix", self._backend)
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
        xp, (columns, order) = self._backend.xp, states.shape[1:]
        for level in range(len(self._rungs) - 1, -1, -1):
            moves = np.floor(np.ldexp(steps, -level)) % 2 == 1
            if moves.any():
                (still, at_still), (moving, at_moving) = (
                    np.unique(place[m], return_inverse=True) for m in (~moves, moves)
                )
                moved = (self._rungs[level] @ xp.reshape(self._take(states, moving), (-1, order)).T).T
                moved = xp.reshape(moved, (-1, columns, order))
                states = xp.concat([self._take(states, still), moved]) if len(still) else moved
                place = np.empty_like(place)
                place[~moves], place[moves] = at_still, len(still) + at_moving
        return states, place

    def _observe(self, observer: Array | None, roots: Array, root_of: np.ndarray, times: np.ndarray) -> Array:
        xp, (columns, order) = self._backend.xp, roots.shape[1:]
        steps = np.round(times / self._step)
        rest = np.clip(times - steps * self._step, -self._step / 2, self._step / 2)
        states, place = self._climb(roots, root_of, steps)
        X = xp.reshape(self._take(states, place), (-1, order)).T
        longest = float(np.abs(rest).max()) / (2 * self._step)  # ‖A‖ step ≤ 1/2
        terms = next(n for n in range(1, 99) if longest**n / math.factorial(n) < EPS / 16) + self._extra_terms
        offsets = self._backend.asarray(np.repeat(rest, columns))
        if observer is None or 2 * observer.shape[0] > order:
            Y = X + taylor_increment(self._A, X, offsets, terms) if longest else X
            Y = Y if observer is None else observer @ Y
        else:  # cheaper: expand the few outputs instead of the many states
            derivatives = [observer]
            for k in range(1, terms):
                derivatives.append(derivatives[-1] @ self._A * (self._step / k))
            series, outputs, Y = xp.concat(derivatives) @ X, observer.shape[0], 0.0
            for k in range(terms - 1, -1, -1):
                Y = series[k * outputs : (k + 1) * outputs, :] + Y * (offsets / self._step)
        return xp.permute_dims(xp.reshape(Y, (-1, len(times), columns)), (1, 0, 2))
