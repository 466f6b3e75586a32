"""L2 norms up to each time of a grid, by adaptive quadrature of simulated outputs."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from .. import plots
from ..backend import Array, backend_of, to_host
from ..backend.arrays import on_own_device
from ..backend.memory import require_memory
from ..errors import ConvergenceError, InputError
from ..integration.piecewise import time_grid
from ..integration.steps import steps_before
from ..models import LTISystem, ReducedModel
from ..models.reduced import require_pair
from ..models.system import solutions
from .response import Model, Scenario, outputs, parts, require_finite, scenario

_TOLERANCE = 1e-6  # of the embedded rule; the result comes from one of twice its order
_NOISE = 1e-11  # of the simulated outputs
_BATCH_ENTRIES = 1 << 22
_MAX_PANELS = 2_000_000
_GRADING = 8.0 ** -np.arange(1, 18)
_GRADED_JUMPS = 200

# times → the squared norms to integrate, and those of the outputs they are differences of: (times, series) each
Integrand = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True, eq=False)
class CumulatedError:
    """The L2 norm on [0, t] of the output error, E(t) as `total` and E_x0(t) as `free`: (len(t), samples)."""

    t: Array
    total: Array
    free: Array

    def plot(self, bounds: Mapping[str, Any] | None = None, sample: int = 0, ax: Any = None) -> Any:
        """Draw one sample's errors under the labelled `bounds`, and return the axes."""
        return plots.cumulated_error(self, bounds, sample=sample, ax=ax)


