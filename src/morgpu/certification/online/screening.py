"""Verdicts from as few rows as each sample needs."""

import itertools

import numpy as np

from ...backend import Array, backend_of, to_host
from ...backend.linalg import column_squares
from ...equations.scaling import scale_rows
from ...proof.enclosure import Enclosure
from .chunk import Chunk, evaluate_chunk, put
from .interval import PRECISION, Bounds, interval

PILOT = 96


def _decided(bounds: Bounds, chunk: Chunk) -> tuple[Array, Array]:
    """Where `evaluate_chunk` is sure to accept, and where its verdict is sure either way.

    Its upper bound is at least the true error, and at most ours plus its own width and allowance.
    """
    with np.errstate(all="ignore"):
        accept = chunk.forced + (bounds.upper * (1 + 2 * PRECISION) + 4 * bounds.rounding) <= chunk.limit
        reject = chunk.forced + bounds.lower > chunk.limit
    return accept, (accept | reject) & ~bounds.unsafe


def screen_chunk(enclosure: Enclosure, chunk: Chunk, depths: list[int], pieces: list[slice]) -> Array:
    """The verdicts of `evaluate_chunk` on each of `pieces`. Each depth takes the samples that the last left open."""
    bounds, rest = chunk.enclose(enclosure, depths[0])
    accepted, decided = _decided(bounds, rest)
    for depth in [*depths[1:], enclosure.first_depth, None]:
        which = np.flatnonzero(~to_host(decided))
        if not len(which):
            return accepted
        rest = rest.pick(which)
        bounds, rest = (evaluate_chunk(enclosure, rest), rest) if depth is None else rest.enclose(enclosure, depth)
        verdicts, decided = _decided(bounds, rest)
        assert rest.picked is not None
        put(accepted, rest.picked, verdicts)
    # So close to the tolerance a verdict hangs on the rounding of the product, which depends on
    # its shape: repeat exactly what `evaluate` does.
    assert rest.picked is not None
    close = rest.picked[~to_host(decided)]
    for piece in pieces:
        if ((piece.start <= close) & (close < piece.stop)).any():
            accepted[piece] = evaluate_chunk(enclosure, chunk.part(piece)).accepted
    return accepted


def screening_depths(enclosure: Enclosure, pilot: Chunk, gather_cost: float) -> list[int]:
    """The stages with the least expected work, judged on a few samples. They never change a verdict.

    `gather_cost` is that of reading a sample again, in rows of the product.
    """
    full, top = enclosure.first_depth, enclosure.guides + enclosure.allowance_rows
    backend = backend_of(pilot.X)
    X = backend.xp.astype(pilot.X, backend.xp.float64, copy=False)
    depths = [depth for depth in range(-top % 8, int(0.7 * full), 8) if top + depth]
    with np.errstate(all="ignore"):
        Y = enclosure.stage(max(depths, default=0)).rows @ X
        squares = column_squares(scale_rows(X, enclosure.weights))
        trials = [interval(enclosure.stage(d), Y[: top + d, :], squares, pilot.forced, pilot.limit) for d in depths]
    # One more than was seen: a stage that leaves none of the pilot open still leaves a few samples.
    left = {d: (np.sum(~to_host(_decided(b, pilot)[1])) + 1) / X.shape[1] for d, b in zip(depths, trials, strict=True)}

    def cost(plan: tuple[int, ...]) -> float:
        stages = (*plan, full)
        return float(stages[0] + sum(left[a] * (b - a + gather_cost) for a, b in itertools.pairwise(stages)))

    return list(min((plan for length in range(4) for plan in itertools.combinations(depths, length)), key=cost))
