"""Which stretches of an enclosure's rows are worth a form of low rank."""

import math
from functools import partial

import numpy as np

from ..backend import HOST
from ..backend.threads import run_all
from ..proof.enclosures.blocks import (
    _LENGTH,
    _SMALL_ERROR,
    _TRIALS,
    _WORTHWHILE,
    _compress,
    _tolerances,
    _with_errors,
)
from ..proof.enclosures.enclosure import Enclosure, Stage


def blocked_stage(enclosure: Enclosure, precision: float) -> Stage | None:
    """A host stage whose intervals are this share wide for an error of 0.003 ‖F‖‖x⊥‖; None if it saves little."""
    sizes, is_final = enclosure.tails[: enclosure.first_depth + 1], precision < 1e-4
    depth = int(np.argmax(np.append(sizes[:-1] <= math.sqrt(precision) * _SMALL_ERROR * sizes[0], True)))
    stage = enclosure.to(HOST).stage(enclosure.first_depth if is_final else depth)
    (height, width), weights = stage.rows.shape, stage.weights
    if not (stage.is_ordinary and sizes[0] > 0 and height > 16):
        return None
    rows = stage.rows if weights is None else stage.rows / weights
    length = min(_LENGTH, width // 8)
    compress = partial(
        _compress, rows, stage.guides, _tolerances(enclosure, stage, precision, is_final) / math.sqrt(width / length)
    )
    stretches = [slice(start, min(start + length, width)) for start in range(0, width, length)]
    trials = [compress(stretches[(2 * i + 1) * len(stretches) // (2 * _TRIALS)]) for i in range(_TRIALS)]
    if np.mean([len(block.V) for block in trials]) * (1 / height + 1 / length) > _WORTHWHILE:
        return None
    return _with_errors(stage, run_all([partial(compress, stretch) for stretch in stretches], HOST), length)
