"""Inputs that are given piece by piece, for all samples alike or for each."""

import copy
from typing import Any

import numpy as np

from .. import checks
from ..backend import HOST
from ..errors import InputError


def time_grid(t: Any, name: str = "t") -> np.ndarray:
    """A checked copy of `t`: times from 0 on that increase strictly."""
    grid = checks.dense(name, t, HOST, copy=True)
    if grid.ndim != 1 or not len(grid):
        raise InputError(f"{name} has shape {grid.shape}, but must be a vector of one or more times")
    checks.check_exact_times(name, t)
    if grid.min() < 0:
        raise InputError(f"{name} holds the negative time {grid.min():g}; the initial state belongs to time 0")
    is_out_of_order = np.diff(grid) <= 0
    if is_out_of_order.any():
        i = int(np.argmax(is_out_of_order))
        raise InputError(
            f"{name} must be strictly increasing, but {grid[i]:g} at index {i} is followed by {grid[i + 1]:g}"
        )
    return np.asarray(grid)


class Piecewise:
    """`values` has a row for each time, a column for each input, and perhaps a third axis for the samples."""

    times: np.ndarray
    values: np.ndarray

    def _set(self, times: Any, values: Any, *, may_lack_last: bool) -> None:
        self.times = time_grid(times, "times")
        values = checks.dense("values", values, HOST, copy=True)
        count = len(self.times)
        lengths = (count, count - 1) if may_lack_last else (count,)
        if values.ndim not in (1, 2, 3) or len(values) not in lengths:
            rows = " or ".join(map(str, lengths))
            raise InputError(
                f"values has shape {values.shape}, but {count} times need {rows} rows, "
                "with a column for each input and perhaps a third axis for the samples"
            )
        if values.ndim == 1:
            values = values[:, None]
        missing = np.zeros((count - len(values), *values.shape[1:]))
        self.values = np.concatenate([values, missing])

    def __repr__(self) -> str:
        values = self.values.tolist() if self.values.ndim == 2 else f"<values of shape {self.values.shape}>"
        return f"{type(self).__name__}({self.times.tolist()}, {values})"


class PiecewiseConstant(Piecewise):
    """The input that is values[i] from times[i] until times[i + 1], and zero before times[0].

    With as many values as times the last one holds for ever; with one fewer the input ends at zero.
    Values of shape (steps, inputs, samples) give each sample its own input.

    >>> PiecewiseConstant([100, 200], [1])
    PiecewiseConstant([100.0, 200.0], [[1.0], [0.0]])
    """

    def __init__(self, times: Any, values: Any) -> None:
        self._set(times, values, may_lack_last=True)


class PiecewiseLinear(Piecewise):
    """The input that is values[i] at times[i], and linear in between. It is zero before, and holds its last value.

    Values of shape (times, inputs, samples) give each sample its own input.
    """

    def __init__(self, times: Any, values: Any) -> None:
        self._set(times, values, may_lack_last=False)


def checked_copy(u: Piecewise) -> Piecewise:
    """The arrays of an input can be changed after it was made, so what is certified is a copy that was checked anew."""
    kind = PiecewiseLinear if isinstance(u, PiecewiseLinear) else PiecewiseConstant
    return kind(u.times, u.values)


def slopes(u: Piecewise) -> np.ndarray:
    """The slope of `u` from each of its times on."""
    found = np.zeros_like(u.values)
    if isinstance(u, PiecewiseLinear):
        found[:-1] = (np.diff(u.values, axis=0).T / np.diff(u.times)).T
    return found


def sample_count(u: Any) -> int | None:
    """For how many samples `u` holds an input each; None if it is one for all."""
    if isinstance(u, Piecewise) and u.values.ndim == 3:
        return int(u.values.shape[2])
    return None


def for_samples(u: Piecewise, which: Any) -> Piecewise:
    """The input of the samples that the index or slice `which` picks."""
    if sample_count(u) is None:
        return u
    part = copy.copy(u)
    part.values = u.values[:, :, which]
    return part
