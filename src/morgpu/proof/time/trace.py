"""A response as a function of time, from any state and under any input (Lemma 31)."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..._cache import cached
from ...backend.linalg import column_norms, norm, row_norms
from ..arithmetic.extended import Extended, extended_block
from ..arithmetic.rounding import SAFETY, Ball, accurate_sum, block, gamma, require_finite, scaled_up, spectral_norm
from ..expansions.basis import Basis, DenseBasis
from ..expansions.comparison import Comparison
from ..expansions.expansion import Expansion
from .pieces import Length

# Beside a state or an input of unit size, all that underflow can lose: squares vanish below 1e-154.
UNDERFLOW = 1e-140
_EXP_ROUNDINGS = 8  # of exp itself, and of the product with its result
_EXPONENT_ROUNDINGS = 4  # of the argument x of exp, where each changes the result as much as x roundings would


@dataclass(frozen=True, eq=False)
class Trace:
    """ẇ = S w + F ū, y = G w + D ū for a basis (S, G), in the stable form of the time base (`dt`, `rate`).

    ūⱼ is the user's input j times 2^`input_exponents[j]`. The response to a unit impulse in it is within
    `input_allowances[j]` of the true one, in L2. What the trace misses of a free response is nowhere above
    `steepness` times the allowance. Outputs count times `scale` 2^`output_exponent`.
    """

    S: Extended
    G: Ball
    F: np.ndarray
    D: Ball
    input_allowances: np.ndarray
    input_exponents: np.ndarray
    steepness: float
    scale: np.ndarray
    output_exponent: int
    dt: float | None
    rate: float
    assumption: str = ""  # what keeps the inputs or the steepness from being proved

    def __post_init__(self) -> None:
        parts = (self.S.high, self.G.magnitude(), self.F, self.D.magnitude(), self.input_allowances)
        require_finite(self.steepness + sum(map(norm, parts)))

    @property
    def order(self) -> int:
        return int(self.F.shape[0])

    @property
    def inputs(self) -> int:
        return int(self.F.shape[1])

    @property
    def radius(self) -> float:
        """The factor by which one step undoes the damping; 1 in continuous time."""
        return math.exp(self.rate * (self.dt or 0.0))

    @property
    def growth_rate(self) -> float:
        """Of a state, in each unit of length. Lengths count steps if there is a `dt`."""
        return self.rate if self.dt is None else math.log(self.radius)

    def growth(self, length: Length) -> float:
        """A bound on the growth of a state over this length. It is tight, so many of them may be multiplied."""
        if not self.rate:
            return 1.0
        exponent = float(length) * self.growth_rate
        roundings = _EXP_ROUNDINGS + _EXPONENT_ROUNDINGS * exponent
        return math.exp(exponent) * (1 + gamma(roundings))

    @cached
    def time_unit(self) -> float:
        """A power of two near the fastest time scale; one step in discrete time."""
        if self.dt is not None:
            return 1.0
        _, exponent = math.frexp(self.S.ball().norm())
        return math.ldexp(1.0, -exponent)

    @cached
    def output_size(self) -> float:
        """A bound on every scaled output of a unit state. In discrete time its outputs' squares add up to 1."""
        if self.dt is not None:
            return SAFETY * float(self.scale.max())
        return SAFETY * float((row_norms(self.G.magnitude()) * self.scale).max())

    @cached
    def speed_error(self) -> float:
        """Of the product with `S.high`, for a unit state."""
        return self.S.low.norm() + gamma(self.order) * self.S.ball().norm()

    @property
    def impulse_allowances(self) -> np.ndarray:
        """`input_allowances` in the user's time."""
        return self.input_allowances * (1.0 if self.dt is None else math.sqrt(2))

    @property
    def has_feedthrough(self) -> bool:
        """Whether an input of small L2 norm may cause any peak."""
        return self.dt is None and bool(self.D.magnitude().any())

    def gain_from_columns(self, bounds: np.ndarray) -> float:
        """A bound on the norm of a map of the user's inputs, from `bounds` on its effect on each ūⱼ."""
        if not bounds.any():
            return 0.0
        exponents = self.input_exponents + np.frexp(bounds)[1]
        top = int(exponents[bounds != 0].max())  # taken out of the norm, so that it stays within range
        size = SAFETY * norm(np.ldexp(bounds, self.input_exponents - top))
        return scaled_up(size, top + self.output_exponent)

    def peak_gain(self, length: Length) -> float:
        """Without feedthrough: a bound on every output up to `length`, from rest, for an input of L2 norm 1."""
        impulses = column_norms(self.F) + self.input_allowances
        if self.dt is not None:
            impulses = math.sqrt(2) * impulses + column_norms(self.D.magnitude())
        return self.gain_from_columns(self.growth(length) * self.scale.max() * impulses)


