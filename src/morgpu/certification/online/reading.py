"""From samples to the first state of a trace, with its error (Lemma 31)."""

from typing import Any, NamedTuple

import numpy as np

from ...backend import Array, Backend, backend_of, to_host
from ...backend.arrays import host_copies
from ...backend.chunks import for_each_chunk
from ...backend.linalg import scale_rows
from ...errors import InputError
from ...proof.enclosures.enclosure import Enclosure, Stage
from ...proof.enclosures.interval import SAFE_SQUARES, state_errors
from .chunk import unit_sized
from .products import products


class Reading(NamedTuple):
    """The states are `start` @ `Y`, to within `tail`; the trace misses `allowance` of their responses."""

    start: np.ndarray
    Y: np.ndarray
    tail: np.ndarray
    allowance: np.ndarray


def read(enclosure: Enclosure, stage: Stage | None, X: Any, first: int, backend: Backend) -> Reading:
    """With the rows of `stage`; or with all of them, and each sample's own energy. `first` numbers the samples."""
    energy, stage = None if stage else enclosure.energy, stage or enclosure.last_stage()
    (guides, split), lift = (stage.guides, stage.guides + stage.allowance_rows), enclosure.lift
    assert lift is not None
    depth, count = stage.rows.shape[0] - split, X.shape[1]
    start = np.hstack([lift[:, depth:] @ enclosure.coupling[depth:], lift[:, :depth]])
    found = Reading(start, np.empty((guides + depth, count)), np.empty(count), np.empty(count))

    @np.errstate(all="ignore")
    def work(part: Array, columns: slice) -> None:
        Y, squares = host_copies(*products(stage, part))
        exponents = np.full(len(squares), enclosure.exponent)
        if not ((squares >= SAFE_SQUARES[0]) & (squares <= SAFE_SQUARES[1])).all():
            part, more = unit_sized(part, stage.weights, first + np.arange(columns.start, columns.stop))
            (Y, squares), exponents = host_copies(*products(stage, part)), exponents + more
        tail, allowance = state_errors(enclosure, stage, Y, squares)
        if energy is not None:
            xp = backend_of(part).xp
            allowance += to_host(energy.values(scale_rows(xp.astype(part, xp.float64), stage.weights)))
        Y = np.vstack([Y[:guides], Y[split:]])
        found.Y[:, columns], found.tail[columns] = np.ldexp(Y, exponents), np.ldexp(tail, exponents)
        underflow = (squares > 0) * 1e-320 * (1 + np.abs(start).sum())
        found.allowance[columns] = np.ldexp(allowance, exponents) + underflow

    for_each_chunk(X, work, backend, stage.rows.shape[0], "certifying")
    if not (is_finite := np.isfinite(found.Y).all(axis=0) & np.isfinite(found.tail + found.allowance)).all():
        raise InputError(f"sample {first + np.argmin(is_finite)} is too large for double precision; rescale it")
    return found
