"""Intervals and verdicts for one chunk of samples."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ... import checks
from ...backend import Array, backend_of, to_host
from ...backend.linalg import power_of_two, scale_rows
from ...errors import InputError
from ...proof.decay.energy_norm import EnergyAllowance
from ...proof.enclosures.enclosure import Stage
from ...proof.enclosures.interval import Bounds, widened
from .products import Products, enclose
from .stages import Stages

_WORTH_ENERGY = 1e-4  # an allowance above this share of delta is worth the product that measures a sample's energy
_COPIED = 1 << 21  # entries: few enough that copies of them do not matter
_LEAST_NORMAL = 1e-290  # below this, converting a wider type may lose more than one rounding
_UNDERFLOW = 1e-322  # what scaling a bound back may round away


@dataclass(frozen=True)
class Chunk:
    """Columns of `X`: all of them, or the `picked` ones. `forced` and `limit` are numbers or one for each."""

    X: Array
    first: int  # the number of X's first column among all the samples
    forced: Any = 0.0
    limit: Any = math.inf
    picked: np.ndarray | None = None
    known: Products | None = None  # from an earlier stage, for the same columns

    def pick(self, which: np.ndarray) -> "Chunk":
        """The chunk of these among our samples. X is not copied."""
        known = None
        if self.known is not None:
            known = Products(self.known.Y[:, which], self.known.squares[which])
        return Chunk(
            X=self.X,
            first=self.first,
            forced=_take(self.forced, which),
            limit=_take(self.limit, which),
            picked=which if self.picked is None else self.picked[which],
            known=known,
        )

    def part(self, columns: slice) -> "Chunk":
        """These columns of a chunk from which none were picked."""
        return Chunk(
            X=self.X[:, columns],
            first=self.first + columns.start,
            forced=for_columns(self.forced, columns),
            limit=for_columns(self.limit, columns),
        )

    def gathered(self) -> Array:
        """A copy of the picked columns."""
        backend = backend_of(self.X)
        if backend.is_numpy:
            return self.X[:, self.picked]
        return backend.xp.take(self.X, backend.asarray(self.picked), axis=1)

    def enclose(self, stage: Stage) -> tuple[Bounds, "Chunk"]:
        """The bounds from this stage, and this chunk with the products that they took."""
        picked = None if self.picked is None else backend_of(self.X).asarray(self.picked)
        bounds, known = enclose(stage, self.X, self.forced, self.limit, picked, self.known)
        return bounds, replace(self, known=known)


def for_columns(values: Any, columns: slice) -> Any:
    """Those of `values` that belong to these samples. A number, or None, is the same for all."""
    if values is None or isinstance(values, float):
        return values
    return values[columns]


def _take(values: Any, which: np.ndarray) -> Any:
    """values[which] on any back end. A number is the same for all samples."""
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
    """Overwrite the entries of these samples with `better`."""
    for target, values in zip(bounds, better, strict=True):
        put(target, which, values)


def groups(which: np.ndarray, most: int) -> list[np.ndarray]:
    """`which` in runs of at most this many entries, but at least one."""
    step = max(1, most)
    return [which[start : start + step] for start in range(0, len(which), step)]


def evaluate_chunk(stages: Stages, chunk: Chunk, blocked: Stage | None = None) -> Bounds:
    """The final bounds. A `blocked` stage takes the place of the first."""
    enclosure = stages.enclosure
    bounds, rescaled = _by_stages(stages, chunk, blocked)
    if enclosure.energy is not None:
        is_wide = to_host(bounds.rounding > _WORTH_ENERGY * bounds.delta)
        wide = np.setdiff1d(np.flatnonzero(is_wide), rescaled)  # `_by_energy` holds only for safe squares
        for part in groups(wide, _COPIED // enclosure.width):
            _merge(bounds, part, _by_energy(stages, enclosure.energy, chunk.pick(part)))
    return bounds


def _by_stages(stages: Stages, chunk: Chunk, blocked: Stage | None) -> tuple[Bounds, np.ndarray]:
    """From the first stage where that is narrow enough, else from all the rows; and which samples were rescaled."""
    enclosure = stages.enclosure
    bounds, chunk = chunk.enclose(blocked or stages.first)
    is_pending = bounds.unsafe
    if blocked is not None or enclosure.first_depth < enclosure.depth:
        is_pending = is_pending | bounds.coarse
    pending = np.flatnonzero(to_host(is_pending))
    if not len(pending):
        return bounds, pending

    is_unsafe = to_host(bounds.unsafe)[pending]
    coarse = pending[~is_unsafe]
    unsafe = pending[is_unsafe]
    if len(coarse):
        finer, _ = chunk.pick(coarse).enclose(stages.last)
        _merge(bounds, coarse, finer)
    for part in groups(unsafe, _COPIED // enclosure.width):
        _merge(bounds, part, _rescaled(stages, chunk.pick(part)))
    return bounds, unsafe


def _by_energy(stages: Stages, energy: EnergyAllowance, chunk: Chunk) -> Bounds:
    """Bounds with each sample's own energy in its allowance, instead of the most that its norm allows."""
    xp = backend_of(chunk.X).xp
    X = xp.astype(chunk.gathered(), xp.float64, copy=False)
    bounds, _ = enclose(stages.last_without_energy, X, 0.0, math.inf)
    energies = energy.values(scale_rows(X, stages.enclosure.weights))
    return widened(bounds, energies, chunk.forced, chunk.limit)


