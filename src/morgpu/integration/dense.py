"""Exact responses of a dense model."""

import numpy as np

from ..backend import Array, backend_of
from ..backend.linalg import norm_from_sums, power_of_two
from .ladder import Ladder
from .signal import Signal


class FreeResponse:
    """e^{At} X for t up to `longest`."""

    def __init__(self, A: Array, X: Array, typical: float, longest: float) -> None:
        self._ladder, self._roots = Ladder(A, typical, longest), X.T[None, ...]

    def at(self, times: np.ndarray, observer: Array | None) -> Array:
        return self._ladder.observe(observer, self._roots, np.zeros(len(times), dtype=int), times)


class ForcedResponse:
    """The solution of ẋ = A x + B u from the state `x0`, for t up to `longest`.

    The input's polynomial pieces come from a chain of integrators, which joins the state.
    """

    def __init__(self, A: Array, B: Array, x0: Array, signal: Signal, typical: float, longest: float) -> None:
        backend = backend_of(A)
        xp, (order, inputs) = backend.xp, B.shape
        self._signal, self._order = signal, order
        speed = max(norm_from_sums(A), 1 / (longest or 1.0))
        speed, input_scale = (float(power_of_two(np.asarray(v))) for v in (speed / 4, 4 * norm_from_sums(B) / speed))
        chain = inputs * (signal.degree + 1)
        M = backend.zeros(order + chain, order + chain)
        M[:order, :order], M[:order, order : order + inputs] = A, B / input_scale
        M[order:, order:] = backend.asarray(speed * np.eye(chain, k=inputs))
        self._ladder = Ladder(M, typical, longest, signal.degree + 1)
        scaled = input_scale * signal.derivatives / speed ** np.arange(signal.degree + 1)[:, None]
        generators = backend.asarray(scaled.reshape(len(scaled), chain))
        jumps = x0.T
        if len(scaled) > 1:
            resting = xp.concat([backend.zeros(len(scaled) - 1, order), generators[:-1, :]], axis=1)
            jumps = xp.concat([jumps, self._flow(resting, np.diff(signal.starts))])
        self._chain = chain
        self._roots = xp.concat([self._scan(jumps, signal.starts), generators], axis=1)[:, None, :]

    def _flow(self, states: Array, durations: np.ndarray) -> Array:
        """Each row of `states`, extended by the chain, after its own duration."""
        return self._ladder.observe(None, states[:, None, :], np.arange(len(durations)), durations)[:, : self._order, 0]

    def _coast(self, states: Array, durations: np.ndarray) -> Array:
        backend = backend_of(states)
        return self._flow(backend.xp.concat([states, backend.zeros(len(durations), self._chain)], axis=1), durations)

    def _scan(self, jumps: Array, times: np.ndarray) -> Array:
        """xᵢ = e^{A(tᵢ − tᵢ₋₁)} xᵢ₋₁ + jumpsᵢ. Merging neighbours turns the recurrence into a few large products."""
        count = len(times)
        if count == 1:
            return jumps
        states, gaps = backend_of(jumps).xp.asarray(jumps, copy=True), np.diff(times)
        merged = self._coast(jumps[0 : count - 1 : 2, :], gaps[0::2]) + jumps[1::2, :]
        states[1::2, :] = self._scan(merged, times[1::2])
        if count > 2:
            states[2::2, :] = self._coast(states[1 : count - 1 : 2, :], gaps[1::2]) + jumps[2::2, :]
        return states

    def at(self, times: np.ndarray, observer: Array | None) -> Array:
        piece, backend = self._signal.piece(times), backend_of(self._roots)
        observer = backend.eye(self._order) if observer is None else observer
        observer = backend.xp.concat([observer, backend.zeros(observer.shape[0], self._chain)], axis=1)
        return self._ladder.observe(observer, self._roots, piece, times - self._signal.starts[piece])
