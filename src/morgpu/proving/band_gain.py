"""The search for the largest gain of an error system on a band: split it until no part can hide a higher one."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from .._cache import cached
from ..backend.memory import require_memory
from ..equations.resolvent import Decoupled, split_off_modes, taylor_states, triangular
from ..errors import SingularError
from ..proof.expansions.bands import BandGains, Bands, Coordinates, check_coordinates, far_gains, near_gains
from ..proof.expansions.error_system import ErrorSystem, Interval

# Any values of these are sound.
_CLOSE = 1.003  # a part is done when its bound is within this factor of the highest gain that was seen,
_REMAINDER_SHARE = 0.1  # plus this share of the remainder,
_ROUNDINGS = 4  # plus this many times its own rounding,
_NEGLIGIBLE = 1e-100  # plus this, which is far above what is allowed for underflow
_TERMS = 10  # of a Taylor series: more allow wider parts, and cost more for each
_POINT_TERMS = 2  # the same for a single frequency
_FAR = 1e100  # a part that reaches beyond this is bounded as if it had no end
_WIDE_RATIO = 4  # a part whose ends are further apart is split on a logarithmic scale
_LEAP = 16  # the factor by which a split moves away from infinity, or towards zero
_MOST_PARTS = 200_000  # that are bounded in one search; the rest keep the bounds that they have
_BATCH_ENTRIES = 200_000  # of one Taylor coefficient for several parts, so that they stay in the processor's cache
_LEAST_BATCH = 8  # parts; with fewer, Python's own work dominates
_BYTES_PER_ENTRY = 160  # of S: ten complex matrices of its size
_SPOILED = 1.02  # an interval wider than this factor, without the remainder, is worth a search in the Schur form


class BandGain(NamedTuple):
    """The largest gain of the small system lies between the two bounds. `lower` holds at the user's `frequency`."""

    lower: float
    upper: float
    frequency: float


class GainSearch:
    """Keeps the coordinates of one system, which cost more than a search in them."""

    def __init__(self, system: ErrorSystem) -> None:
        self.system = system

    @np.errstate(all="ignore")
    def largest(self, low: float, high: float) -> BandGain:
        """Between two frequencies of the user's. In discrete time neither is above π/dt."""
        found = self._search(self._fast, low, high)
        is_spoiled = found.upper > _SPOILED * found.lower + self.system.remainder + _NEGLIGIBLE
        if not is_spoiled or len(self._fast.coupling) == len(self._fast.poles):
            return found
        second = self._search(self._careful, low, high)
        highest = max(found, second, key=lambda gain: gain.lower)
        return highest._replace(upper=min(found.upper, second.upper))

    @cached
    def _schur(self) -> Decoupled:
        order = len(self.system.S)
        what = f"the frequency response of an error system of {order:,} states"
        require_memory(_BYTES_PER_ENTRY * order**2, what, "keep fewer outputs, or use the certifier's alpha")
        return triangular(self.system.S, self.system.F)

    @cached
    def _careful(self) -> Coordinates:
        return check_coordinates(self.system, *self._schur)

    @cached
    def _fast(self) -> Coordinates:
        with suppress(SingularError):
            return check_coordinates(self.system, *split_off_modes(self._schur))
        return self._careful

    def _search(self, coordinates: Coordinates, low: float, high: float) -> BandGain:
        system = self.system
        first = system.own_frequencies(low)
        last = system.own_frequencies(high)
        upper, place = self._branch_and_bound(coordinates, Interval(min(first.low, last.low), last.high))
        candidates = [low, high, min(max(system.users_frequency(place), low), high)]
        points = Bands(*np.array([system.own_frequencies(frequency) for frequency in candidates]).T)
        lowers = self._gains(coordinates, points, _POINT_TERMS).lower
        best = int(lowers.argmax())
        return BandGain(max(float(lowers[best]), 0.0), upper, candidates[best])

    def _branch_and_bound(self, coordinates: Coordinates, band: Interval) -> tuple[float, float]:
        """A bound on the gain in this band of the system's own frequencies, and about where it is highest."""
        parts = Bands(np.array([band.low]), np.array([band.high]))
        upper = 0.0
        highest = 0.0
        place = band.low
        bounded = 0
        while len(parts.lows):
            gains = self._gains(coordinates, parts, _TERMS)
            bounded += len(parts.lows)
            best = gains.reached.argmax()
            if gains.reached[best] > highest:
                highest = gains.reached[best]
                place = parts.centres[best]
            slack = _REMAINDER_SHARE * self.system.remainder + _ROUNDINGS * gains.rounding + _NEGLIGIBLE
            enough = _CLOSE * highest + slack
            cuts = _cuts(parts)
            can_split = (parts.lows < cuts) & (cuts < np.minimum(parts.highs, _FAR)) & (bounded < _MOST_PARTS)
            is_open = can_split & (gains.upper > enough)
            upper = max(upper, gains.upper[~is_open].max(initial=0.0))
            lows, highs = parts.part(is_open)
            parts = Bands(np.append(lows, cuts[is_open]), np.append(cuts[is_open], highs))
        return float(upper), float(place)

    def _gains(self, coordinates: Coordinates, parts: Bands, terms: int) -> BandGains:
        """The checked bounds for each part."""
        found = np.array(far_gains(self.system, parts))
        near = np.flatnonzero(parts.highs <= _FAR)
        entries = max(coordinates.B.size, coordinates.D.size)
        size = max(_BATCH_ENTRIES // entries, _LEAST_BATCH)
        for start in range(0, len(near), size):
            chosen = near[start : start + size]
            batch = parts.part(chosen)
            states = taylor_states(
                coordinates.poles, coordinates.coupling, coordinates.B, batch.centres, batch.radii, terms
            )
            gains = near_gains(coordinates, batch, states)
            found[:, chosen] = np.where(np.isfinite(gains.upper), gains, found[:, chosen])
        return BandGains(*found)


def _cuts(parts: Bands) -> np.ndarray:
    """Where to split each part. The fastest poles lie near 1."""
    lows, highs = parts
    cuts = np.where(highs > _WIDE_RATIO * lows, np.sqrt(lows) * np.sqrt(highs), parts.centres)
    cuts = np.where(lows == 0, highs / _LEAP, cuts)
    return np.where(highs > _FAR, np.maximum(_LEAP * lows, 1.0), cuts)
