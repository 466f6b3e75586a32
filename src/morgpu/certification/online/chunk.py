"""Intervals and verdicts for one chunk of samples."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ... import checks
from ...backend import Array, backend_of, to_host
from ...backend.linalg import power_of_two, scale_rows
from ...errors import InputError
from ...proof.decay.energy_norm import EnergyAllowance
from ...proof.enclosures.enclosure import Enclosure, Stage
from ...proof.enclosures.interval import Bounds, widened
from .products import Products, enclose

_WORTH_ENERGY = 1e-4  # of delta
_COPIED = 1 << 21  # entries: few enough that copies of them do not matter
_LEAST_NORMAL = 1e-290  # below this, converting a wider type may lose more than one rounding


@dataclass(frozen=True)
class Chunk:
    """Columns of `X`: all of them, or the `picked` ones. `forced` and `limit` are numbers or one for each."""

    X: Array
    first: int  # the number of X's first column among all the samples
    forced: Any = 0.0
    limit: Any = math.inf
    picked: np.ndarray | None = None
    known: Products | None = None

    def pick(self, which: np.ndarray) -> "Chunk":
        forced, limit = (_take(v, which) for v in (self.forced, self.limit))
        known = self.known and Products(self.known.Y[:, which], self.known.squares[which])
        return Chunk(self.X, self.first, forced, limit, which if self.picked is None else self.picked[which], known)

    def part(self, columns: slice) -> "Chunk":
        forced, limit = (v if isinstance(v, float) else v[columns] for v in (self.forced, self.limit))
        return Chunk(self.X[:, columns], self.first + columns.start, forced, limit)

    def gathered(self) -> Array:
        """A copy of the picked columns."""
        backend = backend_of(self.X)
        return (
            self.X[:, self.picked]
            if backend.is_numpy
            else backend.xp.take(self.X, backend.asarray(self.picked), axis=1)
        )

    def enclose(self, stage: Stage) -> tuple[Bounds, "Chunk"]:
        """The bounds from this stage, and this chunk with the products that they took."""
        picked = None if self.picked is None else backend_of(self.X).asarray(self.picked)
        bounds, known = enclose(stage, self.X, self.forced, self.limit, picked, self.known)
        return bounds, Chunk(self.X, self.first, self.forced, self.limit, self.picked, known)


def _take(values: Any, which: np.ndarray) -> Any:
    if isinstance(values, float):
        return values
    backend = backend_of(values)
    return backend.xp.take(values, backend.asarray(which))


def put(target: Array, which: np.ndarray, values: Array) -> None:
    """target[which] = values for ascending `which`; the array API assigns through masks only."""
    backend = backend_of(target)
    if backend.is_numpy:
        target[which] = values
        return
    source = np.full(target.shape[0], -1)
    source[which] = np.arange(len(which))
    placed = backend.xp.take(values, backend.asarray(np.maximum(source, 0)))
    target[...] = backend.xp.where(backend.asarray(source >= 0), placed, target)


def _merge(bounds: Bounds, which: np.ndarray, better: Bounds) -> None:
    for target, values in zip(bounds, better, strict=True):
        put(target, which, values)


def evaluate_chunk(enclosure: Enclosure, chunk: Chunk, blocked: Stage | None = None) -> Bounds:
    """The final bounds. A `blocked` stage takes the place of the first."""
    bounds, extreme = _by_stages(enclosure, chunk, blocked)
    if enclosure.energy is not None:
        wide = np.setdiff1d(np.flatnonzero(to_host(bounds.rounding > _WORTH_ENERGY * bounds.delta)), extreme)
        for part in groups(wide, _COPIED // enclosure.width):
            _merge(bounds, part, _by_energy(enclosure, enclosure.energy, chunk.pick(part)))
    return bounds


def _by_stages(enclosure: Enclosure, chunk: Chunk, blocked: Stage | None) -> tuple[Bounds, np.ndarray]:
    """From the first stage where that is narrow enough, else from all the rows; and which samples were rescaled."""
    depth = enclosure.first_depth
    bounds, chunk = chunk.enclose(blocked or enclosure.stage(depth))
    pending = bounds.unsafe | bounds.coarse if blocked or depth < enclosure.depth else bounds.unsafe
    which = np.flatnonzero(to_host(pending))
    if not len(which):
        return bounds, which
    unsafe = to_host(bounds.unsafe)[which]
    if not unsafe.all():
        _merge(bounds, which[~unsafe], chunk.pick(which[~unsafe]).enclose(enclosure.stage(enclosure.depth))[0])
    for part in groups(which[unsafe], _COPIED // enclosure.width):
        _merge(bounds, part, _rescaled(enclosure, chunk.pick(part)))
    return bounds, which[unsafe]


def groups(which: np.ndarray, most: int) -> list[np.ndarray]:
    step = max(1, most)
    return [which[start : start + step] for start in range(0, len(which), step)]


def _by_energy(enclosure: Enclosure, energy: EnergyAllowance, chunk: Chunk) -> Bounds:
    """Bounds with each sample's own energy in its allowance, instead of the most that its norm allows."""
    xp = backend_of(chunk.X).xp
    X = xp.astype(chunk.gathered(), xp.float64, copy=False)
    bounds, _ = enclose(enclosure.last_stage(), X, 0.0, math.inf)
    return widened(bounds, energy.values(scale_rows(X, enclosure.weights)), chunk.forced, chunk.limit)


