"""Intervals and verdicts for one chunk of samples."""

import itertools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..backend import Array, backend_of, checks, to_host
from ..backend.fused import enclose
from ..backend.linalg import column_squares, power_of_two
from ..backend.twins import PRECISION, Bounds, interval
from ..equations.scaling import scale_rows
from .enclosure import Enclosure

PILOT = 96
_READING_COST = 10  # of a sample, in rows of the product


@dataclass(frozen=True)
class Chunk:
    """Columns of `X`: all of them, or the `picked` ones. `forced` and `limit` are numbers or one for each."""

    X: Array
    first: int  # the number of X's first column among all the samples
    forced: Any = 0.0
    limit: Any = math.inf
    picked: np.ndarray | None = None

    def pick(self, which: np.ndarray) -> "Chunk":
        forced, limit = (_take(v, which) for v in (self.forced, self.limit))
        return Chunk(self.X, self.first, forced, limit, which if self.picked is None else self.picked[which])

    def enclose(self, enclosure: Enclosure, depth: int) -> Bounds:
        picked = None if self.picked is None else backend_of(self.X).asarray(self.picked)
        return enclose(enclosure.stage(depth), self.X, self.forced, self.limit, picked)


def _take(values: Any, which: np.ndarray) -> Any:
    if isinstance(values, float):
        return values
    backend = backend_of(values)
    return backend.xp.take(values, backend.asarray(which))


def _put(target: Array, which: np.ndarray, values: Array) -> None:
    """target[which] = values for ascending `which`; the array API assigns through masks only."""
    backend = backend_of(target)
    if backend.is_numpy:
        target[which] = values
        return
    source = np.full(target.shape[0], -1)
    source[which] = np.arange(len(which))
    spread = backend.xp.take(values, backend.asarray(np.maximum(source, 0)))
    target[...] = backend.xp.where(backend.asarray(source >= 0), spread, target)


def _merge(bounds: Bounds, which: np.ndarray, better: Bounds) -> None:
    for target, values in zip(bounds, better, strict=True):
        _put(target, which, values)


