"""Orthonormal functions of time: if S + Sᵀ + GᵀG = 0, the columns of G e^{St} are orthonormal in L2 (Lemma 11)."""

import math
from dataclasses import dataclass

import numpy as np

from ..._cache import cached
from ...backend import HOST, Array, backend_of
from ...backend.linalg import row_norms
from ...backend.wide import blockwise, strips
from ...equations.sign import SignIteration
from ..arithmetic.extended import Extended, extended_block
from ..arithmetic.rounding import SAFETY, Ball, accurate_sum, gamma, magnitude_norm
from ..decay.dense import DenseDecay


@dataclass(frozen=True, eq=False)
class DenseBasis:
    """The balls S and G hold a pair with S + Sᵀ + GᵀG = 0 exactly."""

    S: Ball
    G: Ball
    copies = 1

    def full_S(self) -> Ball:
        return self.S

    def on_host(self) -> "DenseBasis":
        return self if backend_of(self.S.mid).is_numpy else DenseBasis(self.S.to(HOST), self.G.to(HOST))

    def channels(self, second: "DenseBasis") -> list["Channel"]:
        """The response from [w; w₂] of the joint basis with `second`, in parts whose energies add."""
        states = np.arange(self.S.mid.shape[0] + second.S.mid.shape[0])
        return [_channel(self.exact_S, self.G.mid, second.exact_S, second.G, states)]

    @cached
    def exact_S(self) -> Extended:
        return _exact(self.S.mid, self.G.mid)

    @cached
    def _gain(self) -> float:
        """With w = (iω − S)⁻¹f, ‖Gw‖² = 2 Re w*f ≤ 4κ²‖f‖²."""
        name = "the expansion of the model"
        return 2 * DenseDecay(self.S.T, SignIteration(self.S.mid.T, name), name).l2

    def gain(self, bound: Array) -> float:
        """A bound on ‖G (sI − S)⁻¹ Δ‖ in H∞, for every Δ with |Δ| ≤ `bound`. It fails if S is not seen to decay."""
        size = magnitude_norm(bound)
        return size and size * self._gain

    def known_gain(self, bound: Array) -> float:
        """As `gain` where that costs nothing, else infinite."""
        return math.inf

    def transposed(self, F: Ball) -> None:
        """There is no smaller realisation of the transposed response."""


@dataclass(frozen=True, eq=False)
class ChainBasis:
    """A chain of scalar all-pass filters (S, g), once for each of the orthonormal output `directions`.

    The pair is S ⊗ I and G = directions (g ⊗ I). `state_gains` bound the H∞ gain from each state of S to the output.
    """

    S: Ball
    g: Array
    directions: Ball
    state_gains: Array

    @property
    def copies(self) -> int:
        return max(int(self.directions.mid.shape[1]), 1)

    @cached
    def G(self) -> Ball:
        outputs, copies = self.directions.mid.shape
        each = self.directions.reshaped(outputs, 1, copies).times(self.g[None, :, None])
        return each.reshaped(outputs, self.g.shape[0] * copies)

    def full_S(self) -> Ball:
        identity = backend_of(self.g).eye(self.g.shape[0] * self.copies)
        return Ball(blockwise(self.S.mid, identity), blockwise(self.S.radii(), identity))

    @cached
    def exact_S(self) -> Extended:
        return _exact(self.S.mid, self.g[None, :])

    def channels(self, second: DenseBasis) -> list["Channel"]:
        """One small system for each direction, and one for what `second` has outside them."""
        g, (outputs, copies), order = self.g[None, :], self.directions.mid.shape, self.g.shape[0] * self.copies
        S, along = self.exact_S, self.directions.T @ second.G
        later = order + np.arange(second.S.mid.shape[0])
        found = [
            _channel(S, g, second.exact_S, along.row(d), np.append(np.arange(d, order, copies), later))
            for d in range(copies)
        ]
        if copies < outputs:
            outside = second.G - self.directions @ along
            found.append(Channel(second.exact_S, outside.mid, outside.error(), later))
        return found

    def gain(self, bound: Array) -> float:
        if not math.prod(bound.shape):
            return 0.0
        by_state = backend_of(bound).xp.reshape(bound, (self.g.shape[0], -1))
        if not (size := magnitude_norm(by_state)):
            return 0.0
        return SAFETY * size * float(self.state_gains @ row_norms(by_state / size))

    known_gain = gain

    def transposed(self, F: Ball) -> "tuple[ChainBasis, Ball] | None":
        """A basis and coefficients for (G (sI − S)⁻¹F)ᵀ, if they are smaller: one chain for each column of F."""
        backend, states, inputs = backend_of(self.g), self.g.shape[0], F.mid.shape[1]
        if inputs >= self.copies or not states:
            return None
        xp = backend.xp

        def by_input(M: Array) -> Array:
            return xp.reshape(xp.matrix_transpose(xp.reshape(M, (states, self.copies, inputs))), (-1, self.copies))

        basis = ChainBasis(self.S, self.g, Ball(backend.eye(inputs)), self.state_gains)
        return basis, Ball(by_input(F.mid), by_input(F.radii())) @ self.directions.T


