"""The frequency response of the error, as that of a small system of stored matrices (Lemma 19a)."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...backend.linalg import column_norms, largest, norm, unit_scale
from ..arithmetic.rounding import SAFETY, Ball, gamma, require_finite, scaled_up
from .basis import Basis
from .forced import JointError

_TANGENT_ROUNDINGS = 8  # cover the product ω dt, or the tangent, and the widening itself
_TANGENT_AT_NYQUIST = 1e14  # |tan x| is larger for every x within 40 roundings of π/2
_ANGLE_UNDERFLOW = 1e-300  # below it, an angle may have lost its relative accuracy


class Interval(NamedTuple):
    low: float
    high: float


@dataclass(frozen=True, eq=False)
class ErrorSystem:
    """The error's response is within `remainder` of G* (iω − S*)⁻¹F + D, for a basis (S*, G*) near the stored one.

    `state_gains` bound the gain from each state to the output. `drifts` bound what one unit of each state adds to the
    output, if it meets S* and G* in place of S and G. Gains count times 2^`gain_exponent`, and the frequencies of the
    stable form times 2^`frequency_exponent`. All arrays are on the host.
    """

    S: np.ndarray
    G: np.ndarray
    F: np.ndarray
    D: np.ndarray
    state_gains: np.ndarray
    drifts: np.ndarray
    remainder: float
    gain_exponent: int
    frequency_exponent: int
    dt: float | None
    assumption: str  # what keeps all this from being proved

    def __post_init__(self) -> None:
        parts = (self.S, self.G, self.F, self.D, self.state_gains, self.drifts)
        require_finite(self.remainder + sum(map(norm, parts)), "the forced error", "change the units of the inputs")

    def own_frequencies(self, frequency: float) -> Interval:
        """An interval that holds the place of a user's frequency. In discrete time that is at most fl(π/dt)."""
        stable = Interval(frequency, frequency) if self.dt is None else _warped(frequency, self.dt)
        return Interval(
            _scaled_down(stable.low, -self.frequency_exponent), scaled_up(stable.high, -self.frequency_exponent)
        )

    def users_frequency(self, own: float) -> float:
        """About the inverse of `own_frequencies`."""
        stable = _scaled_down(own, self.frequency_exponent)
        return stable if self.dt is None else 2 * math.atan(stable) / self.dt

    def users_gains(self, lower: float, upper: float) -> Interval:
        """Bounds on a gain of the error, from bounds on that of the small system."""
        least = max(lower / SAFETY - SAFETY * self.remainder, 0.0)
        most = SAFETY * (upper + self.remainder)
        return Interval(_scaled_down(least, self.gain_exponent), scaled_up(most, self.gain_exponent))


def error_system(error: JointError, input_unit: float, dt: float | None, assumption: str) -> ErrorSystem | None:
    """In units that bring its entries near 1. None if some state of a basis is not seen to decay."""
    comparison = error.comparison
    gains = np.array([*_state_gains(comparison.basis), *_state_gains(comparison.rest.basis)])
    if not math.isfinite(error.remainder + gains.sum()):
        return None
    S, F, G, D = error.matrices()
    if not error.order:  # one state that nothing drives or sees spares every later step that case
        S = Ball(-np.eye(1))
        F = Ball(np.zeros((1, F.mid.shape[1])))
        G = Ball(np.zeros((len(G.mid), 1)))
        gains = np.zeros(1)
    root_of_rate = unit_scale(np.sqrt(np.abs(S.mid)))  # as in `SmallSystem.of`
    timed_F = F.mid / root_of_rate
    remainder = error.remainder + D.error()
    unit = unit_scale(np.array([largest(timed_F), largest(D.mid), remainder]))
    drifts = gains @ S.radii() + column_norms(G.radii())
    return ErrorSystem(
        S=S.mid / root_of_rate**2,
        G=G.mid / root_of_rate,
        F=timed_F / unit,
        D=D.mid / unit,
        state_gains=gains * root_of_rate,
        drifts=drifts / root_of_rate,
        remainder=remainder / unit,
        gain_exponent=_exponent(unit) + _exponent(input_unit),
        frequency_exponent=2 * _exponent(root_of_rate),
        dt=dt,
        assumption=assumption,
    )


def _state_gains(basis: Basis) -> list[float]:
    """For each state, a bound on the gain from it to the output."""
    order = basis.G.mid.shape[1]
    return [basis.gain(np.eye(order, 1, -state)) for state in range(order)]


def _warped(frequency: float, dt: float) -> Interval:
    """An interval that holds |tan(frequency dt/2)|."""
    angle = frequency * dt / 2
    margin = gamma(_TANGENT_ROUNDINGS)
    least_angle = max(angle * (1 - margin) - _ANGLE_UNDERFLOW, 0.0)
    most_angle = angle * (1 + margin) + _ANGLE_UNDERFLOW
    if most_angle >= math.pi / 2:
        return Interval(_TANGENT_AT_NYQUIST, math.inf)
    return Interval(math.tan(least_angle) * (1 - margin), math.tan(most_angle) * (1 + margin))


def _scaled_down(bound: float, exponent: int) -> float:
    """At most `bound` 2^exponent, finite, and not negative."""
    with np.errstate(over="ignore", under="ignore"):
        scaled = float(np.ldexp(bound, exponent))
    return math.nextafter(scaled, 0.0)


def _exponent(power_of_two: float) -> int:
    return math.frexp(power_of_two)[1] - 1
