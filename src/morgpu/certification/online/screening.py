"""Verdicts from as few rows as each sample needs."""

import itertools
from dataclasses import replace

import numpy as np

from ...backend import Array, backend_of, to_host
from ...backend.arrays import host_copies
from ...proof.enclosures.enclosure import Enclosure, Stage
from ...proof.enclosures.interval import PRECISION, Bounds, interval
from .chunk import Chunk, evaluate_chunk, put
from .products import sample_squares

PILOT = 96


ROUGH = 1.0  # the precision of a blocked stage for screening; it is for the smallest errors, and most get far more


def _decided(bounds: Bounds, chunk: Chunk, margin: float = 1.0) -> tuple[Array, Array]:
    """Where `evaluate_chunk` is sure to accept, and where its verdict is sure either way.

    Its upper bound is at most the true error plus its own width, and its allowance at most `margin` times ours.
    """
    with np.errstate(all="ignore"):
        accept = chunk.forced + (bounds.upper * (1 + 2 * PRECISION) + 4 * margin * bounds.rounding) <= chunk.limit
        reject = chunk.forced + bounds.lower > chunk.limit
    return accept, (accept | reject) & ~bounds.unsafe


def screen_chunk(
    enclosure: Enclosure, chunk: Chunk, stages: list[Stage], pieces: list[slice], blocked: Stage | None
) -> Array:
    """The verdicts of `evaluate_chunk` on each of `pieces`. Each stage takes the samples that the last left open."""
    first = enclosure.stage(enclosure.first_depth)

    def margin(stage: Stage) -> float:
        return max(blocked.allowance / stage.allowance, 1.0) if blocked else 1.0

    bounds, rest = chunk.enclose(stages[0])
    accepted, decided = _decided(bounds, rest, margin(stages[0]))
    for stage in [*stages[1:], first, None]:
        which = np.flatnonzero(~to_host(decided))
        if not len(which):
            return accepted
        rest = rest.pick(which)
        bounds, rest = (evaluate_chunk(enclosure, rest), rest) if stage is None else rest.enclose(stage)
        verdicts, decided = _decided(bounds, rest, margin(stage or enclosure.last_stage()))
        assert rest.picked is not None
        put(accepted, rest.picked, verdicts)
    # So close to the tolerance a verdict hangs on the rounding of the product, which depends on
    # its shape: repeat exactly what `evaluate` does.
    assert rest.picked is not None
    close = rest.picked[~to_host(decided)]
    for piece in pieces:
        if ((piece.start <= close) & (close < piece.stop)).any():
            accepted[piece] = evaluate_chunk(enclosure, chunk.part(piece), blocked).accepted
    return accepted


def screening_stages(enclosure: Enclosure, pilot: Chunk, rough: Stage | None, gather_cost: float) -> list[Stage]:
    """The stages with the least expected work, judged on a few samples. They never change a verdict.

    `gather_cost` is that of reading a sample again, in rows of the product.
    """
    if rough is not None and np.mean(to_host(_decided(pilot.enclose(rough)[0], pilot)[1])) > 0.95:
        return [rough]
    full, top = enclosure.first_depth, enclosure.guides + enclosure.allowance_rows
    backend = backend_of(pilot.X)
    X = backend.xp.astype(pilot.X, backend.xp.float64, copy=False)
    depths = [depth for depth in range(-top % 8, int(0.7 * full), 8) if top + depth]
    with np.errstate(all="ignore"):
        Y, squares = host_copies(enclosure.stage(max(depths, default=0)).rows @ X, sample_squares(X, enclosure.weights))
        forced, limit = (v if isinstance(v, float) else to_host(v) for v in (pilot.forced, pilot.limit))
        stages = (replace(enclosure.stage(d), rest=enclosure.rest(d)) for d in depths)
        trials = [interval(stage, Y[: stage.rows.shape[0]], squares, forced, limit) for stage in stages]
    # One more than was seen: a stage that leaves none of the pilot open still leaves a few samples.
    seen = replace(pilot, forced=forced, limit=limit)
    left = {d: (np.sum(~_decided(b, seen)[1]) + 1) / X.shape[1] for d, b in zip(depths, trials, strict=True)}

    def cost(plan: tuple[int, ...]) -> float:
        stages = (*plan, full)
        return float(stages[0] + sum(left[a] * (b - a + gather_cost) for a, b in itertools.pairwise(stages)))

    lengths = range(4 if backend.is_numpy else 2)  # on a device each stage waits, and starts its product anew
    best = min((plan for length in lengths for plan in itertools.combinations(depths, length)), key=cost)
    return [enclosure.stage(depth) for depth in best]