def evaluate_chunk(enclosure: Enclosure, chunk: Chunk) -> Bounds:
    """Final bounds: from the first stage where that is narrow enough, else from all the rows."""
    depth = enclosure.first_depth
    bounds = chunk.enclose(enclosure, depth)
    pending = bounds.unsafe | bounds.coarse if depth < enclosure.depth else bounds.unsafe
    which = np.flatnonzero(to_host(pending))
    if not len(which):
        return bounds
    unsafe = to_host(bounds.unsafe)[which]
    if not unsafe.all():
        _merge(bounds, which[~unsafe], chunk.pick(which[~unsafe]).enclose(enclosure, enclosure.depth))
    extreme, step = which[unsafe], max(1, (1 << 21) // enclosure.width)
    for start in range(0, len(extreme), step):
        part = extreme[start : start + step]
        _merge(bounds, part, _rescaled(enclosure, chunk.pick(part)))
    return bounds


def _rescaled(enclosure: Enclosure, chunk: Chunk) -> Bounds:
    """Bounds for states whose squares overflow or vanish, from copies scaled to unit size."""
    backend = backend_of(chunk.X)
    xp, picked = backend.xp, chunk.picked
    assert picked is not None
    X = chunk.X[:, picked] if backend.is_numpy else xp.take(chunk.X, backend.asarray(picked), axis=1)
    X = xp.astype(X, xp.float64)
    tops = xp.max(xp.abs(X), axis=0)
    if not bool(xp.all(xp.isfinite(X))):
        host = to_host(X)
        column, row = np.argwhere(~np.isfinite(host.T))[0]
        raise checks.non_finite(f"sample {chunk.first + picked[column]}", host[row, column], (int(row),))
    scale = power_of_two(tops)
    again = power_of_two(xp.max(xp.abs(scale_rows(X / scale, enclosure.weights)), axis=0))
    unit = enclose(enclosure.stage(enclosure.depth), X / scale / again, 0.0, math.inf)
    with np.errstate(over="ignore", under="ignore"):
        delta, lower, upper, rounding = (v * again * scale for v in (unit.delta, unit.lower, unit.upper, unit.rounding))
        tiny = xp.astype(tops > 0, xp.float64) * 1e-322  # what scaling back may have rounded away
        largest = xp.full_like(lower, np.finfo(float).max)
        lower, upper = xp.minimum(xp.maximum(lower - tiny, xp.zeros_like(lower)), largest), upper + tiny
        total = chunk.forced + upper
    no = xp.zeros_like(unit.unsafe)
    return Bounds(delta, lower, upper, total, total <= chunk.limit, rounding, no, no)


def _decided(bounds: Bounds, chunk: Chunk) -> tuple[Array, Array]:
    """Where `evaluate_chunk` is sure to accept, and where its verdict is sure either way.

    Its upper bound is at least the true error, and at most ours plus its own width and allowance.
    """
    with np.errstate(all="ignore"):
        accept = chunk.forced + (bounds.upper * (1 + 2 * PRECISION) + 4 * bounds.rounding) <= chunk.limit
        reject = chunk.forced + bounds.lower > chunk.limit
    return accept, (accept | reject) & ~bounds.unsafe


def screen_chunk(enclosure: Enclosure, chunk: Chunk, depths: list[int]) -> Array:
    """The verdicts of `evaluate_chunk`. Each of `depths` takes the samples that the one before left open."""
    if not depths:
        return evaluate_chunk(enclosure, chunk).accepted
    accepted, decided = _decided(chunk.enclose(enclosure, depths[0]), chunk)
    which = np.flatnonzero(~to_host(decided))
    for depth in [*depths[1:], enclosure.first_depth, None]:
        if not len(which):
            break
        rest = chunk.pick(which)
        verdicts, decided = _decided(
            evaluate_chunk(enclosure, rest) if depth is None else rest.enclose(enclosure, depth), rest
        )
        _put(accepted, which, verdicts)
        which = which[~to_host(decided)]
    # So close to the tolerance a verdict hangs on the rounding of the product, which depends on
    # its shape: repeat exactly what `evaluate` does.
    return evaluate_chunk(enclosure, chunk).accepted if len(which) else accepted


def screening_depths(enclosure: Enclosure, pilot: Chunk, gather_cost: float) -> list[int]:
    """The stages with the least expected work, judged on a few samples. They never change a verdict."""
    full, top = enclosure.first_depth, enclosure.guides + enclosure.drifts
    backend = backend_of(pilot.X)
    X = backend.xp.astype(pilot.X, backend.xp.float64)
    candidates = [depth for depth in range(-top % 8, int(0.7 * full), 8) if top + depth]
    with np.errstate(all="ignore"):
        Y, squares = enclosure.stage(full).rows @ X, column_squares(scale_rows(X, enclosure.weights))
        trials = [interval(enclosure.stage(d), Y[: top + d, :], squares, pilot.forced, pilot.limit) for d in candidates]
    # One more than was seen: a stage that leaves none of the pilot open still leaves a few samples.
    left = [(np.sum(~to_host(_decided(bounds, pilot)[1])) + 1) / X.shape[1] for bounds in trials]

    def cost(plan: tuple[int, ...]) -> float:
        rows = [top + _READING_COST + depth for depth in (*(candidates[i] for i in plan), full)]
        return float(rows[0] + sum(left[i] * (more + gather_cost) for i, more in zip(plan, rows[1:], strict=True)))

    plans = (plan for length in range(3) for plan in itertools.combinations(range(len(candidates)), length))
    return [candidates[i] for i in min(plans, key=cost)]


def with_relative_limit(chunk: Chunk, output: Enclosure, rtol: float) -> Chunk:
    """`chunk` with rtol times a lower bound on each sample's own output norm added to its limit."""
    return replace(chunk, limit=chunk.limit + rtol * evaluate_chunk(output, Chunk(chunk.X, chunk.first)).lower)
