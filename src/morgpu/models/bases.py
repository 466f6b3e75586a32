"""The rows that give the coordinates of a state in a basis V, along a second basis W."""

from contextlib import suppress

import numpy as np

from ..backend import EPS, Array, backend_of, to_host
from ..backend.linalg import power_of_two, row_norms, solve
from ..errors import SingularError

_LEAST_OVERLAP = 16 * EPS  # for bases of about unit length, a smaller singular value of WᵀV may be rounding alone


def dual_rows(Wt: Array, V: Array) -> Array:
    """(WᵀV)⁻¹Wᵀ. The lengths of the basis vectors have no say in whether WᵀV counts as singular."""
    Wt = Wt / power_of_two(row_norms(Wt))[:, None]
    lengths = power_of_two(row_norms(V.T))
    overlap = Wt @ V / lengths
    sigma = np.linalg.svdvals(to_host(overlap))
    if not sigma[-1] > _LEAST_OVERLAP * max(sigma[0], 1.0):
        raise SingularError(
            "WᵀV (WᵀEV with a mass matrix) is singular: a basis has dependent columns, "
            "or V has a direction orthogonal to W; drop columns"
        )
    return solve(overlap, Wt, "WᵀV") / lengths[:, None]


def dual_rows_in_any_units(W: Array, V: Array) -> Array:
    """(WᵀV)⁻¹Wᵀ, also where the units of the states make some rows of W large and those of V small."""
    with suppress(SingularError):
        return dual_rows(W.T, V)
    xp = backend_of(V).xp
    scale = power_of_two(xp.sqrt(_row_sizes(W))) / power_of_two(xp.sqrt(_row_sizes(V)))
    return dual_rows(W.T / scale, V * scale[:, None]) * scale


def _row_sizes(M: Array) -> Array:
    """The largest magnitude in each row, once that of each column is about 1."""
    xp = backend_of(M).xp
    column_sizes = power_of_two(xp.max(abs(M), axis=0))
    return xp.max(abs(M / column_sizes), axis=1)
