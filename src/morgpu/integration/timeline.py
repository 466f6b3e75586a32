"""An input cut into pieces of exact lengths. Certificates and discrete simulations both read it this way."""

import math
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from .piecewise import Piecewise, PiecewiseLinear
from .steps import knot_position

_BEFORE = -1  # the knot of the piece before the input starts


class _Piece(NamedTuple):
    length: Fraction
    knot: int
    start: float = 0.0
    share: float = 0.0


@dataclass(frozen=True, eq=False)
class Timeline:
    """Pieces from time 0 on, in steps for a discrete model. A piece of length 0 is the instant of the horizon.

    Piece i follows the time `knots[i]` of the input. Of the way to the next time, it begins after the
    share `starts[i]` and covers `shares[i]`. Both are 0 where the input is constant.
    """

    lengths: list[Fraction]
    knots: np.ndarray
    starts: np.ndarray
    shares: np.ndarray

    def knots_used(self) -> int:
        """How many of the input's values the pieces depend on."""
        last = self.knots + (self.shares > 0)
        return int(last.max(initial=_BEFORE)) + 1

    def values_and_rises(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The input at the start of each piece, and what it gains over the piece. `values` has a row for each time."""
        zeros = np.zeros((1, *values.shape[1:]))
        padded = np.concatenate([values, zeros])  # the row of _BEFORE
        own = padded[self.knots]
        following = padded[self.knots + (self.shares > 0)]
        differences = (following - own).T
        return own + (differences * self.starts).T, (differences * self.shares).T


def timeline(u: Piecewise | None, dt: float | None, end: Fraction | None) -> Timeline:
    """The pieces up to `end`, which counts steps if there is a `dt`. With no end, up to the last time of `u`."""
    times = [] if u is None else u.times.tolist()
    is_linear = isinstance(u, PiecewiseLinear)
    if dt is None:
        positions = [Fraction(time) for time in times]
        edges = positions
    else:
        positions = _positions(times, dt, end)
        edges = [Fraction(math.ceil(position)) for position in positions]
    if end is None:
        end = max(edges, default=Fraction(0))
    stops = [min(edge, end) for edge in (*edges, end)]

    pieces = [_Piece(stops[0], _BEFORE)] if stops[0] else []
    for knot, position in enumerate(positions):
        length = stops[knot + 1] - stops[knot]
        if length and is_linear and knot + 1 < len(positions):
            gap = positions[knot + 1] - position
            start = (edges[knot] - position) / gap
            share = length / (gap if dt is None else max(gap, Fraction(1)))  # over a single step, any rise will do
            pieces.append(_Piece(length, knot, float(start), max(float(share), math.ulp(0.0))))
        elif length or (dt is None and position == end):
            pieces.append(_Piece(length, knot))
    return Timeline(
        [piece.length for piece in pieces],
        np.array([piece.knot for piece in pieces], dtype=int),
        np.array([piece.start for piece in pieces]),
        np.array([piece.share for piece in pieces]),
    )


def _positions(times: list[float], dt: float, end: Fraction | None) -> list[Fraction]:
    """In steps. A time far beyond the end need not be placed on one."""
    far = math.inf if end is None else 2 * (end + 1) * Fraction(dt)
    return [knot_position(time, dt) if time < far else Fraction(time) / Fraction(dt) for time in times]


def values_at_steps(u: Piecewise, dt: float, count: int) -> np.ndarray:
    """The input at the first `count` steps, a row for each."""
    line = timeline(u, dt, Fraction(count))
    values, rises = line.values_and_rises(u.values)
    lengths = np.array(line.lengths, dtype=int)
    piece = np.repeat(np.arange(len(lengths)), lengths)
    first_steps = np.cumsum(lengths) - lengths
    progress = (np.arange(count) - first_steps[piece]) / lengths[piece]
    return np.asarray(values[piece] + rises[piece] * progress[:, None])
