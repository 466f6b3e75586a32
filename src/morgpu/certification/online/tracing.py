"""The online step for known inputs and for peaks. Only the product with the samples depends on N."""

import itertools
import math
import threading
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from ...backend import HOST, Array, Backend, backend_of, is_array
from ...backend.linalg import power_of_two
from ...errors import InputError
from ...integration.piecewise import Piecewise, for_samples
from ...proof.ladder import Ladder
from ...proof.march import March, Pieces, l2_norms
from ...proof.peaks import Peaks
from ..offline.traces import Traced
from .chunk import groups
from .engine import Engine, Request
from .known import cut, end_of
from .reading import Reading, read

_BLOCK, _BLOCK_ENTRIES = 16_384, 1 << 27  # samples that march together; entries of them that are read from a file
_MOST_COLUMNS = 2000
_WORTH_ALL_ROWS = (2e-3, 1e-2)  # of an L2 norm, and of a peak
_PILOT, _GATHERED = 16, 1 << 25  # samples that are tried first; entries of those that are copied at once
_KEPT_LADDERS = 3
_MOST_STEPS, _SHORTEST, _LONGEST = 10**8, 1e-100, 1e35  # the last in units of the shortest rung
KINDS: dict[str, type] = {"accepted": bool, "output": np.int64}  # all other results are floats
Found = dict[str, np.ndarray]