def unit_sized(X: Array, weights: Array | None, numbers: np.ndarray) -> tuple[Array, np.ndarray]:
    """Copies whose squares neither overflow nor vanish, and the powers of two taken out. `numbers` name the samples."""
    xp = backend_of(X).xp
    is_nonzero, is_double, X = to_host(xp.any(X != 0, axis=0)), X.dtype == xp.float64, xp.astype(X, xp.float64)
    if not bool(xp.all(xp.isfinite(X))):
        host = to_host(X)
        column, row = np.argwhere(~np.isfinite(host.T))[0]
        raise checks.non_finite(f"sample {numbers[column]}", host[row, column], (int(row),))
    tops = xp.max(xp.abs(X), axis=0)
    if not is_double and (lost := is_nonzero & (to_host(tops) < _LEAST_NORMAL)).any():
        raise InputError(f"sample {numbers[np.argmax(lost)]} is too small for double precision; rescale it")
    scale = power_of_two(tops)
    again = power_of_two(xp.max(xp.abs(scale_rows(X / scale, weights)), axis=0))
    return X / scale / again, np.frexp(to_host(scale))[1] + np.frexp(to_host(again))[1] - 2


def _rescaled(enclosure: Enclosure, chunk: Chunk) -> Bounds:
    """Bounds for states at the ends of the range, where squares overflow or vanish, from copies of unit size."""
    backend = backend_of(chunk.X)
    assert chunk.picked is not None
    xp, (X, exponents) = backend.xp, unit_sized(chunk.gathered(), enclosure.weights, chunk.first + chunk.picked)
    unit, _ = enclose(enclosure.stage(enclosure.depth), X, 0.0, math.inf)
    is_nonzero, exponents = to_host(xp.any(X != 0, axis=0)), exponents + enclosure.exponent
    with np.errstate(over="ignore", under="ignore"):
        delta, lower, upper, rounding = (
            np.ldexp(to_host(v), exponents) for v in (unit.delta, unit.lower, unit.upper, unit.rounding)
        )
        tiny = is_nonzero * 1e-322  # what scaling back may have rounded away
        lower, upper = np.clip(lower - tiny, 0.0, np.finfo(float).max), upper + tiny
        delta, lower, upper, rounding = map(backend.asarray, (delta, lower, upper, rounding))
        total = chunk.forced + upper
    no = xp.zeros_like(unit.unsafe)
    return Bounds(delta, lower, upper, total, total <= chunk.limit, rounding, no, no)