@np.errstate(over="ignore", invalid="ignore")
@on_own_device
def cumulated_error(fom: LTISystem, rom: ReducedModel, t: Any, *, x0: Any = None, u: Any = None) -> CumulatedError:
    """Simulate both models and integrate their difference up to each time of `t`; arguments as for `simulate`.

    The quadrature refines itself, so the grid only says where results are wanted.
    """
    rom = require_pair(fom, rom)
    case = _scenario(fom, t, x0, u)
    if u is not None and rom.forced is None:
        raise InputError("u is given, but the reduced model has no forced part")
    (free, forced), (reduced_free, reduced_forced) = outputs(fom, case), outputs(rom, case)
    xp = case.backend.xp

    def integrand(times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        y = free(times)
        error = y - reduced_free(times)
        if case.signal is not None:
            driven = forced(times)
            y = xp.concat([y, abs(y) + abs(driven)], axis=2)
            error = xp.concat([error, error + (driven - reduced_forced(times))], axis=2)
        return _squares(error), _squares(y)

    series = case.samples * (1 if case.signal is None else 2)
    norms = np.sqrt(_integrate(integrand, case, series, fom.outputs))
    total, from_state = (
        case.home.asarray(part) for part in (norms[:, series - case.samples :], norms[:, : case.samples])
    )
    return CumulatedError(case.home.asarray(case.t), total, from_state)


@np.errstate(over="ignore", invalid="ignore")
@on_own_device
def cumulated_output(model: Model, t: Any, *, x0: Any = None, u: Any = None) -> Array:
    """The L2 norm on [0, t] of the output, of shape (len(t), samples); arguments as for `simulate`."""
    case = _scenario(model, t, x0, u)
    model = model.to(case.backend)
    system = parts(model)[0]
    uniform = len(case.t) > 1 and np.allclose(case.t, np.linspace(0, case.t[-1], len(case.t)), rtol=1e-14, atol=0)
    if uniform and not case.dt and case.x0 is not None and case.signal is None:
        X = model.state_map @ case.x0 if isinstance(model, ReducedModel) else case.x0
        dynamics = solutions(system).dynamics
        energies = dynamics.structure.output_energies(dynamics.C, dynamics.entered(X), case.t)
        if energies is not None:
            return case.home.asarray(require_finite(energies) ** 0.5)
    free, forced = outputs(model, case)

    def integrand(times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        squares = _squares(free(times) + forced(times))
        return squares, squares

    return case.home.asarray(np.sqrt(_integrate(integrand, case, case.samples, system.outputs)))


def _scenario(model: Model, t: Any, x0: Any, u: Any) -> Scenario:
    case = scenario(model, time_grid(t), x0, u)
    what = f"norms for {len(case.t):,} times and {case.samples:,} samples"
    require_memory(64.0 * (len(case.t) + len(_GRADING)) * case.samples, what, "use fewer in one call")
    return case


def _squares(y: Array) -> np.ndarray:
    return to_host(require_finite(backend_of(y).xp.sum(y * y, axis=1)))


def _clenshaw_curtis(points: int) -> tuple[np.ndarray, np.ndarray]:
    nodes = -np.cos(np.linspace(0, np.pi, points))
    moments = [0.0 if n % 2 else 1 / (1 - n * n) for n in range(points)]
    return (nodes + 1) / 2, np.linalg.solve(chebyshev.chebvander(nodes, points - 1).T, moments)


def _first_edges(case: Scenario) -> np.ndarray:
    """The grid and the input's breaks, with panels that shrink toward time 0 and each jump, where transients hide."""
    stop = case.t[-1]
    breaks = np.zeros(1) if case.signal is None else case.signal.starts
    jumps = breaks if len(breaks) <= _GRADED_JUMPS and (case.signal is None or not case.signal.degree) else breaks[:1]
    graded = jumps[:, None] + np.diff(np.append(jumps, stop))[:, None] * _GRADING
    return np.unique(np.concatenate([case.t, breaks, graded.ravel()]))


def _sum(integrand: Integrand, t: np.ndarray, dt: float, series: int, outputs: int) -> np.ndarray:
    """The sums over k dt < t, for each time of the grid."""
    counts = np.array([steps_before(time, dt) for time in t.tolist()])
    batch = max(1, _BATCH_ENTRIES // (max(series, 1) * outputs))
    sums = np.zeros((len(t), series))
    for start in range(0, int(counts[-1]), batch):
        steps = np.arange(start, min(start + batch, counts[-1]))
        np.add.at(sums, np.searchsorted(counts, steps, side="right"), integrand(steps * dt)[0])
    return np.cumsum(sums, axis=0)


def _integrate(integrand: Integrand, case: Scenario, series: int, outputs: int) -> np.ndarray:
    """The integrals from 0 to each time of the grid, with no more than a batch of outputs in memory."""
    if case.dt:
        return _sum(integrand, case.t, case.dt, series, outputs)
    edges = _first_edges(case)
    points = 9 if len(edges) > 2000 else 17
    nodes, weights = _clenshaw_curtis(points)
    difference = weights.copy()
    difference[::2] -= _clenshaw_curtis(points // 2 + 1)[1]
    sums, peak = np.zeros((len(edges), series)), np.zeros(series)
    left, right, owner = edges[:-1], edges[1:], np.arange(1, len(edges))
    batch, done = max(1, _BATCH_ENTRIES // (points * max(series, 1) * outputs)), 0
    while len(left) and series:
        before, good = np.cumsum(sums, axis=0), np.zeros(len(left), dtype=bool)
        for start in range(0, len(left), batch):
            part = slice(start, start + batch)
            width = (right - left)[part, None]
            times = np.minimum(left[part, None] + width * nodes, np.nextafter(right[part, None], 0))
            values, sizes = (v.reshape(len(times), points, series) for v in integrand(times.ravel()))
            peak = np.maximum(peak, sizes.max(axis=(0, 1)))
            energy, noise = width * (weights @ values), width * _NOISE**2 * peak
            allowed = _TOLERANCE * (energy + 0.01 * before[owner[part] - 1]) + np.sqrt(energy * noise) + noise
            good[part] = (np.abs(width * (difference @ values)) <= allowed).all(axis=1)
            good[part] |= width[:, 0] <= 1e-13 * right[part]
            np.add.at(sums, owner[part][good[part]], energy[good[part]])
        done += len(left)
        if done > _MAX_PANELS + 4 * len(edges):
            raise ConvergenceError("the outputs oscillate too long to be integrated; shorten the time grid")
        left, right, owner = left[~good], right[~good], np.repeat(owner[~good], 2)
        middle = (left + right) / 2
        left, right = np.column_stack([left, middle]).ravel(), np.column_stack([middle, right]).ravel()
    return np.asarray(np.cumsum(sums, axis=0)[np.searchsorted(edges, case.t)])
