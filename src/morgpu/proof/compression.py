"""From a response map to its enclosure (Lemma 22)."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..backend import Array, Backend, backend_of, to_host
from ..backend.arrays import host_copies
from ..backend.linalg import as_sparse, column_squares, largest, norm, row_norms, unit_scale
from ..backend.threads import cores, run_all
from ..equations.rows import left_vectors, panels, sketch, sketch_width, stacked_product, tail_norms
from .allowance import Allowance
from .enclosure import Enclosure, needed_exponent
from .error_map import ResponseMap
from .rounding import SAFETY, gamma, lapack_error, orthogonality_defect, rotate

_MAX_GUIDES = 16
_GUIDE_FLOOR = 1e-7
_WORTH_STAGES = 100_000  # entries of the rows; below this a second stage costs more than it saves
_FIRST_STAGE = 1e-5  # the tail of the first stage, as a share of ‖F‖
_WINDOW = 64
_SPARSE_SHARE = 0.03  # of the coefficients: sorted rows leave little more than a permutation
_CAUSE = "the states are so large, beside what the output sees of them, that the product with them rounds"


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


class _Proposal(NamedTuple):
    """A rotation that orders the rows of F by weight, and the depths of the first and the last stage."""

    rotation: Array
    along: Array  # about F Tᵀ
    first: int
    depth: int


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


def _with_useful_energy(response: ResponseMap) -> ResponseMap:
    """The energy norm costs memory and time online, so it gives way to its worst case where that is harmless."""
    if response.energy is None:
        return response
    worst = response.energy.worst
    if worst > response.allowance.scalar:
        return response
    return replace(response, allowance=response.allowance + Allowance(worst), energy=None)


def _rotated(response: ResponseMap, Q: Array) -> tuple[ResponseMap, float]:
    """The map with QᵀF for F, and by what share of ‖F x‖ that may change it."""
    if (order := _as_permutation(Q)) is not None:
        return replace(response, coefficients=response.coefficients[order]), 0.0
    rotation = rotate(response.coefficients, Q)
    response = response.allowing(response.size_with(rotation.residual.magnitude()), _CAUSE)
    return replace(response, coefficients=rotation.rotated), rotation.defect


def _as_permutation(Q: np.ndarray) -> np.ndarray | None:
    """The order of the rows of QᵀF, if they are those of F."""
    if not Q.size or Q.shape[0] != Q.shape[1] or np.count_nonzero(Q) != len(Q):
        return None
    order = Q.argmax(axis=0)
    return order if (Q[order, np.arange(len(Q))] == 1).all() and len(set(order)) == len(Q) else None


def _propose(response: ResponseMap, guides: Array, negligible: float, top: int) -> _Proposal:
    """`top` rows come before those of F; stages end where their sum is a multiple of 8."""
    (count, width), everything = guides.shape, slice(None)
    coefficients, blocks = response.coefficients, response.blocks
    along = stacked_product(coefficients, host_copies(*(block @ guides.T for block in blocks)), everything)
    sketches = [sketch(block, sketch_width(coefficients.shape[0])) for block in (*blocks, guides)]
    outside = stacked_product(coefficients, sketches[:-1], everything) - along @ sketches[-1]
    if response.is_ordered:
        order = np.argsort(-(squares := column_squares(outside.T)), kind="stable")
        U, tails = np.eye(len(order))[:, order], tail_norms(squares[order])
    else:
        U = left_vectors(outside)
        tails = tail_norms(column_squares((U.T @ outside).T))
    depth = int(np.argmax(tails <= negligible / 4))
    first = int(np.argmax(tails <= _FIRST_STAGE * tails[0])) + count
    first += -(top + first) % 8
    if depth * width < _WORTH_STAGES or first > 0.7 * depth:
        first = depth
    elif count and not response.is_ordered:
        # Let the first stage end with rows that take up all that the guides couple to later ones.
        later = slice(first - count, depth)
        U[:, later] = U[:, later] @ np.linalg.qr(U[:, later].T @ along, mode="complete")[0]
    return _Proposal(U, along, first, depth)


def _fill(rows: Array, top: int, response: ResponseMap, guides: Array, along: Array, measured: int) -> list[Array]:
    """Write the leading rows of F into `rows` from `top` on, and measure F⊥ = F − along T.

    Return the squared norms of its rows, the Gram matrix of the first `measured`, and F⊥Tᵀ.
    """
    backend = backend_of(rows)
    xp, height, depth = backend.xp, along.shape[0], rows.shape[0] - top
    projecting, along = backend.asarray(np.hstack([response.coefficients, -along])), backend.asarray(along)
    if backend.is_numpy and (sparse := as_sparse(projecting, _SPARSE_SHARE)) is not None:
        projecting = sparse

    def fill(share: list[slice]) -> tuple[Array, Array, Array]:
        squares, gram, leak = backend.zeros(height), backend.zeros(measured, measured), backend.zeros(*along.shape)
        for columns in share:
            panel = projecting @ xp.concat([block[:, columns] for block in (*response.blocks, guides)])
            if depth:
                rows[top:, columns] = panel[:depth, :] + along[:depth, :] @ guides[:, columns]
            squares += column_squares(panel.T)
            gram += panel[:measured, :] @ panel[:measured, :].T
            leak += panel @ guides[:, columns].T
        return squares, gram, leak

    every = list(panels(height, rows.shape[1], backend))
    shares = run_all([partial(fill, every[i :: cores()]) for i in range(min(cores(), len(every)))], backend)
    return host_copies(*(sum(parts[1:], parts[0]) for parts in zip(*shares, strict=True)))


def _spectral_tails(frobenius: np.ndarray, gram: np.ndarray, depths: range) -> np.ndarray:
    """The Frobenius tails, lowered to bounds on the 2-norm at the depths where stages end."""
    tails = frobenius.copy()
    for depth in depths:
        stop = min(depth + _WINDOW, len(gram))
        if depth < stop:
            top = np.linalg.eigvalsh(gram[depth:stop, depth:stop])[-1]
            tails[depth] = math.sqrt(max(top, 0.0) + frobenius[stop] ** 2)
    return np.minimum.accumulate(tails)
