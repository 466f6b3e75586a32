"""The enclosure for the coefficients v of x = basis @ v (Lemma 23)."""

import math

import numpy as np

from ...backend import Array, backend_of, to_host
from ...backend.linalg import column_norms, norm, power_of_two, r_factor, scale_rows
from ...errors import InputError
from ..arithmetic.rounding import SAFETY, gamma, lapack_error
from ..decay.allowance import Allowance
from .enclosure import Enclosure, needed_exponent

_WIDEST = 700  # binary orders of magnitude between the columns of a basis, so that their units stay within range
_LEAST_BLOCK = 256  # states that are summed at once; fewer would only take more calls


def restricted(parent: Enclosure, basis: Array) -> Enclosure:
    """The enclosure of v ↦ ‖F basis v‖, whose size does not depend on the number of states."""
    backend = backend_of(basis)
    V, exponents = _unit_columns(basis, parent.weights)
    weighted_V = scale_rows(V, parent.weights)
    rows = parent.rows if parent.weights is None else parent.rows / parent.weights  # these act on `weighted_V`
    Y, product_roundings = _product_in_blocks(parent.rows, V)
    along = Y[: parent.guides, :]
    map_start = parent.guides + parent.allowance_rows

    # Every part of the allowance is a norm ‖R v‖.
    outside = weighted_V - rows[: parent.guides, :].T @ along
    allowance = Allowance(0.0, r_factor(weighted_V) * parent.allowance)
    allowance += Allowance(0.0, r_factor(outside) * float(parent.tails[-1]))
    if parent.energy is not None:
        allowance += Allowance(0.0, parent.energy.rows(weighted_V))
    if parent.allowance_rows:
        allowance += Allowance(0.0, Y[parent.guides : map_start, :])
    assert allowance.rows is not None
    allowance_rows = r_factor(allowance.rows)

    # So is the estimate: the kept rows of F, and what the dropped ones give along the guides.
    dropped = backend.asarray(parent.coupling[parent.depth :]) @ along
    stacked = backend.xp.concat([Y[map_start:, :], dropped]) if parent.depth else dropped
    Q, R = np.linalg.qr(to_host(stacked))
    head = backend.asarray(R)

    rows_size = norm(rows[parent.guides :, :]) if rows.shape[0] > parent.guides else 0.0
    guided_size = (parent.guides + 1) * (norm(parent.coupling) + float(parent.tails[-1]))
    of_products = gamma(product_roundings + 2 * parent.guides + 2) * (rows_size + guided_size) * norm(weighted_V)
    of_head = (lapack_error(stacked) + gamma(2 * V.shape[1] + 16)) * norm(head)
    of_allowance = 2 * (lapack_error(weighted_V) + lapack_error(allowance.rows)) * norm(allowance_rows)
    rounding = SAFETY * (of_products + (of_head + of_allowance))

    # One power of two leaves the columns' sizes, and one the map's, where that keeps them within range.
    columns_exponent = 0
    if np.abs(exponents).max() > _WIDEST // 2:
        columns_exponent = int(exponents.max() + exponents.min()) // 2
    map_exponent = needed_exponent(norm(head) + norm(allowance_rows) + rounding)
    column_units = backend.asarray(np.ldexp(1.0, exponents - columns_exponent))
    map_unit = math.ldexp(1.0, -map_exponent)
    depth = head.shape[0]
    return Enclosure(
        rows=backend.xp.concat([allowance_rows, head]) * map_unit * column_units,
        guides=0,
        allowance_rows=allowance_rows.shape[0],
        coupling=np.zeros((depth, 0)),
        tails=np.append(np.full(depth, SAFETY * norm(head) * map_unit), 0.0),
        first_depth=depth,
        allowance=rounding * map_unit,
        weights=column_units,
        exponent=parent.exponent + columns_exponent + map_exponent,
        cause=parent.cause,
        lift=None if parent.lift is None else parent.lift @ Q,
    )


def _product_in_blocks(rows: Array, V: Array) -> tuple[Array, float]:
    """rows @ V, and how many roundings each term takes: about 2√N instead of N."""
    width = V.shape[0]
    step = max(_LEAST_BLOCK, math.isqrt(width))
    blocks = [slice(start, min(start + step, width)) for start in range(0, width, step)]
    first, *others = (rows[:, block] @ V[block, :] for block in blocks)
    return sum(others, first), min(step, width) + width / step


def _unit_columns(basis: Array, weights: Array | None) -> tuple[Array, np.ndarray]:
    """The basis with columns of weighted norm near 1, and the exponents of the powers of two that were taken out.

    It takes three passes, so that neither the weights nor the squares can leave the range.
    """
    xp = backend_of(basis).xp
    exponents = np.zeros(basis.shape[1], dtype=int)
    for column_sizes in (
        lambda M: xp.max(xp.abs(M), axis=0),
        lambda M: xp.max(xp.abs(scale_rows(M, weights)), axis=0),
        lambda M: column_norms(scale_rows(M, weights)),
    ):
        units = power_of_two(column_sizes(basis))
        basis = basis / units
        exponents += np.frexp(to_host(units))[1] - 1
    is_used = to_host(xp.any(basis != 0, axis=0))
    exponents[~is_used] = exponents[is_used].max() if is_used.any() else 0
    if np.ptp(exponents) > _WIDEST:
        raise InputError("the columns of the basis differ in size by more than 1e210; rescale them")
    return basis, exponents
