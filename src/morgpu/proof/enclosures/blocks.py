"""The rows of an enclosure in a form of low rank on each stretch of states, with the error of that (Lemma 30)."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ...backend import EPS
from ...backend.linalg import norm, row_norms
from ..arithmetic.rounding import SAFETY, gamma
from .enclosure import Blocks, Enclosure, Stage

_LENGTH = 512  # shorter stretches have lower ranks, but more of them to combine
_SHARE = 0.125  # of the precision, for each row: their errors add up
_LOOSE = 1000  # the factor on the tolerances of the guides and of the allowance's rows in a rough stage
_TRIALS = 3  # stretches that show whether the numbering of the states gives any gain
_WORTHWHILE = 0.6  # of the work of the plain product
_SMALL_ERROR = 3e-3  # beside ‖F‖ ‖x⊥‖: samples with a smaller error need the plain rows


class _Block(NamedTuple):
    """The rows on one stretch are U V + Δ; `leak` is Δ Tᵀ, and `sizes` bound the rows of |U||V|."""

    U: np.ndarray
    V: np.ndarray
    squares: np.ndarray  # of the rows of Δ
    leak: np.ndarray
    sizes: np.ndarray


def _tolerances(enclosure: Enclosure, stage: Stage, precision: float, is_final: bool) -> np.ndarray:
    """For each row. The error of a row of F counts in proportion to its value, so small rows may be rough."""
    split, top = stage.guides + stage.allowance_rows, float(enclosure.tails[0])
    loose, error = 1.0 if is_final else _LOOSE, _SMALL_ERROR * top
    sizes = np.clip(enclosure.tails[: len(stage.rows) - split], math.sqrt(precision) * error, error)
    guides = max(min(1e-11, stage.allowance / (norm(enclosure.coupling) or 1e-300)), 64 * EPS) * loose
    special = np.maximum(stage.allowance * loose, 64 * EPS * row_norms(stage.rows[stage.guides : split]) + 1e-300)
    return np.concatenate([np.full(stage.guides, guides), special, _SHARE * precision * error**2 / sizes])


def _compress(rows: np.ndarray, guides: int, tolerances: np.ndarray, stretch: slice) -> _Block:
    R = rows[:, stretch]
    Q, triangle, _ = scipy.linalg.qr((R / tolerances[:, None]).T, mode="economic", pivoting=True, check_finite=False)
    rank = max(1, int((np.abs(np.diagonal(triangle)) > 0.05).sum()))
    rotation, sigma, _ = scipy.linalg.svd(triangle[:rank], full_matrices=False, check_finite=False)
    V = rotation[:, : max(1, int((sigma > 1).sum()))].T @ Q[:, :rank].T
    U = R @ V.T
    error = R - U @ V
    return _Block(U, V, row_norms(error) ** 2, error @ R[:guides].T, np.abs(U) @ row_norms(V))


def _with_errors(stage: Stage, blocks: list[_Block], length: int) -> Stage:
    split, width, ranks = stage.guides + stage.allowance_rows, stage.rows.shape[1], [len(block.V) for block in blocks]
    errors = SAFETY * np.sqrt(sum(block.squares for block in blocks))
    # Forming Δ, the product with V and the one with U each round relative to |U||V|.
    rounding = gamma(length + sum(ranks) + max(ranks) + 2) * np.sqrt(sum(block.sizes**2 for block in blocks))
    leak = norm(np.sum([block.leak[split:] for block in blocks], axis=0))
    leak += gamma(width + 2) * math.sqrt(stage.guides + 1) * norm(errors[split:])
    guides, special = (norm((errors + rounding)[part]) for part in (slice(stage.guides), slice(stage.guides, split)))
    extra = leak + norm(rounding[split:]) + norm(stage.rest) * guides + SAFETY * special
    factors = [
        b.V if stage.weights is None else b.V * stage.weights[i * length : (i + 1) * length]
        for i, b in enumerate(blocks)
    ]
    return replace(
        stage,
        allowance=stage.allowance + SAFETY * extra,
        blocks=Blocks(np.hstack([block.U for block in blocks]), factors, length),
        row_errors=errors[split:],
        guide_error=SAFETY * guides * (2 + guides),
    )
