"""The largest absolute output of a trace, at any time (Lemma 33)."""

import math
from fractions import Fraction

import numpy as np

from .ladder import Ladder
from .march import March, Pieces
from .panels import DEGREE, EVALUATION, Panel, at_nodes
from .rounding import SAFETY, gamma

_PRECISION = 1e-3  # of the peak, for what a panel may miss
_INTERVALS = (2 * DEGREE, 6 * DEGREE, 24 * DEGREE)  # between nodes; each is for what the last left open
_PATIENCE = 10_000  # panels, after which the precision halves
_MOST_PANELS = 200_000  # of a free response; then the bound on all that follows must do


class Peaks:
    """lower ≤ the peak ≤ upper for each sample. The largest value `seen` is that of `output` at `time`.

    Panels may miss `slack`, which the interval has anyway.
    """

    def __init__(self, march: March, slack: np.ndarray) -> None:
        self._march, self._slack, count = march, slack, len(slack)
        self.lower, self.upper, self.time, self.seen = np.zeros((4, count))
        self.output = np.zeros(count, dtype=int)
        self._open, self._start, self._panels, self._first_level = np.arange(count), Fraction(0), 0, 0

    def follow(self, pieces: Pieces, rest: Fraction | None, later: Ladder) -> None:
        """Through the pieces, and then for `rest`, or for ever, on the `later` ladder."""
        march = self._march
        for length, value, slope, is_driven in zip(*pieces, pieces.driven(), strict=True):
            march.begin(value, slope)
            self._piece(length, is_free=not is_driven, is_last=False)
            self._start += length
        self._first_level *= later is march.ladder
        march.coast(later)
        self._piece(rest, is_free=True, is_last=True)

    def _piece(self, length: Fraction | None, *, is_free: bool, is_last: bool) -> None:
        march, ladder, level, done = self._march, self._march.ladder, self._first_level, 0
        while (left := None if length is None else length - march.offset) is None or left > 0:
            is_late = done >= _MOST_PANELS or (ladder.trace.dt is None and level >= ladder.highest_panel)
            if is_free and (done % 4 == 0 or is_late):
                finished = self._finished(left, everything=is_late)
                if finished.all():
                    for part in () if is_last or left is None else march.rungs(left):
                        march.step(part)
                    return
                if is_last and finished.any():
                    self._open = self._open[~finished]
                    march.keep(~finished)
            covering = ladder.highest_panel if left is None else (math.ceil(left / ladder.first) - 1).bit_length()
            level, excess = self._panel(min(level, covering, ladder.highest_panel), left)
            rung, self._first_level = ladder.rung(level), self._first_level if done else level + 1
            for part in [rung] if left is None or rung.length <= left else march.rungs(left):
                march.step(part)
            done, self._panels = done + 1, self._panels + 1
            level += 2 if excess < 1e-7 else excess < 0.02 or done % 4 == 0

    def _panel(self, level: int, left: Fraction | None) -> tuple[int, float]:
        """Measure the longest panel up to `level` that misses little. Return its level and the share that it misses."""
        march, trace = self._march, self._march.ladder.trace
        (z, size), precision = march.state(), _PRECISION * 2.0 ** min(self._panels // _PATIENCE, 100)
        while True:
            panel, length = march.ladder.panel(level), march.ladder.rung(level).length
            share = 1.0 if left is None else float(min(left / length, Fraction(1)))
            series, missed = (panel.coefficients @ z).reshape(-1, len(trace.scale), z.shape[1]), panel.missed.L @ z
            errors = panel.error * size + trace.output_size * trace.growth(float(length) * share) * march.drift
            errors += gamma(z.shape[1]) * np.abs(series).sum(axis=(0, 1))
            # The columns alone show, at little cost, that most samples stay below their peaks here.
            misses = panel.factor * np.linalg.norm(missed, axis=0)
            tops = np.abs(series).max(axis=0) if panel.is_discrete else np.abs(series).sum(axis=0)
            bounds = SAFETY * march.spread(np.vstack([tops, misses, errors]))
            tops, misses, errors = bounds[:-2].max(axis=0), bounds[-2], bounds[-1]
            near = np.flatnonzero(tops + misses + errors > self.upper[self._open])
            if not len(near):
                return level, float((misses / np.maximum(self.upper[self._open] - tops, 1e-300)).max())
            part, which, errors = march.samples(near), self._open[near], errors[near]
            floor, misses = self._slack[which] / 4 + 8 * errors + 1e-300, misses[near]
            if (misses > precision * self.lower[which] + floor).any():
                misses = panel.factor * part.sizes(missed)
            tops = 0.0 if share < 1 else np.abs(part.of(series[0])).max(axis=0) - misses
            excess = float((misses / (precision * np.maximum(self.lower[which], tops) + floor)).max())
            if excess <= 1 or level == 0:
                series = part.of(series.reshape(-1, z.shape[1])).reshape(*series.shape[:2], -1)
                self._measure(panel, which, series, SAFETY * (misses + errors), float(length), share)
                return level, excess
            level -= 1

    def _measure(
        self, panel: Panel, which: np.ndarray, series: np.ndarray, errors: np.ndarray, length: float, share: float
    ) -> None:
        if panel.is_discrete:
            values = np.abs(series[: round(share * length)]).reshape(-1, len(which))
            steps, outputs = np.divmod(values.argmax(axis=0), series.shape[1])
            self._found(which, outputs, values.max(axis=0), steps, errors)
            self.upper[which] = np.maximum(self.upper[which], values.max(axis=0) + errors)
            return
        bounds = np.abs(series).sum(axis=0)
        errors = errors + EVALUATION * bounds.max(axis=0)
        for intervals in _INTERVALS:
            places, polynomials, factor = at_nodes(intervals, share)
            pairs = np.argwhere(bounds > self.seen[which])
            for outputs, samples in (pairs[i : i + 512].T for i in range(0, len(pairs), 512)):
                values = np.abs(series[:, outputs, samples].T @ polynomials.T)
                best = values.argmax(axis=1)
                tops = values[np.arange(len(best)), best]
                self._found(which[samples], outputs, tops, places[best] * length, errors[samples])
                bounds[outputs, samples] = np.minimum(bounds[outputs, samples], factor * tops)
        self.upper[which] = np.maximum(self.upper[which], bounds.max(axis=0) + errors)

    def _found(
        self, which: np.ndarray, outputs: np.ndarray, values: np.ndarray, times: np.ndarray, errors: np.ndarray
    ) -> None:
        np.maximum.at(self.seen, which, values)
        np.maximum.at(self.lower, which, values - errors)
        best = (values == self.seen[which]) & (values > 0)
        self.output[which[best]] = outputs[best]
        self.time[which[best]] = float(self._start + self._march.offset) + times[best]

    def _finished(self, left: Fraction | None, *, everything: bool) -> np.ndarray:
        """Without input ‖y‖² ≤ 2 ‖y‖₂ ‖ẏ‖₂ ≤ 2 ‖w‖ ‖Sw‖. Which samples have that below their peak?"""
        march, trace, which = self._march, self._march.ladder.trace, self._open
        size = SAFETY * march.spread(np.linalg.norm(march.w, axis=0))
        if not (trace.output_size * size <= self.upper[which]).all():
            size = march.size(march.w)
        later = trace.output_size * size
        if trace.dt is None and not (later <= self.upper[which]).all():
            speed = march.size(trace.S.high @ march.w) + trace.S_error * march.spread(np.linalg.norm(march.w, axis=0))
            later = np.minimum(later, np.sqrt(2 * size * speed) * trace.scale.max())
        growth, drift = SAFETY * trace.growth(float(left or 0)), trace.output_size * march.spread(march.drift)
        finished = everything | (growth * later <= self.upper[which] + self._slack[which] / 4 + growth * drift)
        self.upper[which[finished]] = np.maximum(self.upper[which], growth * (later + drift))[finished]
        return np.asarray(finished)
