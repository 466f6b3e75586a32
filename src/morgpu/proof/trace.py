"""A response as a function of time, from any state and under any input (Lemma 31)."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .basis import Basis, DenseBasis
from .comparison import Comparison
from .expansion import Expansion
from .extended import Extended, extended_block
from .horizon import amplification
from .rounding import SAFETY, Ball, accurate_sum, block, gamma, spectral_norm


@dataclass(frozen=True, eq=False)
class Trace:
    """ẇ = S w + F u, y = G w + D u for a basis (S, G), in the stable form of the time base (`dt`, `rate`).

    Its response to a unit impulse is within `input_allowance` of the true one, in L2. What it misses
    of a free response is nowhere above `steepness` times the allowance. Outputs count times `scale`.
    """

    S: Extended
    G: Ball
    F: np.ndarray
    D: Ball
    input_allowance: float
    steepness: float
    scale: np.ndarray
    dt: float | None
    rate: float
    assumption: str = ""  # what keeps the inputs or the steepness from being proved

    @property
    def order(self) -> int:
        return int(self.F.shape[0])

    @property
    def inputs(self) -> int:
        return int(self.F.shape[1])

    @property
    def radius(self) -> float:
        return math.exp(self.rate * (self.dt or 0.0))

    def growth(self, length: float) -> float:
        """A bound on the growth of a state over this time, which counts steps if there is a `dt`."""
        return amplification(length * (self.rate if self.dt is None else math.log(self.radius)))

    def allowance_factor(self, length: float) -> float:
        """What undoing the damping does to a sum of allowances, with the rounding of that sum."""
        return SAFETY * self.growth(length)

    @cached_property
    def output_size(self) -> float:
        """A bound on every scaled output of a unit state."""
        rows = self.G.magnitude() * self.scale[:, None]
        return SAFETY * float(np.linalg.norm(rows, axis=1).max() if self.dt is None else self.scale.max())

    @cached_property
    def S_error(self) -> float:
        """Of the product with `S.high`, for a unit state."""
        return self.S.low.norm() + gamma(self.order) * self.S.ball().norm()

    @property
    def impulse_allowance(self) -> float:
        """`input_allowance` in the user's time."""
        return self.input_allowance * (1.0 if self.dt is None else math.sqrt(2))

    def peak_gain(self, length: float) -> float:
        """A bound on every output at every time up to `length`, from rest, for an input of L2 norm 1."""
        impulse = float(np.linalg.norm(self.F)) + math.sqrt(self.inputs) * self.input_allowance
        if self.dt is not None:
            impulse = math.sqrt(2) * impulse + self.D.norm()
        elif self.D.magnitude().any():
            return math.inf
        return self.allowance_factor(length) * impulse * float(self.scale.max())


def joint_pair(basis: Basis, second: DenseBasis) -> tuple[Extended, Ball]:
    """The basis of Lemma 16, with S in extended precision."""
    own, identity = basis.exact_S, np.eye(basis.copies)
    S = Extended(np.kron(own.high, identity), Ball(np.kron(own.low.mid, identity), np.kron(own.low.radii(), identity)))
    coupling = Extended.of(basis.G.T) @ Extended.of(second.G)
    joint = extended_block([[S, coupling], [Extended.of(np.zeros(coupling.high.T.shape)), second.exact_S]])
    return joint, block([[basis.G, -second.G]])


def full_inputs(full: Expansion, B: Ball) -> tuple[Ball, float]:
    """W B, and the allowance at B v for a unit v."""
    allowance = full.allowance.largest_on(B)
    if full.energy is not None:
        allowance += Ball(full.energy.rows(B.mid)).norm() + full.energy.worst * B.error()
    return full.coefficients(B), allowance


def less_reduced(F: Ball, allowance: float, reduced: Comparison, B: Ball) -> tuple[Ball, float]:
    """[F − X B̂; W₂ B̂], and the allowance with that of the reduced model."""
    B = B.scaled(reduced.weights[:, None])
    joint = block([[accurate_sum((-reduced.X, B), start=F)], [Ball(reduced.rest.factor.rows) @ B]])
    return joint, allowance + reduced.allowance().largest_on(B)


def steepness(G: Ball, full: Expansion, speed: float, least: float, reduced_speed: float) -> float:
    """For an enclosure whose allowance is at least `least` ‖x0‖. The speeds bound ‖A‖ and ‖Â‖."""
    worst = full.allowance.worst() + (full.energy.worst if full.energy else 0.0)
    direct = min(math.sqrt(2 * speed * worst / least), full.decay.peak_ratio) if worst else 0.0
    return SAFETY * (3 * (spectral_norm(G.mid) + G.error()) + direct + math.sqrt(2 * reduced_speed))
