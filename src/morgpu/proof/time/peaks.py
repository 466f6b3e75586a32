"""Bounds on the largest absolute output of a trace over intervals of time (Lemma 33).

Arrays end with the axes (intervals, columns) or (intervals, samples).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...backend.linalg import column_squares
from ..arithmetic.rounding import SAFETY
from .march import Start, States
from .panels import EVALUATION, Panel, at_nodes
from .pieces import Length, Mixture
from .rows import Rows
from .trace import Trace


class Values(NamedTuple):
    """Outputs of the axes (outputs, intervals, samples), each within `errors` of the true one."""

    outputs: np.ndarray
    errors: np.ndarray


def first_values(trace: Trace, outputs: Rows, start: Start, intervals: int, mixture: Mixture) -> Values:
    """The outputs at the beginning of each interval, for all samples."""
    columns = (outputs.matrix @ start.z).reshape(len(trace.scale), intervals, -1)
    column_errors = (start.errors(outputs) + trace.output_size * start.drift).reshape(intervals, -1)
    from_mixing = mixture.rounding * np.abs(columns).max(axis=0)
    errors = SAFETY * mixture.spread(column_errors + from_mixing)
    all_samples = np.arange(errors.shape[1])
    return Values(mixture.mixed(columns, all_samples), errors)


@dataclass(frozen=True, eq=False)
class Polynomials:
    """On each interval, each output of a sample is within its `misses` and its `errors` of its mixture of `series`.

    `series` has the axes (coefficients, outputs, intervals, columns). Shorter intervals would miss less, and have
    the same errors. `rough_misses` and `rough_tops` bound the misses and the polynomials without mixing them.
    """

    mixture: Mixture
    series: np.ndarray
    missed: np.ndarray
    factor: float
    errors: np.ndarray
    rough_misses: np.ndarray
    rough_tops: np.ndarray

    def rough_bounds(self) -> np.ndarray:
        """A bound on all outputs, for each interval and sample."""
        return np.asarray(self.rough_tops + self.rough_misses + self.errors)

    def misses(self, samples: np.ndarray) -> np.ndarray:
        """Sharper than `rough_misses`, at the cost of a product for each sample."""
        mixed = self.mixture.mixed(self.missed, samples)
        sizes = np.sqrt(np.einsum("rns,rns->ns", mixed, mixed))
        return np.asarray(SAFETY * self.factor * sizes + self.mixture.rounding * self.rough_misses[:, samples])


def follow(trace: Trace, panel: Panel, start: Start, intervals: int, mixture: Mixture) -> Polynomials:
    """The polynomials of a panel whose length is that of `start`."""
    columns = start.z.shape[1] // intervals
    series = (panel.coefficients @ start.z).reshape(-1, len(trace.scale), intervals, columns)
    missed = panel.missed.rows.matrix @ start.z
    misses = panel.factor * np.sqrt(column_squares(missed))
    if panel.is_discrete:  # the series holds the outputs themselves
        tops = np.abs(series).max(axis=0)
        rounding = mixture.rounding
    else:  # no Chebyshev polynomial exceeds 1
        tops = np.abs(series).sum(axis=0)
        rounding = mixture.rounding + EVALUATION
    drift = trace.output_size * trace.growth(start.length) * start.drift
    errors = (panel.errors @ start.sizes + drift).reshape(intervals, columns) + rounding * tops.max(axis=0)
    stacked = np.concatenate([[errors], [misses.reshape(intervals, columns)], tops])  # so that one product serves all
    spread = SAFETY * mixture.spread(stacked)
    return Polynomials(
        mixture,
        series,
        missed=missed.reshape(-1, intervals, columns),
        factor=panel.factor,
        errors=spread[0],
        rough_misses=spread[1],
        rough_tops=spread[2:].max(axis=0),
    )


class Extremes(NamedTuple):
    """For each polynomial: its largest magnitude `seen` at a node, the `place` of that node, and a `bound`."""

    seen: np.ndarray
    place: np.ndarray
    bound: np.ndarray


def extremes(series: np.ndarray, share: float, intervals: int) -> Extremes:
    """On the first `share` of a panel, from its values at Chebyshev points. `series` has a polynomial a row."""
    places, polynomials, factor = at_nodes(intervals, share)
    values = np.abs(series @ polynomials.T)
    best = values.argmax(axis=1)
    seen = values[np.arange(len(best)), best]
    return Extremes(seen, places[best], factor * seen)


class Ceiling(NamedTuple):
    """A bound on all outputs for some time without input, and the part of it that the drift makes."""

    bound: np.ndarray
    drift: np.ndarray


def free_ceiling(
    trace: Trace, states: States, length: Length, intervals: int, mixture: Mixture, *, is_sharp: bool = False
) -> Ceiling:
    """No output exceeds ‖Gᵢ‖‖w‖, nor (2‖w‖‖Sw‖)^½ in continuous time. Only one interval can be `is_sharp`."""

    def norms(M: np.ndarray) -> np.ndarray:
        """A bound on the norm of each sample's mixture of the columns of M."""
        if is_sharp:
            _, upper = mixture.norms(mixture.gram(M), len(M))
            return upper[None, :]
        return mixture.spread(np.sqrt(column_squares(M)).reshape(intervals, -1))

    sizes = norms(states.w)
    later = trace.output_size * sizes
    if trace.dt is None:
        speed_errors = trace.speed_error * np.sqrt(column_squares(states.w)).reshape(intervals, -1)
        changes = trace.S.high @ states.w * trace.time_unit  # in this unit their squares stay within range
        speeds = norms(changes) / trace.time_unit + mixture.spread(speed_errors)
        later = np.minimum(later, trace.scale.max() * np.sqrt(2 * sizes) * np.sqrt(speeds))
    growth = SAFETY * trace.growth(length)
    drift = growth * trace.output_size * mixture.spread(states.drift.reshape(intervals, -1))
    return Ceiling(growth * later + drift, drift)
