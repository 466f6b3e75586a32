"""x"""

from functools import partial

import numpy as np

from ..backend import Array, backend_of, to_host
from ..backend.linalg import block_diagonal, row_norms
from ..proof.arithmetic.rounding import Ball
from ..proof.expansions.basis import Basis
from ..proof.expansions.comparison import Comparison
from ..proof.expansions.error_map import _FULL, _REDUCED, ResponseMap
from .comparison import compare


def error_map(basis: Basis, output: ResponseMap, A: Ball, C: Ball, state_map: Array) -> ResponseMap:
    """The `output` in this basis less C e^{At} state_map x0: F = [W − X state_map; W₂ state_map]."""
    own, energy = output.allowance.worst(), output.energy
    more_rows = energy is not None  # smooth states are small for all the rows, and not in norm

    def judge(reduced: Comparison) -> tuple[float, ResponseMap]:
        M = state_map * backend_of(state_map).asarray(reduced.weights[:, None])
        coefficients = block_diagonal(output.coefficients, reduced.rest.factor.rows)
        coefficients[: reduced.X.mid.shape[0], output.coefficients.shape[1] :] = -reduced.X.mid
        allowance = (output.allowance + reduced.allowance().after(M).compact(more_rows)).compact(more_rows)
        worst = allowance.worst()
        cause = _REDUCED if worst > 2 * (own + (energy.worst if energy else 0.0)) else _FULL
        channels = partial(basis.channels, reduced.rest.basis)
        sizes = np.append(output.row_norms, to_host(row_norms(M)))
        blocks = [*output.blocks, M]
        return worst, ResponseMap(
            coefficients, blocks, allowance, channels, cause, energy, sizes, reduced, output.is_ordered
        )

    return compare(basis, A, C, judge, 4 * own)