class Follower:
    """Bounds on the norm of one trace's response."""

    def __init__(self, traced: Traced, horizon: float | None, is_peak: bool) -> None:
        self.traced, self._horizon, self._is_peak = traced, horizon, is_peak
        self.engine, self._trace = Engine(traced.enclosure), traced.trace
        self._ladders, self._lock = dict[float, Ladder](), threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        traced = replace(self.traced, enclosure=self.traced.enclosure.to(HOST))
        return Follower, (traced, self._horizon, self._is_peak)

    def _ladder(self, reach: float) -> Ladder:
        reach = reach and math.ldexp(1.0, 2 * math.ceil(math.log2(reach) / 2))
        with self._lock:
            if reach not in self._ladders:
                ladder = Ladder(self._trace, reach, for_peaks=self._is_peak)
                self._ladders = dict([*self._ladders.items(), (reach, ladder)][-_KEPT_LADDERS:])
            return self._ladders[reach]

    def _ladders_for(self, pieces: Pieces, rest: Fraction) -> tuple[Ladder, Ladder]:
        """For the input, and for the time after it. The first serves for both unless that is far longer."""
        reach, is_discrete = float(sum(pieces.lengths)), self._trace.dt is not None
        if self._is_peak and is_discrete and sum(itertools.compress(pieces.lengths, pieces.driven())) > _MOST_STEPS:
            raise InputError(f"a peak is sought step by step, and u acts for more than {_MOST_STEPS:,}; shorten it")
        ladder = self._ladder(reach) if not reach or _SHORTEST < reach < 1 / _SHORTEST else None
        if ladder is None or reach > _LONGEST * ladder.first:
            raise InputError(f"u lasts for {reach:.0e}, which is too far from the model's own time scales")
        is_long = rest > 4 * reach or (self._is_peak and self._horizon is None)
        return ladder, self._ladder(0.0) if is_long else ladder

    def bounds(self, X: Any, request: Request, backend: Backend) -> Found:
        """From the first stage; and from all rows, for the samples whose interval that would narrow."""
        enclosure, stage = self.engine.first_stage(backend, request)
        has_more = bool(stage.blocks is not None or enclosure.first_depth < enclosure.depth or enclosure.energy)

        def first_try(columns: slice) -> tuple[Found, np.ndarray]:
            part = request.part(columns)
            found = self._follow(read(enclosure, stage, X[:, columns], part.first, backend), part.u)
            return found, has_more & (found["avoidable"] > _WORTH_ALL_ROWS[self._is_peak] * found["delta"])

        wants_pilot = self._is_peak and has_more and X.shape[1] > 32 * _PILOT  # a tail counts for more in a peak
        if wants_pilot and first_try(slice(0, _PILOT))[1].mean() > 0.5:
            return self._follow(read(enclosure, None, X, request.first, backend), request.u)
        found, is_wide = first_try(slice(0, X.shape[1]))
        for wide in groups(np.flatnonzero(is_wide), _GATHERED // enclosure.width):
            picked, u = backend_of(X).xp.take(X, backend_of(X).asarray(wide), axis=1), request.u
            for name, values in self._follow(
                read(enclosure, None, picked, 0, backend), u and for_samples(u, wide)
            ).items():
                found[name][wide] = values
        return found

    @np.errstate(over="ignore", under="ignore", invalid="ignore")
    def _follow(self, reading: Reading, u: Piecewise | None) -> Found:
        trace = self._trace
        pieces, rest = cut(u, trace.inputs, trace.dt, self._horizon).split()
        ladder, later = self._ladders_for(pieces, rest)
        march, columns, unit = _march(ladder, reading, pieces)
        rest_or_ever = None if self._horizon is None else rest
        growth = trace.allowance_factor(float(end_of(self._horizon, trace.dt) or 0))
        tail, allowance = reading.tail / unit, reading.allowance / unit
        own = power_of_two(_largest(pieces, ladder))
        l1, l2 = (
            size * (own / unit) for size in Pieces(pieces.lengths, pieces.values / own, pieces.slopes / own).norms()
        )
        found: Found = {}
        if self._is_peak:
            tail, allowance = trace.output_size * tail, trace.steepness * trace.scale.max() * allowance
            forced = math.sqrt(trace.inputs) * trace.impulse_allowance * trace.scale.max() * l2
            slack = growth * (tail + allowance + forced)
            peaks = Peaks(march, slack)
            peaks.follow(columns, rest_or_ever, later)
            delta = np.maximum(peaks.seen, peaks.lower)
            low, high, found = peaks.lower, peaks.upper, {"output": peaks.output, "time": peaks.time * (trace.dt or 1)}
        else:
            slack = growth * (tail + allowance + trace.impulse_allowance * l1)
            low, high = l2_norms(march, columns, rest_or_ever, later)
            delta = (low + high) / 2
        tiny = (high + slack > 0) * 1e-322
        lower, upper = np.maximum((low - slack) * unit - tiny, 0.0), (high + slack) * unit + tiny
        if not np.isfinite(upper).all():
            raise InputError("the response is beyond the range of double precision; rescale the samples or the input")
        avoidable = growth * (tail + (allowance if self.traced.enclosure.energy else 0.0)) * unit
        return found | {
            "delta": np.clip(delta * unit, lower, upper),
            "lower": lower,
            "upper": upper,
            "avoidable": avoidable,
        }


def _largest(pieces: Pieces, ladder: Ladder) -> np.ndarray:
    """For each column, about the largest entry that the input gives the state z."""
    values, slopes = (np.abs(M).max(axis=(0, 1), initial=0.0) for M in pieces[1:])
    return np.asarray(ladder.sigma * (values + ladder.tau * slopes))


def _march(ladder: Ladder, reading: Reading, pieces: Pieces) -> tuple[March, Pieces, np.ndarray]:
    """The samples in units that keep their squares in range. Many are marched as mixtures of fewer columns."""
    (rows, count), (steps, inputs, own) = reading.Y.shape, pieces.values.shape
    size = np.abs(reading.start).max(axis=0, initial=0.0) @ np.abs(reading.Y) + reading.tail + reading.allowance
    unit, sizes = (
        power_of_two(size + _largest(pieces, ladder)),
        power_of_two(np.abs(reading.start).max(axis=0, initial=0.0)),
    )
    kinds = 1 + bool(pieces.slopes.any())
    more = 1 if own == 1 else kinds * steps * inputs
    if rows + more > min(count / 2, _MOST_COLUMNS):
        scaled = Pieces(pieces.lengths, pieces.values / unit, pieces.slopes / unit)
        return March(ladder, reading.start @ (reading.Y / unit)), scaled, unit
    parts = np.zeros((2, steps, inputs, rows + more))
    if own == 1:
        top = power_of_two(_largest(pieces, ladder))
        parts[..., rows:], mix = np.stack(pieces[1:]) / top, top[None, :] / unit * bool(ladder.inputs)
    else:
        tops = np.repeat([ladder.sigma, ladder.sigma * ladder.tau][:kinds], steps * inputs)
        parts[:kinds, ..., rows:] = np.diag(1 / tops).reshape(kinds, steps, inputs, more)
        mix = np.stack(pieces[1:][:kinds]).reshape(more, count) * tops[:, None] / unit
        parts[:, ~pieces.driven()] = 0.0
    start = np.pad(reading.start / sizes, ((0, 0), (0, more)))
    mix = np.vstack([reading.Y / unit * sizes[:, None], mix])
    return March(ladder, start, mix), Pieces(pieces.lengths, *parts), unit


class TraceEngine:
    """As `Engine`, for the error's trace; that of the output serves relative tolerances."""

    def __init__(self, error: Follower, output: Follower | None = None, *, is_automatic: bool = False) -> None:
        self.error, self.output, self.is_automatic = error, output, is_automatic
        self._backend: Backend | None = None

    @property
    def nbytes(self) -> int:
        return sum(part.traced.enclosure.rows.nbytes for part in (self.error, self.output) if part)

    def portable(self, with_output: bool) -> "TraceEngine":
        return TraceEngine(self.error, self.output if with_output else None)

    def to(self, backend: Backend | None) -> "TraceEngine":
        moved = TraceEngine(self.error, self.output, is_automatic=backend is None)
        moved._backend = backend
        return moved

    def _places(self, X: Any) -> tuple[Backend, Backend]:
        backend, home = replace(self.error.engine, is_automatic=self.is_automatic).places(X)
        return self._backend or backend, home

    def evaluate(self, X: Any, request: Request) -> dict[str, Array]:
        (backend, home), count = self._places(X), X.shape[1]
        results = {name: np.empty(count, KINDS.get(name, float)) for name in request.fields}
        width = _BLOCK if is_array(X) else max(1, min(_BLOCK, _BLOCK_ENTRIES // X.shape[0]))
        for columns in (slice(i, min(i + width, count)) for i in range(0, count, width)):
            block, part = X[:, columns], request.part(columns)
            found = self.error.bounds(block, part, backend)
            found["tol"] = np.asarray(0.0 if part.tol is None else part.tol)
            if part.rtol is not None:
                assert self.output is not None
                found["tol"] = found["tol"] + part.rtol * self.output.bounds(block, part, backend)["lower"]
            found["total"] = found["upper"] + part.forced
            found["accepted"] = found["total"] <= found["tol"]
            for name, target in results.items():
                target[columns] = found[name]
        return {name: home.asarray(values) for name, values in results.items()}

    def screen(self, X: Any, request: Request) -> Array:
        return self.evaluate(X, request)["accepted"]

    def output_norms(self, X: Any, u: Piecewise | None) -> np.ndarray:
        assert self.output is not None
        return self.output.bounds(X[:, :], Request(0.0, None, None, u=u), self._places(X)[0])["upper"]
