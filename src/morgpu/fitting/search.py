"""The search for a small model, in the coordinates of the observability expansion.

There a sample is its vector Zᵀx0 of expansion coefficients, which weights it by how observable it is,
and the full model is the small output-normal pair (S, G). No step of the search touches N, so it runs on the host.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..backend import EPS, Array, backend_of, to_host
from ..backend.linalg import column_squares, r_factor, solve
from ..backend.wide import blockwise, tail_norms
from ..equations.rows import left_vectors
from ..equations.sign import SignIteration
from ..equations.stability import require_stable
from ..equations.sylvester import Projector
from ..errors import MorgpuError, TooLargeError
from ..proof.expansions.expansion import Expansion

_ROUNDS = 6
_NEGLIGIBLE = 1e-3  # of the smallest tolerance: what the search may leave out of the model


@dataclass(frozen=True)
class Candidate:
    """The free part (A, C) with x̂0 = `lift` Zᵀx0, and the error it is expected to have on each sample."""

    A: Array
    C: Array
    lift: Array
    errors: np.ndarray

    @property
    def order(self) -> int:
        return int(self.A.shape[0])


class Search:
    """Balanced truncations of (S, weighted samples, G), each with the best initial state that it allows."""

    def __init__(self, full: Expansion, coefficients: Array, limits: np.ndarray, allowed_misses: int) -> None:
        self._backend, self._misses = backend_of(coefficients), allowed_misses
        self._limits = np.maximum(limits, 1e-300)
        sizes = np.sqrt(to_host(column_squares(coefficients)))
        # A sample that asks for less than rounding must not drown out the others.
        self._weights = np.where(sizes > 0, 1 / np.maximum(self._limits, 1e3 * EPS * sizes + 1e-300), 0.0)
        S, G = full.basis.S.mid, full.basis.G.mid
        samples = self._weighted(coefficients, self._weights)
        Z = _stable_sign(S).factor(samples, by_row=False)
        U = self._backend.xp.linalg.svd(Z, full_matrices=False)[0]
        # Keep the states that carry more than a negligible part of any sample's output.
        energy = to_host(column_squares(Z.T @ U)) * to_host(column_squares(G @ U))
        outside = np.maximum(tail_norms(energy), tail_norms(to_host(column_squares(samples.T @ U))))
        self._basis = U[:, : max(1, int(np.argmax(outside <= _NEGLIGIBLE)))]
        self._S, self._G = self._basis.T @ blockwise(S, self._basis), G @ self._basis
        self._Y = self._basis.T @ coefficients
        self._sign, self._project = _stable_sign(self._S), Projector(self._S, self._S.shape[0])

    def _weighted(self, Y: Array, weights: np.ndarray) -> Array:
        return r_factor((Y * self._backend.asarray(weights)).T).T

    def excess(self, candidate: Candidate | None) -> float:
        """The error over the tolerance of the worst sample that must pass."""
        if candidate is None:
            return math.inf
        return float(np.sort(candidate.errors / self._limits)[len(self._limits) - 1 - self._misses])

    def _candidate(self, U: Array, order: int) -> Candidate | None:
        """The truncation to U[:, :order], whose initial state gives the orthogonal projection of the output."""
        U = U[:, :order]
        A, C = U.T @ self._S @ U, self._G @ U
        try:
            require_stable(A, "the reduced model")
            X = self._project(self._G.T @ C, A)
            rest = SignIteration(A, "the reduced model").factor((C - self._G @ X).T, transposed=True).T
            # The Gramian of (A, C) is I in theory; solving with the computed one survives slow modes.
            lift = solve(X.T @ X + rest.T @ rest, X.T, "the reduced Gramian")
        except TooLargeError:
            raise
        except MorgpuError:
            return None
        xp, size = self._backend.xp, self._S.shape[0]
        F = xp.concat([self._backend.eye(size) - X @ lift, rest @ lift])
        return Candidate(A, C, lift @ self._basis.T, np.sqrt(to_host(column_squares(F @ self._Y))))

    def _smallest(self, U: Array, most: int, hint: int | None) -> tuple[Candidate | None, Candidate | None]:
        """The smallest passing candidate up to order `most`, and the failing one that came closest."""
        low, high, passing, failing = 0, most + 1, None, None
        order, stride = min(hint or 16, most), 2
        while high - low > 1:
            candidate = self._candidate(U, order)
            if self.excess(candidate) <= 1:
                high, passing = order, candidate
            else:
                low, failing = order, min(candidate, failing, key=self.excess)
            if passing is None:
                order = min(2 * order, most)
            elif hint and not low:  # a passing model is known, and a smaller one is likely to be near it
                order, stride = max(order - stride, 1), 2 * stride
            else:
                order = (low + high) // 2
        return passing, failing

    def run(self, max_order: int) -> Candidate | None:
        """The smallest candidate that passes or, if none does, the one that comes closest."""
        weights, best, closest = self._weights, None, None
        most, idle = min(max_order, self._S.shape[0]), 0
        for _ in range(_ROUNDS):
            U = left_vectors(self._sign.factor(self._weighted(self._Y, weights), by_row=False))
            passing, failing = self._smallest(U, most, most if best or closest else None)
            closest = min(closest, failing, key=self.excess)
            best, idle = (best, idle + 1) if passing is None else (passing, 0)
            most = best.order - 1 if best else most
            if failing is None or most == 0 or idle == 3:
                break
            # Shift weight to the samples that the next smaller order rejects, as Lawson's iteration does.
            ratios = failing.errors / self._limits / self.excess(failing)
            weights = weights * np.where(ratios > 1, 1 / np.maximum(ratios, 1), np.maximum(ratios, 0.3))
        return best or closest


def _stable_sign(S: Array) -> SignIteration:
    """S is a contraction, but states at the level of rounding may have no damping: give them a trace."""
    backend = backend_of(S)
    rates = backend.xp.sqrt(backend.xp.sum(abs(S * S.T), axis=1))  # each its own, since S may be stiff
    trace = 1e-12 * backend.xp.where(rates > 0, rates, backend.xp.max(rates))
    return SignIteration(S - trace * backend.eye(S.shape[0]), "the expansion of the full model")
