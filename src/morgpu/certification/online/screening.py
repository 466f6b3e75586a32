"""Verdicts from as few rows as each sample needs."""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np

from ...backend import Array, backend_of, to_host
from ...backend.arrays import host_copies
from ...proof.enclosures.enclosure import Stage
from ...proof.enclosures.interval import PRECISION, Bounds, interval
from .chunk import Chunk, evaluate_chunk, put
from .products import sample_squares
from .stages import Stages

# None of these numbers changes a verdict. They trade the cost of planning against that of the plan.
PILOT = 96  # samples on which the stages are planned
ROUGH = 1.0  # the precision of a blocked stage for screening; it is for the smallest errors, and most get far more
_ROUGH_IS_ENOUGH = 0.95  # the share of the pilot that the rough stage must decide to be the whole plan
_ROW_MULTIPLE = 8  # stages end at multiples of this many rows, where the tails are sharpest
_DEEPEST = 0.7  # of the first stage of `evaluate`: a deeper one saves too little
_MOST_STAGES_ON_HOST = 3
_MOST_STAGES_ON_DEVICE = 1  # there each stage waits, and starts its product anew


def _decided(bounds: Bounds, chunk: Chunk, margin: float = 1.0) -> tuple[Array, Array]:
    """Where `evaluate_chunk` is sure to accept, and where its verdict is sure either way.

    Its upper bound is at most the true error plus its own width, and its allowance at most `margin` times ours.
    That width is PRECISION of the error and three allowances: one at each end, and one that `coarse` tolerates.
    The factors 2 and 4 leave room beyond these for rounding.
    """
    with np.errstate(all="ignore"):
        highest_upper = bounds.upper * (1 + 2 * PRECISION) + 4 * margin * bounds.rounding
        accept = chunk.forced + highest_upper <= chunk.limit
        reject = chunk.forced + bounds.lower > chunk.limit
    return accept, (accept | reject) & ~bounds.unsafe


def _margin(stage: Stage, blocked: Stage | None) -> float:
    """How many times the allowance of `stage` that of `evaluate_chunk` may be, if it starts with `blocked`."""
    if blocked is None:
        return 1.0
    return max(blocked.allowance / stage.allowance, 1.0)


def screen_chunk(stages: Stages, chunk: Chunk, plan: list[Stage], pieces: list[slice], blocked: Stage | None) -> Array:
    """The verdicts of `evaluate_chunk` on each of `pieces`. Each stage takes the samples that the last left open."""
    bounds, rest = chunk.enclose(plan[0])
    accepted, decided = _decided(bounds, rest, _margin(plan[0], blocked))
    for stage in [*plan[1:], stages.first, None]:  # None stands for all that `evaluate_chunk` does
        undecided = np.flatnonzero(~to_host(decided))
        if not len(undecided):
            return accepted
        rest = rest.pick(undecided)
        if stage is None:
            bounds = evaluate_chunk(stages, rest)
            margin = _margin(stages.last_without_energy, blocked)
        else:
            bounds, rest = rest.enclose(stage)
            margin = _margin(stage, blocked)
        verdicts, decided = _decided(bounds, rest, margin)
        assert rest.picked is not None
        put(accepted, rest.picked, verdicts)

    # So close to the tolerance a verdict hangs on the rounding of the product, which depends on
    # its shape: repeat exactly what `evaluate` does.
    assert rest.picked is not None
    close = rest.picked[~to_host(decided)]
    for piece in pieces:
        if ((piece.start <= close) & (close < piece.stop)).any():
            accepted[piece] = evaluate_chunk(stages, chunk.part(piece), blocked).accepted
    return accepted


def screening_stages(stages: Stages, pilot: Chunk, rough: Stage | None, gather_cost: float) -> list[Stage]:
    """The stages with the least expected work, judged on a few samples. They never change a verdict.

    `gather_cost` is that of reading a sample again, in rows of the product.
    """
    if rough is not None:
        bounds, _ = pilot.enclose(rough)
        _, decided = _decided(bounds, pilot)
        if np.mean(to_host(decided)) > _ROUGH_IS_ENOUGH:
            return [rough]

    final_depth = stages.enclosure.first_depth
    top = stages.enclosure.guides + stages.enclosure.allowance_rows  # rows before those of F
    aligned = range(-top % _ROW_MULTIPLE, int(_DEEPEST * final_depth), _ROW_MULTIPLE)
    depths = [depth for depth in aligned if top + depth > 0]
    open_share = _open_shares(stages, pilot, depths)

    def cost(plan: tuple[int, ...]) -> float:
        """The expected number of rows of F for a sample, with stages of these depths."""
        ends = (*plan, final_depth)
        later = sum(open_share[done] * (depth - done + gather_cost) for done, depth in itertools.pairwise(ends))
        return float(ends[0] + later)

    most = _MOST_STAGES_ON_HOST if backend_of(pilot.X).is_numpy else _MOST_STAGES_ON_DEVICE
    plans = (plan for length in range(most + 1) for plan in itertools.combinations(depths, length))
    return [stages.at(depth) for depth in min(plans, key=cost)]


def _open_shares(stages: Stages, pilot: Chunk, depths: list[int]) -> dict[int, float]:
    """For each depth, the share of samples that its stage leaves open. One product serves all, on the host."""
    xp = backend_of(pilot.X).xp
    X = xp.astype(pilot.X, xp.float64, copy=False)
    deepest = stages.at(max(depths, default=0))
    shares = {}
    with np.errstate(all="ignore"):
        Y, squares = host_copies(deepest.rows @ X, sample_squares(X, deepest.weights))
        on_host = replace(pilot, forced=_on_host(pilot.forced), limit=_on_host(pilot.limit))
        for depth in depths:
            stage = replace(stages.at(depth), rest=stages.enclosure.rest(depth))
            bounds = interval(stage, Y[: stage.rows.shape[0]], squares, on_host.forced, on_host.limit)
            _, decided = _decided(bounds, on_host)
            # One more than was seen: a stage that leaves none of the pilot open still leaves a few samples.
            shares[depth] = (np.sum(~decided) + 1) / X.shape[1]
    return shares


def _on_host(values: Any) -> Any:
    """A number as it is, and an array on the host."""
    return values if isinstance(values, float) else to_host(values)
