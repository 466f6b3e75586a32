"""From a response map to its enclosure (Lemma 22)."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...backend import Array, backend_of
from ...backend.arrays import host_copies
from ...backend.linalg import as_sparse, column_squares
from ...backend.threads import cores, run_all
from ...backend.wide import panels, stacked_product, tail_norms
from ...equations.rows import left_vectors, sketch, sketch_width
from ..arithmetic.rounding import rotate
from ..decay.allowance import Allowance
from ..expansions.error_map import ResponseMap

_MAX_GUIDES = 16
_GUIDE_FLOOR = 1e-7
_WORTH_STAGES = 100_000  # entries of the rows; below this a second stage costs more than it saves
_FIRST_STAGE = 1e-5  # the tail of the first stage, as a share of ‖F‖
_WINDOW = 64
_SPARSE_SHARE = 0.03  # of the coefficients: sorted rows leave little more than a permutation
_CAUSE = "the states are so large, beside what the output sees of them, that the product with them rounds"


class _Proposal(NamedTuple):
    """A rotation that orders the rows of F by weight, and the depths of the first and the last stage."""

    rotation: Array
    along: Array  # about F Tᵀ
    first: int
    depth: int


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