def in_own_units(trace: Trace) -> Trace:
    """The same trace, in units where each input acts about as strongly as a unit state, and `scale` is near 1."""
    on_state = (column_norms(trace.F) + trace.input_allowances) * trace.time_unit
    on_output = column_norms(trace.D.magnitude())
    if trace.dt is None:
        on_output = on_output * math.sqrt(trace.time_unit)  # the norm of G is about the root of that of S
    exponents = np.frexp(np.maximum(on_state, on_output))[1]
    lost_of_F = np.where(on_state > 0, UNDERFLOW, 0.0) / trace.time_unit  # of an F that is tiny beside D
    lost_of_D = np.where(trace.D.magnitude() != 0, UNDERFLOW, 0.0)  # and the other way round
    D = Ball(np.ldexp(trace.D.mid, -exponents), np.ldexp(trace.D.radii(), -exponents) + lost_of_D)
    output_exponent = math.frexp(trace.scale.max())[1] - 1
    return replace(
        trace,
        F=np.ldexp(trace.F, -exponents),
        D=D,
        input_allowances=np.ldexp(trace.input_allowances, -exponents) + lost_of_F,
        input_exponents=trace.input_exponents + exponents,
        scale=np.ldexp(trace.scale, -output_exponent),
        output_exponent=trace.output_exponent + output_exponent,
    )


def joint_pair(basis: Basis, second: DenseBasis) -> tuple[Extended, Ball]:
    """The basis of Lemma 16, with S in extended precision."""
    own = basis.exact_S
    identity = np.eye(basis.copies)
    low = Ball(np.kron(own.low.mid, identity), np.kron(own.low.radii(), identity))
    S = Extended(np.kron(own.high, identity), low)
    coupling = Extended.of(basis.G.T) @ Extended.of(second.G)
    zeros = Extended.of(np.zeros(coupling.high.T.shape))
    joint = extended_block([[S, coupling], [zeros, second.exact_S]])
    return joint, block([[basis.G, -second.G]])


def less_reduced(F: Ball, allowances: np.ndarray, reduced: Comparison, B: Ball) -> tuple[Ball, np.ndarray]:
    """[F − X B̂; W₂ B̂], and the allowances with those of the reduced model."""
    inputs = B.scaled(reduced.weights[:, None])
    first = accurate_sum((-reduced.X, inputs), start=F)
    second = Ball(reduced.rest.factor.rows) @ inputs
    return block([[first], [second]]), allowances + reduced.allowance().on_columns(inputs)


def steepness(G: Ball, full: Expansion, speed: float, least: float, reduced_speed: float) -> float:
    """By what factor the peak of what a trace misses can exceed the allowance, which bounds its L2 norm.

    The enclosure's allowance must be at least `least` ‖x0‖. The speeds bound ‖A‖ and ‖Â‖. The roots come from
    f(t)² ≤ 2 ‖f‖ ‖ḟ‖, which holds for a function that decays, with both norms in L2.
    """
    through_basis = 3 * (spectral_norm(G.mid) + G.error())  # an output of the basis is at most ‖G‖ times its state
    worst = full.worst()
    of_full = 0.0
    if worst:
        of_full = min(math.sqrt(2 * speed * worst / least), full.decay.peak_ratio)
    of_reduced = math.sqrt(2 * reduced_speed)
    return SAFETY * (through_basis + of_full + of_reduced)
