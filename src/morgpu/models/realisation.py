"""The realisations on which a system is balanced."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..backend import EPS, UNIT, Array, backend_of, to_host
from ..backend.linalg import norm, row_norms, solve
from ..equations.dense import DensePencil
from ..equations.expansion import Expansion
from ..equations.products import blockwise
from ..equations.sign import SignIteration


@dataclass(frozen=True)
class Balancing:
    """The singular value decomposition Zoᵀ Zc = U diag(sigma) Vt of two Gramian factors."""

    observable: Array | None  # Zoᵀ, or None for I
    reachable: Array  # Zc
    U: Array
    sigma: np.ndarray
    Vt: Array
    noise: float  # the rounding of each singular value
    rank: int  # the singular values after these are rounding or truncation


def balance(observable: Array | None, reachable: Array, accuracy: float) -> Balancing:
    backend = backend_of(reachable)
    hankel = reachable if observable is None else observable @ reachable
    U, sigma, Vt = hankel, backend.zeros(0), hankel
    if min(hankel.shape):
        U, sigma, Vt = backend.xp.linalg.svd(hankel, full_matrices=False)
    seen = 1.0 if observable is None else row_norms(observable.T)
    noise = EPS * float(backend.xp.sum(seen * row_norms(reachable)))
    sigma = to_host(sigma)
    rank = int((sigma > max(noise, accuracy * sigma.max(initial=0.0))).sum())
    return Balancing(observable, reachable, U, sigma, Vt, noise, rank)


class DenseRealisation:
    """The dense system itself."""

    is_proved, accuracy = True, 0.0

    def __init__(self, pencil: DensePencil, C: Array) -> None:
        self._pencil, self.C = pencil, C

    @property
    def sign(self) -> SignIteration:
        return self._pencil.sign

    def times(self, V: Array) -> Array:
        return self._pencil.A @ V

    def solve(self, V: Array) -> Array:
        return solve(self._pencil.A, V, "A")

    def enter(self, X: Array) -> Array:
        return X

    def leave(self, Wt: Array) -> Array:
        return Wt

    def observable(self) -> Array:
        return self._pencil.factor(self.C.T, transposed=True).rows

    def reachable(self, B: Array) -> Array:
        return self._pencil.factor(B).rows.T

    def gap(self, B: Array) -> float:
        return 0.0


class ExpandedRealisation:
    """(S, ZᵀB, G) from the observability expansion of a sparse system.

    It has the system's response for every state, so one large solve serves all inputs and training
    states. Its observability Gramian is I and its controllability Gramian a small dense one.
    """

    def __init__(self, expansion: Expansion, gain: float) -> None:
        self._full, self._gain, self.C = expansion, gain, expansion.G
        self.is_proved, self.accuracy = expansion.proved, expansion.accuracy

    @cached_property
    def sign(self) -> SignIteration:
        return SignIteration(self._full.S, "the expansion of the full model")

    def times(self, V: Array) -> Array:
        return blockwise(self._full.S, V)

    def solve(self, V: Array) -> Array:
        xp, S = backend_of(V).xp, self._full.S
        return xp.reshape(solve(S, xp.reshape(V, (S.shape[0], -1)), "S"), tuple(V.shape))

    def enter(self, X: Array) -> Array:
        """The states of this realisation for the system's states X."""
        return self._full.factor.combine(self._full.factor.rows @ X)

    def leave(self, Wt: Array) -> Array:
        """Rows that act on this realisation's states, as rows that act on the system's."""
        return self._full.factor.pull(Wt) @ self._full.factor.rows

    def reachable(self, B: Array) -> Array:
        Y = self.enter(B)
        return self.sign.factor(Y, by_row=False) if Y.shape[0] else Y[:, :0]

    def gap(self, B: Array) -> float:
        """A bound on the H∞ distance from the system, with the input matrix B.

        The residual factor sees (iω − A)⁻¹B, whose norm is at most 2κ² ‖B‖.
        """
        full = self._full
        assert full.reach is not None
        static = full.static + 2 * (B.shape[0] + full.G.shape[1]) * UNIT * norm(full.factor.rows)
        return (2 * self._gain**2 * full.factor.missing + norm(full.reach) * static) * norm(B)


Realisation = DenseRealisation | ExpandedRealisation
