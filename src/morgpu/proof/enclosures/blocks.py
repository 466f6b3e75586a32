"""The rows of an enclosure in a form of low rank on each stretch of states, with the error of that (Lemma 30)."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...backend.linalg import norm, row_norms
from ..arithmetic.rounding import SAFETY, gamma
from .enclosure import Blocks, Stage


class Block(NamedTuple):
    """The rows on one stretch are U V + Δ."""

    U: np.ndarray
    V: np.ndarray
    error_squares: np.ndarray  # of the rows of Δ
    leak: np.ndarray  # Δ Tᵀ, for the guides T
    sizes: np.ndarray  # bounds on the rows of |U||V|


def measure_block(rows: np.ndarray, guides: int, V: np.ndarray) -> Block:
    """For the rows of a stage on one stretch, without its weights, and any proposed V."""
    U = rows @ V.T
    error = rows - U @ V
    return Block(U, V, row_norms(error) ** 2, error @ rows[:guides].T, np.abs(U) @ row_norms(V))


def with_blocks(stage: Stage, blocks: list[Block], length: int) -> Stage:
    """A host stage with these blocks, one for each stretch of `length` states in turn, and with their errors."""
    width = stage.rows.shape[1]
    assert len(blocks) == math.ceil(width / length)
    of_guides = slice(stage.guides)
    of_allowance = slice(stage.guides, stage.guides + stage.allowance_rows)
    of_map = slice(of_allowance.stop, None)

    # For each row: the norm of Δ, and the rounding. Forming Δ and the products with V and U each round with |U||V|.
    errors = SAFETY * np.sqrt(sum(block.error_squares for block in blocks))
    ranks = [len(block.V) for block in blocks]
    rounding = gamma(length + sum(ranks) + max(ranks) + 2) * np.sqrt(sum(block.sizes**2 for block in blocks))

    measured_leak = norm(np.sum([block.leak[of_map] for block in blocks], axis=0))
    leak = measured_leak + gamma(width + 2) * math.sqrt(stage.guides + 1) * norm(errors[of_map])
    guide_error = norm((errors + rounding)[of_guides])
    allowance_error = norm((errors + rounding)[of_allowance])
    more_allowance = leak + norm(rounding[of_map]) + norm(stage.rest) * guide_error + SAFETY * allowance_error

    right = [block.V for block in blocks]
    if stage.weights is not None:
        right = [V * stage.weights[i * length : (i + 1) * length] for i, V in enumerate(right)]
    return replace(
        stage,
        allowance=stage.allowance + SAFETY * more_allowance,
        blocks=Blocks(np.hstack([block.U for block in blocks]), right, length),
        row_errors=errors[of_map],
        guide_error=SAFETY * guide_error * (2 + guide_error),
    )
