"""Proposals for a form of low rank of an enclosure's rows, on each stretch of states."""

import math
from functools import partial

import numpy as np
import scipy.linalg

from ..backend import EPS, HOST
from ..backend.linalg import norm, row_norms
from ..backend.threads import run_all
from ..proof.enclosures.blocks import Block, measure_block, with_blocks
from ..proof.enclosures.enclosure import Enclosure, Stage

_LENGTH = 512  # shorter stretches have lower ranks, but more of them to combine
_LEAST_STRETCHES = 8
_LEAST_ROWS = 17  # fewer leave no room for a lower rank to pay
_FINAL = 1e-4  # a stage of a finer precision gives the final intervals; a rougher one only screens
_SMALL_ERROR = 3e-3  # beside ‖F‖ ‖x⊥‖: samples with a smaller error need the plain rows
_SHARE = 0.125  # of the precision, for each row: their errors add up
_GUIDE_TOLERANCE = 1e-11  # ‖x⊥‖ is uncertain by the root of this
_ATTAINABLE = 64 * EPS  # of a row's norm: a tolerance below its rounding would keep the full rank
_LOOSE = 1000  # the factor on the tolerances of the guides and of the allowance's rows in a rough stage
_PIVOT_SHARE = 0.05  # of the tolerance: pivots only estimate singular values, so more directions go on to the SVD
_TRIALS = 3  # stretches that show whether the numbering of the states gives any gain
_WORTHWHILE = 0.6  # of the work of the plain product
_TINY = 1e-300  # keeps a divisor from being zero


def blocked_stage(enclosure: Enclosure, precision: float) -> Stage | None:
    """A host stage whose intervals are this share wide for an error of 0.003 ‖F‖‖x⊥‖; None if it saves little."""
    stage = enclosure.to(HOST).stage(_depth(enclosure, precision))
    height, width = stage.rows.shape
    if not (stage.is_ordinary and enclosure.tails[0] > 0 and height >= _LEAST_ROWS):
        return None
    rows = stage.rows if stage.weights is None else stage.rows / stage.weights
    length = min(_LENGTH, width // _LEAST_STRETCHES)
    tolerances = _tolerances(enclosure, stage, precision) / math.sqrt(width / length)
    stretches = [slice(start, min(start + length, width)) for start in range(0, width, length)]

    def block(stretch: slice) -> Block:
        return measure_block(rows[:, stretch], stage.guides, _row_space(rows[:, stretch], tolerances))

    trials = [stretches[(2 * trial + 1) * len(stretches) // (2 * _TRIALS)] for trial in range(_TRIALS)]
    typical_rank = np.mean([len(block(stretch).V) for stretch in trials])
    if typical_rank * (1 / height + 1 / length) > _WORTHWHILE:
        return None
    return with_blocks(stage, run_all([partial(block, stretch) for stretch in stretches], HOST), length)


def _depth(enclosure: Enclosure, precision: float) -> int:
    """The rows of the first stage; for a rough one, only those that its precision can see."""
    if precision < _FINAL:
        return enclosure.first_depth
    tails = enclosure.tails[: enclosure.first_depth]
    is_negligible = tails <= math.sqrt(precision) * _SMALL_ERROR * enclosure.tails[0]
    return int(np.argmax(np.append(is_negligible, True)))


def _tolerances(enclosure: Enclosure, stage: Stage, precision: float) -> np.ndarray:
    """For each row. The error of a row of F counts in proportion to its value, so small rows may be rough."""
    map_start = stage.guides + stage.allowance_rows
    looseness = 1.0 if precision < _FINAL else _LOOSE

    within_allowance = stage.allowance / (norm(enclosure.coupling) or _TINY)
    of_guides = max(min(_GUIDE_TOLERANCE, within_allowance), _ATTAINABLE) * looseness

    attainable = _ATTAINABLE * row_norms(stage.rows[stage.guides : map_start]) + _TINY
    of_allowance = np.maximum(stage.allowance * looseness, attainable)

    error = _SMALL_ERROR * float(enclosure.tails[0])
    values = np.clip(enclosure.tails[: len(stage.rows) - map_start], math.sqrt(precision) * error, error)
    of_map = _SHARE * precision * error**2 / values
    return np.concatenate([np.full(stage.guides, of_guides), of_allowance, of_map])


def _row_space(rows: np.ndarray, tolerances: np.ndarray) -> np.ndarray:
    """A few orthonormal rows that span each of `rows` to about its tolerance."""
    Q, R, _ = scipy.linalg.qr((rows / tolerances[:, None]).T, mode="economic", pivoting=True, check_finite=False)
    candidates = max(1, int((np.abs(np.diagonal(R)) > _PIVOT_SHARE).sum()))
    rotation, sigma, _ = scipy.linalg.svd(R[:candidates], full_matrices=False, check_finite=False)
    rank = max(1, int((sigma > 1).sum()))
    return np.asarray(rotation[:, :rank].T @ Q[:, :candidates].T)
