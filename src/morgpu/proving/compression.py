"""x"""

import math
from dataclasses import replace

import numpy as np

from ..backend import Array, Backend, backend_of, to_host
from ..backend.linalg import largest, norm, row_norms, unit_scale
from ..backend.wide import tail_norms
from ..equations.rows import left_vectors, sketch, sketch_width
from ..proof.arithmetic.rounding import SAFETY, gamma, lapack_error, orthogonality_defect
from ..proof.enclosures.compression import (
    _CAUSE,
    _GUIDE_FLOOR,
    _MAX_GUIDES,
    _WINDOW,
    _WORTH_STAGES,
    _fill,
    _propose,
    _rotated,
    _spectral_tails,
    _with_useful_energy,
)
from ..proof.enclosures.enclosure import Enclosure, needed_exponent
from ..proof.expansions.error_map import ResponseMap


def guide_rows(training: Array | None, backend: Backend, width: int) -> Array:
    """Rows that span the leading directions of the training states, and are as orthonormal as the interval needs."""
    if training is None or (size := largest(training)) == 0:
        return backend.zeros(0, width)
    training = training / unit_scale(np.asarray(size))
    if training.shape[1] > 4 * _MAX_GUIDES:
        training = training @ backend.random(training.shape[1], 4 * _MAX_GUIDES)
    training = to_host(training)
    leading = training @ left_vectors(sketch(training.T, sketch_width(training.shape[1])))
    sizes = row_norms(leading.T)
    count = min(int((sizes > _GUIDE_FLOOR * sizes[0]).sum()), _MAX_GUIDES, width)
    Q = np.linalg.qr(leading[:, :count])[0]
    return backend.asarray(Q.T) if orthogonality_defect(Q) <= gamma(4 * (width + 8)) else backend.zeros(0, width)


def compress(response: ResponseMap, guides: Array, weights: Array | None) -> Enclosure:
    """Order the rows of F by weight, and keep those that matter beside the allowance.

    A sketch proposes the order. The tails are then measured on F itself, so a poor sketch costs
    rows and never correctness.
    """
    backend = backend_of(guides)
    xp, (count, width) = backend.xp, guides.shape
    response = _with_useful_energy(response)
    worst = response.allowance.worst() + (response.energy.worst if response.energy else 0.0)
    exponent = needed_exponent(response.size_with(response.coefficients) + worst)
    unit = math.ldexp(1.0, -exponent)
    response = replace(response, coefficients=response.coefficients * unit, allowance=response.allowance * unit)
    response, skew = replace(response, energy=response.energy and response.energy * unit), 0.0
    shortening = None
    if response.coefficients.shape[0] > response.coefficients.shape[1] and not response.is_ordered:
        shortening = np.linalg.qr(response.coefficients)[0]
        response, skew = _rotated(response, shortening)
    height, inner = response.coefficients.shape
    allowance = response.allowance.compact(more_rows=response.energy is not None)
    special = backend.zeros(0, width) if allowance.rows is None else allowance.rows
    top = count + special.shape[0]
    forming = gamma(inner + 2 * count + 1) * response.size_with(response.coefficients)
    U, along, first, depth = _propose(response, guides, allowance.scalar + forming, top)
    response, more_skew = _rotated(replace(response, allowance=allowance), U)
    along = U.T @ along

    rows = backend.empty(top + depth, width)
    rows[:top, :] = xp.concat([guides, special])
    measured = min(first + _WINDOW, height) if depth * width >= _WORTH_STAGES else 0
    squares, gram, leak = _fill(rows, top, response, guides, along, measured)
    tails, coupling = tail_norms(squares), along
    outside, inside = float(tails[0]), norm(coupling)

    forming = gamma(inner + 2 * count + 1) * (response.size_with(response.coefficients) + 2 * count * inside + outside)
    guided = norm(leak) + math.sqrt(count) * gamma(width) * (outside + inside) + 2 * lapack_error(coupling) * inside
    online = (gamma(width + height + 2 * count + 16) + skew + more_skew) * (outside + 2 * inside)
    online += gamma(width) * norm(special)
    response = response.allowing(forming + guided + online, _CAUSE)
    if weights is not None:
        rows *= weights
    Q, R = np.linalg.qr(coupling[depth:])
    coupling, lift = np.concatenate([coupling[:depth], R]), np.hstack([U[:, :depth], U[:, depth:] @ Q])
    tails = SAFETY * _spectral_tails(tails, gram, range(-top % 8, first + 1, 8))[: depth + 1]
    scalar = SAFETY * response.allowance.scalar
    return Enclosure(
        rows,
        count,
        special.shape[0],
        coupling,
        tails,
        first,
        scalar,
        weights,
        exponent,
        response.cause,
        response.energy,
        lift if shortening is None else shortening @ lift,
    )
