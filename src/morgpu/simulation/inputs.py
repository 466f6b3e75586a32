"""Time grids and inputs. Every kind of input becomes a piecewise polynomial, which is integrated exactly."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev, chebyshev

from .. import checks
from ..backend import EPS, HOST, is_array, to_host
from ..backend.linalg import norm
from ..backend.memory import require_memory
from ..errors import ConvergenceError, InputError
from ..integration.piecewise import (
    Piecewise,
    PiecewiseConstant,
    PiecewiseLinear,
    for_samples,
    sample_count,
    slopes,
    time_grid,
)
from ..integration.signal import Signal
from ..integration.steps import steps_on_grid
from ..integration.timeline import values_at_steps

_DEGREE = 7  # of a piece: a higher one needs fewer pieces, but adds states to the integrator
_NODES = (1 - np.cos(np.linspace(0, np.pi, 12))) / 2  # more than the degree needs; the surplus terms show the misfit
_TOLERANCE = 1e-11  # of the misfit, relative to the largest value of the input
_FIRST_PIECES = 16  # at least, so that a coarse grid does not step over a feature
_MAX_PIECES = 200_000  # trades the roughness that can be followed against the wait for a refusal
_JITTER = 8 * EPS  # of a time: its rounding moves the values too, which no halving cures
_NARROW = 64 * EPS  # of a piece's end: the nodes of a narrower piece can hardly be told apart
_NARROWEST = 1e-30  # of the last time; it ends the halving toward time 0, where floats do not run out
_NOISE = 4 * EPS  # of the largest value: a smaller coefficient is rounding, which derivatives would magnify
_BYTES_PER_STEP = 32.0  # for each input: its value, and the arrays that make it


def input_norm(u: Any, t: Any, *, dt: float | None = None) -> Any:
    """The L2 norm on [0, t[-1]] of an input as `simulate` takes it, for `Certifier.evaluate`.

    With `dt` it is (Σ‖u[k]‖²)^½ over k dt ≤ t[-1]. An input for each sample gives a norm for each.

    >>> input_norm(PiecewiseConstant([100, 200], [1]), [0, 1000])
    10.0
    """
    grid = time_grid(t)
    dt = checks.sampling_time(dt)
    if u is None:
        return 0.0
    count = sample_count(u)
    if count is not None:
        return np.array([input_norm(for_samples(u, j), grid, dt=dt) for j in range(count)])
    if dt is None:
        return as_signal(u, grid, None).norm(grid[-1])
    return norm(as_steps(u, grid, None, dt).derivatives)


def as_steps(u: Any, t: np.ndarray, inputs: int | None, dt: float) -> Signal:
    """The values of `u` at 0, dt, 2 dt, … up to t[-1], each held for a step."""
    count = steps_on_grid(t[-1], dt)
    require_memory(_BYTES_PER_STEP * count * (inputs or 1), f"an input of {count:,} steps", "shorten the time grid")
    times = dt * np.arange(count)
    if callable(u):
        values = _sampled(u, times, _channels(u, inputs))
    else:
        values = values_at_steps(_as_piecewise(u, t, inputs), dt, count)
    return Signal(times, values[:, None, :])


def as_signal(u: Any, t: np.ndarray, inputs: int | None) -> Signal:
    """`u` on [0, t[-1]]. `inputs` is the number of channels that it must have, if that is known."""
    if callable(u):
        return _approximate(u, t, inputs)
    u = _as_piecewise(u, t, inputs)
    starts = u.times
    if isinstance(u, PiecewiseConstant):
        derivatives = np.stack([u.values], axis=1)
    else:
        derivatives = np.stack([u.values, slopes(u)], axis=1)
    if starts[0] > 0:
        starts = np.append(0.0, starts)
        derivatives = np.pad(derivatives, ((1, 0), (0, 0), (0, 0)))
    is_reached = starts <= t[-1]
    return Signal(starts[is_reached], derivatives[is_reached])


def _as_piecewise(u: Any, t: np.ndarray, inputs: int | None) -> Piecewise:
    """An array holds the values at the times `t`, joined by straight lines."""
    if sample_count(u) is not None:
        raise InputError("u holds an input for each sample, but this function takes one for all; pass one at a time")
    if isinstance(u, Piecewise):
        _check_channels(u.values.shape[1], inputs, "the values of u have")
        return u
    values = checks.dense("u", u, HOST)
    if values.ndim == 1:
        values = values[:, None]
    has_row_for_each_time = values.ndim == 2 and len(values) == len(t)
    if not has_row_for_each_time or inputs not in (None, values.shape[1]):
        raise InputError(
            f"u has shape {np.shape(u)}, but sampled inputs need ({len(t)}, {inputs or 'm'}): "
            "a row for each time and a column for each input"
        )
    return PiecewiseLinear(t, values)


def _check_channels(found: int, inputs: int | None, subject: str) -> None:
    if inputs not in (None, found):
        noun = "channel" if found == 1 else "channels"
        raise InputError(f"{subject} {found} {noun}, but the model has {inputs} inputs")


def _channels(u: Callable[[float], Any], inputs: int | None) -> int:
    """`inputs` if that is known, or else as many as `u` gives."""
    return inputs or int(np.size(_on_host(u(0.0))))


def _on_host(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_on_host(part) for part in value]
    if is_array(value):
        return to_host(value)
    return value


def _sampled(u: Callable[[float], Any], times: np.ndarray, inputs: int) -> np.ndarray:
    """The checked values of `u`, with the axes of `times` and one more for the inputs."""
    found = [_on_host(u(time)) for time in times.ravel().tolist()]
    for size in {np.size(value) for value in found}:
        _check_channels(size, inputs, "u(t) has")
    values = checks.real_array("u(t)", [np.ravel(value) for value in found]).astype(float)
    is_finite = np.isfinite(values).all(axis=1)
    if not is_finite.all():
        raise InputError(f"u(t) is NaN or Inf at t = {times.ravel()[np.argmin(is_finite)]:g}")
    return np.asarray(values.reshape(*times.shape, -1))


def _nodes_between(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """A row of times for each piece. The end nodes lie just inside, so that a jump at an edge is on neither side."""
    times = left[:, None] + (right - left)[:, None] * _NODES
    return np.asarray(np.clip(times, np.nextafter(left, np.inf)[:, None], np.nextafter(right, 0)[:, None]))


def _chebyshev_maps() -> tuple[np.ndarray, np.ndarray]:
    """On [0, 1]: from values at the nodes to a Chebyshev series, and from its first terms to derivatives at 0."""
    to_series = np.linalg.inv(chebyshev.chebvander(2 * _NODES - 1, len(_NODES) - 1))
    basis = [Chebyshev.basis(n, domain=[0, 1]) for n in range(_DEGREE + 1)]
    to_derivatives = np.array([[T.deriv(j)(0.0) for T in basis] for j in range(_DEGREE + 1)])
    return to_series, to_derivatives


def _approximate(u: Callable[[float], Any], t: np.ndarray, inputs: int | None) -> Signal:
    """Polynomial pieces that follow `u`: the intervals of the grid, halved until they do."""
    channels = _channels(u, inputs)
    to_series, to_derivatives = _chebyshev_maps()
    on_grid = _sampled(u, t, channels)
    size = np.abs(on_grid).max(axis=0)

    # The last time is a constant piece of its own.
    starts = [t[-1:]]
    derivatives = [np.pad(on_grid[-1:, None, :], ((0, 0), (0, _DEGREE), (0, 0)))]

    edges = np.union1d(t, np.linspace(0, t[-1], _FIRST_PIECES + 1))
    left = edges[:-1]
    right = edges[1:]
    halved = 0
    while len(left):
        width = right - left
        values = _sampled(u, _nodes_between(left, right), channels)
        size = np.maximum(size, np.abs(values).max(axis=(0, 1)))
        series = to_series @ values

        misfit = np.abs(series[:, _DEGREE + 1 :]).max(axis=1)
        jitter = _JITTER * (right / width)[:, None] * np.ptp(values, axis=1)
        fits = (misfit <= _TOLERANCE * size + jitter).all(axis=1)
        is_narrow = (width <= _NARROW * right) | (width <= _NARROWEST * t[-1])
        is_done = fits | is_narrow

        kept = np.where(np.abs(series) > _NOISE * size, series, 0.0)[:, : _DEGREE + 1]
        kept[is_narrow, 1:] = 0
        powers = np.where(is_narrow, 1.0, width)[is_done, None, None] ** np.arange(_DEGREE + 1)[:, None]
        starts.append(left[is_done])
        derivatives.append(to_derivatives @ kept[is_done] / powers)

        middle = (left + right)[~is_done] / 2
        left = np.append(left[~is_done], middle)
        right = np.append(middle, right[~is_done])
        halved += len(middle)
        if halved > _MAX_PIECES:
            raise ConvergenceError(
                f"u(t) is too rough to follow near t = {left[0]:g}; pass sampled values or a PiecewiseConstant"
            )
    all_starts = np.concatenate(starts)
    ascending = np.argsort(all_starts)
    return Signal(all_starts[ascending], np.concatenate(derivatives)[ascending])
