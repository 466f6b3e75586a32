"""Exact responses of a dense model."""

import numpy as np

from ..backend import Array, backend_of
from ..backend.linalg import norm_from_sums, power_of_two
from .ladder import Ladder
from .signal import Signal


class FreeResponse:
    """e^{At} X for t up to `longest`."""

    def __init__(self, A: Array, X: Array, typical: float, longest: float) -> None:
        self._ladder = Ladder(A, typical, longest)
        self._roots = X.T[None, ...]

    def at(self, times: np.ndarray, observer: Array | None) -> Array:
        return self._ladder.observe(observer, self._roots, np.zeros(len(times), dtype=int), times)


class ForcedResponse:
    """The solution of ẋ = A x + B u from the state `x0`, for t up to `longest`.

    The input's polynomial pieces come from a chain of integrators, which joins the state.
    """

    def __init__(self, A: Array, B: Array, x0: Array, signal: Signal, typical: float, longest: float) -> None:
        backend = backend_of(A)
        xp = backend.xp
        order, inputs = B.shape
        self._signal = signal
        self._order = order
        terms = signal.degree + 1
        chain = inputs * terms
        self._chain = chain

        # The chain and B are scaled below the size of A, so that they do not shorten the ladder's step.
        rate = max(norm_from_sums(A), 1 / (longest or 1.0))
        chain_rate = float(power_of_two(np.asarray(rate / 4)))
        input_scale = float(power_of_two(np.asarray(4 * norm_from_sums(B) / rate)))
        M = backend.zeros(order + chain, order + chain)
        M[:order, :order] = A
        M[:order, order : order + inputs] = B / input_scale
        M[order:, order:] = backend.asarray(chain_rate * np.eye(chain, k=inputs))
        self._ladder = Ladder(M, typical, longest, terms)

        # Each piece starts from the state that the earlier ones left, with its own derivatives in the chain.
        scaled = input_scale * signal.derivatives / chain_rate ** np.arange(terms)[:, None]
        pieces = len(scaled)
        generators = backend.asarray(scaled.reshape(pieces, chain))
        jumps = x0.T
        if pieces > 1:
            resting = xp.concat([backend.zeros(pieces - 1, order), generators[:-1, :]], axis=1)
            jumps = xp.concat([jumps, self._flow(resting, np.diff(signal.starts))])
        states = self._scan(jumps, signal.starts)
        self._roots = xp.concat([states, generators], axis=1)[:, None, :]

    def _flow(self, states: Array, durations: np.ndarray) -> Array:
        """Each row of `states`, extended by the chain, after its own duration."""
        extended = self._ladder.observe(None, states[:, None, :], np.arange(len(durations)), durations)
        return extended[:, : self._order, 0]

    def _coast(self, states: Array, durations: np.ndarray) -> Array:
        """Each row of `states` after its own duration without input."""
        backend = backend_of(states)
        no_input = backend.zeros(len(durations), self._chain)
        return self._flow(backend.xp.concat([states, no_input], axis=1), durations)

    def _scan(self, jumps: Array, times: np.ndarray) -> Array:
        """xᵢ = e^{A(tᵢ − tᵢ₋₁)} xᵢ₋₁ + jumpsᵢ. Merging neighbours turns the recurrence into a few large products."""
        count = len(times)
        if count == 1:
            return jumps
        states = backend_of(jumps).xp.asarray(jumps, copy=True)
        gaps = np.diff(times)
        merged = self._coast(jumps[0 : count - 1 : 2, :], gaps[0::2]) + jumps[1::2, :]
        states[1::2, :] = self._scan(merged, times[1::2])
        if count > 2:
            states[2::2, :] = self._coast(states[1 : count - 1 : 2, :], gaps[1::2]) + jumps[2::2, :]
        return states

    def at(self, times: np.ndarray, observer: Array | None) -> Array:
        piece = self._signal.piece(times)
        backend = backend_of(self._roots)
        if observer is None:
            observer = backend.eye(self._order)
        observer = backend.xp.concat([observer, backend.zeros(observer.shape[0], self._chain)], axis=1)
        return self._ladder.observe(observer, self._roots, piece, times - self._signal.starts[piece])