Basis = DenseBasis | ChainBasis


def output_normal(lower: Array, G: Array) -> DenseBasis:
    """The basis whose S has the strictly lower triangle `lower`; the rest of S follows from S + Sᵀ + GᵀG = 0."""
    backend = backend_of(G)
    xp, share = backend.xp, _upper_share(backend.eye(G.shape[1]))
    S = lower - lower.T - (G.T @ G) * share
    radius = gamma(G.shape[0]) * (abs(G).T @ abs(G)) * share + gamma(1) * xp.triu(abs(S), k=1)
    return DenseBasis(Ball(S, radius), Ball(G))


def split_product(basis: DenseBasis, W: np.ndarray) -> tuple[Ball, Ball]:
    """A banded `near`, and `far`, with −S W = near W + far for the exact S. On the host.

    S must have nothing below its subdiagonal. Then Sᵢⱼ = −gᵢᵀgⱼ for j > i + 1, where gᵢ is a column of G.
    So beyond the band, a strip of rows needs only the sum of gⱼWⱼ over all later j.
    """
    S, G, order = basis.S, basis.G.mid, len(W)
    assert not np.tril(S.mid != 0, k=-2).any()
    near, near_radius = np.zeros((2, order, order))
    far, far_radius = np.empty((2, *W.shape))
    later, summed = Ball(np.zeros((len(G), W.shape[1]))), order  # the sum over j ≥ summed
    for strip in reversed(strips(order)):
        end = min(strip.stop + 1, order)
        near[strip, :end], near_radius[strip, :end] = -S.mid[strip, :end], S.radii()[strip, :end]
        later, summed = accurate_sum((Ball(G[:, end:summed]), Ball(W[end:summed])), start=later), end
        beyond = Ball(G[:, strip].T) @ later
        far[strip], far_radius[strip] = beyond.mid, beyond.radii()
    return Ball(near, near_radius), Ball(far, far_radius)


def empty_basis(like: Basis) -> DenseBasis:
    backend = backend_of(like.G.mid)
    return DenseBasis(Ball(backend.zeros(0, 0)), Ball(backend.zeros(like.G.mid.shape[0], 0)))


@dataclass(frozen=True, eq=False)
class Channel:
    """G e^{St} on some `states` of a basis. On [0, h] its output and last state are each within
    `output_error` √h ‖w‖ of those of a system whose output has at most the norm of its state.
    """

    S: Extended
    G: Array
    output_error: float
    states: np.ndarray


def _channel(S: Extended, G: Array, second: Extended, output: Ball, states: np.ndarray) -> Channel:
    """The pair of Lemma 16. An error in the second system's `output` passes through the first, which is lossless."""
    backend = backend_of(G)
    coupling, zeros = Extended.of(G.T) @ Extended.of(output.mid), backend.zeros(output.mid.shape[1], G.shape[1])
    joint = extended_block([[S, coupling], [Extended.of(zeros), second]])
    return Channel(joint, backend.xp.concat([G, -output.mid], axis=1), output.error(), states)


def _exact(S: Array, G: Array) -> Extended:
    """The matrix with the strictly lower triangle of S for which S + Sᵀ + GᵀG = 0."""
    backend, order = backend_of(S), S.shape[0]
    share, low, radius = _upper_share(backend.eye(order)), backend.zeros(order, order), backend.zeros(order, order)
    for strip in strips(order, backend):
        rest = slice(strip.start, order)  # nothing changes to the left of it
        gram = Extended.of(G[:, strip].T) @ Extended.of(G[:, rest])
        defect = (gram + Extended.of(S[strip, rest]) + Extended.of(S[rest, strip].T)).ball().scaled(share[strip, rest])
        low[strip, rest], radius[strip, rest] = -defect.mid, defect.radii()
    return Extended(S, Ball(low, radius))


def _upper_share(identity: Array) -> Array:
    xp = backend_of(identity).xp
    return xp.triu(xp.ones_like(identity), k=1) + 0.5 * identity
