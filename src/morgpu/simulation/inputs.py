"""Time grids and inputs. Every kind of input becomes a piecewise polynomial, which is integrated exactly."""

from collections.abc import Callable
from functools import partial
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

_DEGREE = 7
_NODES = (1 - np.cos(np.linspace(0, np.pi, 12))) / 2
_TOLERANCE = 1e-11
_MAX_PIECES = 200_000


def input_norm(u: Any, t: Any, *, dt: float | None = None) -> Any:
    """The L2 norm on [0, t[-1]] of an input as `simulate` takes it, for `Certifier.evaluate`.

    With `dt` it is (Σ‖u[k]‖²)^½ over k dt ≤ t[-1]. An input for each sample gives a norm for each.

    >>> input_norm(PiecewiseConstant([100, 200], [1]), [0, 1000])
    10.0
    """
    grid, dt = time_grid(t), checks.sampling_time(dt)
    if u is None:
        return 0.0
    if (count := sample_count(u)) is not None:
        return np.array([input_norm(for_samples(u, j), grid, dt=dt) for j in range(count)])
    if dt is None:
        return as_signal(u, grid, None).norm(grid[-1])
    return norm(as_steps(u, grid, None, dt).derivatives)


def as_steps(u: Any, t: np.ndarray, inputs: int | None, dt: float) -> Signal:
    """The values of `u` at 0, dt, 2 dt, … up to t[-1], each held for a step."""
    count = steps_on_grid(t[-1], dt)
    require_memory(32.0 * count * (inputs or 1), f"an input of {count:,} steps", "shorten the time grid")
    times = dt * np.arange(count)
    if callable(u):
        values = _sampled(u, times, inputs or np.size(_on_host(u(0.0))))
    else:
        values = values_at_steps(_as_piecewise(u, t, inputs), dt, count)
    return Signal(times, values[:, None, :])


def as_signal(u: Any, t: np.ndarray, inputs: int | None) -> Signal:
    """`u` on [0, t[-1]]. `inputs` is the number of channels that it must have, if that is known."""
    if callable(u):
        return _approximate(u, t, inputs)
    u = _as_piecewise(u, t, inputs)
    starts = u.times
    derivatives = np.stack([u.values] if isinstance(u, PiecewiseConstant) else [u.values, slopes(u)], axis=1)
    if starts[0] > 0:
        starts = np.append(0.0, starts)
        derivatives = np.pad(derivatives, ((1, 0), (0, 0), (0, 0)))
    return Signal(starts[starts <= t[-1]], derivatives[starts <= t[-1]])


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
    if values.ndim != 2 or len(values) != len(t) or inputs not in (None, values.shape[1]):
        raise InputError(
            f"u has shape {np.shape(u)}, but sampled inputs need ({len(t)}, {inputs or 'm'}): "
            "a row for each time and a column for each input"
        )
    return PiecewiseLinear(t, values)


def _check_channels(found: int, inputs: int | None, subject: str) -> None:
    if inputs not in (None, found):
        raise InputError(f"{subject} {found} channel{'s' * (found != 1)}, but the model has {inputs} inputs")


def _on_host(value: Any) -> Any:
    return (
        [_on_host(part) for part in value]
        if isinstance(value, list | tuple)
        else to_host(value)
        if is_array(value)
        else value
    )


def _sampled(u: Callable[[float], Any], times: np.ndarray, inputs: int) -> np.ndarray:
    found = [_on_host(u(time)) for time in times.ravel().tolist()]
    for size in {np.size(value) for value in found}:
        _check_channels(size, inputs, "u(t) has")
    values = checks.real_array("u(t)", [np.ravel(value) for value in found]).astype(float)
    if not np.isfinite(values).all():
        raise InputError(f"u(t) is NaN or Inf at t = {times.ravel()[np.argmin(np.isfinite(values).all(axis=1))]:g}")
    return np.asarray(values.reshape(*times.shape, -1))


def _approximate(u: Callable[[float], Any], t: np.ndarray, inputs: int | None) -> Signal:
    """Polynomial pieces that follow `u`: the intervals of the grid, halved until they do."""
    sample = partial(_sampled, u, inputs=inputs or np.size(_on_host(u(0.0))))
    to_series = np.linalg.inv(chebyshev.chebvander(2 * _NODES - 1, len(_NODES) - 1))
    basis = [Chebyshev.basis(n, domain=[0, 1]) for n in range(_DEGREE + 1)]
    to_derivatives = np.array([[T.deriv(j)(0.0) for T in basis] for j in range(_DEGREE + 1)])
    on_grid = sample(t)
    starts, derivatives = [t[-1:]], [np.pad(on_grid[-1:, None, :], ((0, 0), (0, _DEGREE), (0, 0)))]
    edges = np.union1d(t, np.linspace(0, t[-1], 17))
    left, right, size, count = edges[:-1], edges[1:], np.abs(on_grid).max(axis=0), 0
    while len(left):
        width = right - left
        # The end nodes lie just inside, so that a jump at an edge belongs to neither side.
        times = np.clip(
            left[:, None] + width[:, None] * _NODES,
            np.nextafter(left, np.inf)[:, None],
            np.nextafter(right, 0)[:, None],
        )
        values = sample(times)
        size = np.maximum(size, np.abs(values).max(axis=(0, 1)))
        series = to_series @ values
        jitter = 8 * EPS * (right / width)[:, None] * np.ptp(values, axis=1)  # from the rounding of t itself
        narrow = (width <= 64 * EPS * right) | (width <= 1e-30 * t[-1])
        good = narrow | (np.abs(series[:, _DEGREE + 1 :]).max(axis=1) <= _TOLERANCE * size + jitter).all(axis=1)
        series = np.where(np.abs(series) > 4 * EPS * size, series, 0.0)[:, : _DEGREE + 1]
        series[narrow, 1:] = 0
        powers = np.where(narrow, 1.0, width)[good, None, None] ** np.arange(_DEGREE + 1)[:, None]
        starts.append(left[good])
        derivatives.append(to_derivatives @ series[good] / powers)
        middle = (left + right)[~good] / 2
        left, right, count = (np.append(left[~good], middle), np.append(middle, right[~good]), count + len(middle))
        if count > _MAX_PIECES:
            raise ConvergenceError(
                f"u(t) is too rough to follow near t = {left[0]:g}; pass sampled values or a PiecewiseConstant"
            )
    order = np.argsort(np.concatenate(starts))
    return Signal(np.concatenate(starts)[order], np.concatenate(derivatives)[order])