def unit_sized(X: Array, weights: Array | None, numbers: np.ndarray) -> tuple[Array, np.ndarray]:
    """Copies whose squares neither overflow nor vanish, and the powers of two taken out. `numbers` name the samples."""
    xp = backend_of(X).xp
    is_nonzero = to_host(xp.any(X != 0, axis=0))
    was_double = X.dtype == xp.float64
    X = xp.astype(X, xp.float64)
    if not bool(xp.all(xp.isfinite(X))):
        host = to_host(X)
        column, row = np.argwhere(~np.isfinite(host.T))[0]
        raise checks.non_finite(f"sample {numbers[column]}", host[row, column], (int(row),))
    tops = xp.max(xp.abs(X), axis=0)
    if not was_double:
        is_lost = is_nonzero & (to_host(tops) < _LEAST_NORMAL)
        if is_lost.any():
            raise InputError(f"sample {numbers[np.argmax(is_lost)]} is too small for double precision; rescale it")

    # In two steps, since the product of a sample with the weights may itself be out of range.
    scale = power_of_two(tops)
    weighted_scale = power_of_two(xp.max(xp.abs(scale_rows(X / scale, weights)), axis=0))
    return X / scale / weighted_scale, _log2(scale) + _log2(weighted_scale)


def _log2(powers_of_two: Array) -> np.ndarray:
    """Their exponents, on the host."""
    return np.frexp(to_host(powers_of_two))[1] - 1


def _rescaled(stages: Stages, chunk: Chunk) -> Bounds:
    """Bounds for states at the ends of the range, where squares overflow or vanish, from copies of unit size."""
    assert chunk.picked is not None
    backend = backend_of(chunk.X)
    X, sample_exponents = unit_sized(chunk.gathered(), stages.enclosure.weights, chunk.first + chunk.picked)
    unit, _ = enclose(stages.last, X, 0.0, math.inf)
    underflow = np.where(to_host(backend.xp.any(X != 0, axis=0)), _UNDERFLOW, 0.0)
    exponents = sample_exponents + stages.enclosure.exponent

    def scaled_back(values: Array) -> np.ndarray:
        return np.ldexp(to_host(values), exponents)

    with np.errstate(over="ignore", under="ignore"):
        delta = backend.asarray(scaled_back(unit.delta))
        lower = backend.asarray(np.clip(scaled_back(unit.lower) - underflow, 0.0, np.finfo(float).max))
        upper = backend.asarray(scaled_back(unit.upper) + underflow)
        rounding = backend.asarray(scaled_back(unit.rounding))
        total = chunk.forced + upper
    nowhere = backend.xp.zeros_like(unit.unsafe)
    return Bounds(
        delta=delta,
        lower=lower,
        upper=upper,
        total=total,
        accepted=total <= chunk.limit,
        rounding=rounding,
        coarse=nowhere,
        unsafe=nowhere,
    )
