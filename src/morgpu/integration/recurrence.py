"""The outputs of a discrete model, step by step."""

from collections.abc import Callable

import numpy as np

from ..backend import Array, backend_of


class Recurrence:
    """observer @ x[k] for x[k + 1] = advance(x[k]) + B u[k]. Ascending calls go on where the last one stopped."""

    def __init__(
        self, advance: Callable[[Array], Array], observer: Array, X: Array, forcing: tuple[Array, Array] | None = None
    ) -> None:
        self._advance = advance
        self._observer = observer
        self._start = X
        self._forcing = forcing
        self._step = 0
        self._X = X

    def at(self, steps: np.ndarray) -> Array:
        outputs = backend_of(self._X).empty(len(steps), self._observer.shape[0], self._X.shape[1])
        for i, step in enumerate(steps.tolist()):
            if step < self._step:
                self._step = 0
                self._X = self._start
            while self._step < step:
                self._X = self._advance(self._X)
                if self._forcing is not None:
                    B, u = self._forcing
                    self._X = self._X + B @ u[self._step, :, None]
                self._step += 1
            outputs[i, ...] = self._observer @ self._X
        return outputs
