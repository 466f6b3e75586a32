"""The largest absolute output of a trace, at any time (Lemma 33)."""

import math
from fractions import Fraction

import numpy as np

from .ladder import Ladder
from .march import March, Pieces
from .panels import DEGREE, EVALUATION, Panel, at_nodes
from .rounding import SAFETY, gamma

_PRECISION = 1e-3  # of the peak, for what a panel may miss
_COARSE, _FINE = 2 * DEGREE, 32 * DEGREE  # intervals between nodes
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
        march, trace, which = self._march, self._march.ladder.trace, self._open
        (z, size), precision = march.state(), _PRECISION * 2.0 ** min(self._panels // _PATIENCE, 100)
        while True:
            panel, length = march.ladder.panel(level), march.ladder.rung(level).length
            share = 1.0 if left is None else float(min(left / length, Fraction(1)))
            series = panel.coefficients @ z
            errors = panel.error * size + trace.output_size * trace.growth(float(length) * share) * march.drift
            errors = march.spread(errors + gamma(z.shape[1]) * np.abs(series).sum(axis=0))
            missed = panel.factor * march.size(panel.missed.L @ z)
            series = march.mixed(series).reshape(-1, len(trace.scale), len(which))
            own = np.abs(series[0]).max(axis=0) if share == 1 else 0.0
            allowed = precision * np.maximum(self.lower[which], own - missed) + self._slack[which] / 4 + 8 * errors
            excess = float((missed / np.maximum(allowed, 1e-300)).max())
            if excess <= 1 or level == 0:
                self._measure(panel, series, SAFETY * (missed + errors), float(length), share)
                return level, excess
            level -= 1

    def _measure(self, panel: Panel, series: np.ndarray, errors: np.ndarray, length: float, share: float) -> None:
        which = self._open
        if panel.is_discrete:
            values = np.abs(series[: round(share * length)]).reshape(-1, len(which))
            steps, outputs = np.divmod(values.argmax(axis=0), series.shape[1])
            self._found(np.arange(len(which)), outputs, values.max(axis=0), steps, errors)
            self.upper[which] = np.maximum(self.upper[which], values.max(axis=0) + errors)
            return
        bounds = np.abs(series).sum(axis=0)
        errors = errors + EVALUATION * bounds.max(axis=0)
        for intervals in (_COARSE, _FINE):
            places, polynomials, factor = at_nodes(intervals, share)
            pairs = np.argwhere(bounds > self.seen[which])
            for outputs, samples in (pairs[i : i + 512].T for i in range(0, len(pairs), 512)):
                values = np.abs(series[:, outputs, samples].T @ polynomials.T)
                best = values.argmax(axis=1)
                tops = values[np.arange(len(best)), best]
                self._found(samples, outputs, tops, places[best] * length, errors[samples])
                bounds[outputs, samples] = np.minimum(bounds[outputs, samples], factor * tops)
        self.upper[which] = np.maximum(self.upper[which], bounds.max(axis=0) + errors)

    def _found(
        self, samples: np.ndarray, outputs: np.ndarray, values: np.ndarray, times: np.ndarray, errors: np.ndarray
    ) -> None:
        which = self._open[samples]
        np.maximum.at(self.seen, which, values)
        np.maximum.at(self.lower, which, values - errors)
        best = (values == self.seen[which]) & (values > 0)
        self.output[which[best]] = outputs[best]
        self.time[which[best]] = float(self._start + self._march.offset) + times[best]

    def _finished(self, left: Fraction | None, *, everything: bool) -> np.ndarray:
        """Without input ‖y‖² ≤ 2 ‖y‖₂ ‖ẏ‖₂ ≤ 2 ‖w‖ ‖Sw‖. Which samples have that below their peak?"""
        march, trace, which = self._march, self._march.ladder.trace, self._open
        size = march.size(march.w)
        later = trace.output_size * size
        if trace.dt is None:
            speed = march.size(trace.S.high @ march.w) + trace.S_error * march.spread(np.linalg.norm(march.w, axis=0))
            later = np.minimum(later, np.sqrt(2 * size * speed) * trace.scale.max())
        growth, drift = SAFETY * trace.growth(float(left or 0)), trace.output_size * march.spread(march.drift)
        finished = everything | (growth * later <= self.upper[which] + self._slack[which] / 4 + growth * drift)
        self.upper[which[finished]] = np.maximum(self.upper[which], growth * (later + drift))[finished]
        return np.asarray(finished)
