"""The enclosure for the coefficients v of x = basis @ v (Lemma 23)."""

import math

import numpy as np

from ...backend import Array, backend_of, to_host
from ...backend.linalg import norm, power_of_two, r_factor, row_norms, scale_rows
from ...errors import InputError
from ..arithmetic.rounding import SAFETY, gamma, lapack_error
from ..decay.allowance import Allowance
from .enclosure import Enclosure, needed_exponent

_WIDEST = 700  # binary orders of magnitude between the columns of a basis


def restricted(parent: Enclosure, basis: Array) -> Enclosure:
    """The enclosure of v ↦ ‖F basis v‖, whose size does not depend on the number of states."""
    backend = backend_of(basis)
    xp, width, count = backend.xp, parent.width, basis.shape[1]
    basis, exponents = _unit_columns(basis, parent.weights)
    step = max(256, math.isqrt(width))  # summing in blocks rounds like 2√N terms instead of N
    first, *others = (
        parent.rows[:, i : min(i + step, width)] @ basis[i : min(i + step, width), :] for i in range(0, width, step)
    )
    Y, split = sum(others, first), parent.guides + parent.allowance_rows
    scaled, along = scale_rows(basis, parent.weights), Y[: parent.guides, :]
    rows = parent.rows if parent.weights is None else parent.rows / parent.weights  # these act on `scaled`
    guides = rows[: parent.guides, :]

    allowance = Allowance(0.0, r_factor(scaled) * parent.allowance)
    allowance += Allowance(0.0, r_factor(scaled - guides.T @ along) * float(parent.tails[-1]))
    if parent.energy is not None:
        allowance += Allowance(0.0, parent.energy.rows(scaled))
    if parent.allowance_rows:
        allowance += Allowance(0.0, Y[parent.guides : split, :])
    assert allowance.rows is not None
    rest = backend.asarray(parent.coupling[parent.depth :]) @ along
    stacked = xp.concat([Y[split:, :], rest]) if parent.depth else rest
    Q, R = np.linalg.qr(to_host(stacked))
    head, special = backend.asarray(R), r_factor(allowance.rows)

    size = norm(rows[parent.guides :, :]) if rows.shape[0] > parent.guides else 0.0
    size += (parent.guides + 1) * (norm(parent.coupling) + float(parent.tails[-1]))
    product = gamma(min(step, width) + width / step + 2 * parent.guides + 2) * size * norm(scaled)
    decompositions = (lapack_error(stacked) + gamma(2 * count + 16)) * norm(head)
    decompositions += 2 * (lapack_error(scaled) + lapack_error(allowance.rows)) * norm(special)
    scalar = SAFETY * (product + decompositions)

    # One power of two leaves the columns' sizes, and one the map's, where that keeps them within range.
    common = int(exponents.max() + exponents.min()) // 2 if np.abs(exponents).max() > _WIDEST // 2 else 0
    exponent = needed_exponent(norm(head) + norm(special) + scalar)
    units, unit = backend.asarray(np.ldexp(1.0, exponents - common)), math.ldexp(1.0, -exponent)
    depth = head.shape[0]
    return Enclosure(
        xp.concat([special, head]) * unit * units,
        0,
        special.shape[0],
        np.zeros((depth, 0)),
        np.append(np.full(depth, SAFETY * norm(head) * unit), 0.0),
        depth,
        scalar * unit,
        units,
        parent.exponent + common + exponent,
        parent.cause,
        lift=None if parent.lift is None else parent.lift @ Q,
    )


def _unit_columns(basis: Array, weights: Array | None) -> tuple[Array, np.ndarray]:
    """The basis with columns of weighted norm near 1, and the powers of two that they were divided by."""
    xp, exponents = backend_of(basis).xp, np.zeros(basis.shape[1], dtype=int)
    for size in (
        lambda M: xp.max(xp.abs(M), axis=0),
        lambda M: xp.max(xp.abs(scale_rows(M, weights)), axis=0),
        lambda M: row_norms(scale_rows(M, weights).T),
    ):
        units = power_of_two(size(basis))
        basis, exponents = basis / units, exponents + np.frexp(to_host(units))[1] - 1
    used = to_host(xp.any(basis != 0, axis=0))
    exponents[~used] = exponents[used].max() if used.any() else 0
    if np.ptp(exponents) > _WIDEST:
        raise InputError("the columns of the basis differ in size by more than 1e210; rescale them")
    return basis, exponents
