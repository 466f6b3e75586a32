"""The compressed form of a response map: all that the online step needs."""

import math
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from ..backend import UNIT, Array, Backend, backend_of, to_host
from ..backend.linalg import column_squares, largest, norm, power_of_two, r_factor, row_norms
from ..backend.threads import cores, run_all
from ..backend.twins import Stage
from ..equations.allowance import Allowance
from ..equations.rows import left_vectors, panels, sketch, sketch_width, stacked_product, tail_norms
from ..equations.scaling import scale_rows
from .error_map import ResponseMap

_MAX_GUIDES = 16
_GUIDE_FLOOR = 1e-7
_WORTH_STAGES = 100_000  # entries of the rows; below this a second stage costs more than it saves
_FIRST_STAGE = 1e-5  # the tail of the first stage, as a share of ‖F‖
_WINDOW = 64


@dataclass(frozen=True, eq=False)
class Enclosure:
    """Rows that enclose ‖F x‖ from both sides, more tightly the more of them are used.

    `rows` stacks three groups. The guides Tᵀ span the leading training states, and x⊥ is what is
    left of x outside them. The drift rows and `slack` make up the allowance. The rest are the rows
    of F, rotated so that those from r on are at most tails[r] ‖x⊥‖ away from coupling[r:] Tᵀx.
    Norms of states are those of `weights * x`.
    """

    rows: Array
    guides: int
    drifts: int
    coupling: np.ndarray
    tails: np.ndarray
    first_depth: int  # the rows that `evaluate` starts with; samples that need more get them all
    slack: float
    weights: Array | None
    _stages: dict[int, Stage] = field(default_factory=dict, init=False, repr=False)

    @property
    def depth(self) -> int:
        return len(self.tails) - 1

    @property
    def width(self) -> int:
        return int(self.rows.shape[1])

    @property
    def head(self) -> Array:
        return self.rows[self.guides + self.drifts :, :] if self.depth else self.rows[:0, :]

    def stage(self, depth: int) -> Stage:
        if depth not in self._stages:
            rest = np.zeros((self.guides, self.guides))
            known = r_factor(self.coupling[depth:])
            rest[: len(known)] = known
            self._stages[depth] = Stage(
                self.rows[: self.guides + self.drifts + depth, :],
                self.guides,
                self.drifts,
                backend_of(self.rows).asarray(rest),
                float(self.tails[depth]),
                self.slack,
                self.weights,
            )
        return self._stages[depth]

    def to(self, backend: Backend) -> "Enclosure":
        weights = None if self.weights is None else backend.asarray(self.weights)
        return replace(self, rows=backend.asarray(self.rows), weights=weights)


def guide_rows(training: Array | None, backend: Backend, width: int) -> Array:
    """Orthonormal rows that span the leading directions of the training states."""
    if training is None or largest(training) == 0:
        return backend.zeros(0, width)
    xp = backend.xp
    if training.shape[1] > 4 * _MAX_GUIDES:
        training = training @ backend.random(training.shape[1], 4 * _MAX_GUIDES)
    leading = training @ left_vectors(sketch(training.T, sketch_width(training.shape[1])))
    sizes = to_host(row_norms(leading.T))
    count = min(int((sizes > _GUIDE_FLOOR * sizes[0]).sum()), _MAX_GUIDES, width)
    return xp.linalg.qr(leading[:, :count])[0].T


def compress(response: ResponseMap, guides: Array, weights: Array | None) -> Enclosure:
    """Order the rows of F by weight, and keep those that matter beside the allowance.

    A sketch proposes the order. The tails are then measured on F itself, so a poor sketch costs
    rows and never correctness.
    """
    backend = backend_of(guides)
    xp, blocks, allowance = backend.xp, response.blocks, response.allowance.compact()
    forming = 2 * (sum(response.coefficients.shape) + 8) * UNIT * float(xp.sum(response.spreads()))
    if response.coefficients.shape[0] > response.coefficients.shape[1]:
        response = replace(response, coefficients=r_factor(response.coefficients))
    height, width = response.coefficients.shape[0], guides.shape[1]
    everything = slice(None)
    along = stacked_product(response.coefficients, [block @ guides.T for block in blocks], everything)
    sketches = [sketch(block, sketch_width(height)) for block in (*blocks, guides)]
    outside = stacked_product(response.coefficients, sketches[:-1], everything) - along @ sketches[-1]
    U = left_vectors(outside)
    proposed = tail_norms(to_host(column_squares((U.T @ outside).T)))
    depth = int(np.argmax(proposed <= (allowance.scalar + forming) / 4))
    drift = backend.zeros(0, width) if allowance.rows is None else allowance.rows
    count, top = guides.shape[0], guides.shape[0] + drift.shape[0]
    first = int(np.argmax(proposed <= _FIRST_STAGE * proposed[0])) + count
    first += -(top + first) % 8
    if depth * width < _WORTH_STAGES or first > 0.7 * depth:
        first = depth
    elif count:  # let the first stage end with rows that take up all that the guides couple to later ones
        later = slice(first - count, depth)
        U[:, later] = U[:, later] @ xp.linalg.qr(U[:, later].T @ along, mode="complete")[0]
    coefficients, along = U.T @ response.coefficients, U.T @ along

    measured = min(first + _WINDOW, height) if depth * width >= _WORTH_STAGES else 0
    rows = backend.empty(top + depth, width)
    rows[:top, :] = xp.concat([guides, drift])
    projecting = xp.concat([coefficients, -along], axis=1)

    def fill(share: list[slice]) -> tuple[Array, Array]:
        squares, gram = backend.zeros(height), backend.zeros(measured, measured)
        for columns in share:
            panel = projecting @ xp.concat([block[:, columns] for block in (*blocks, guides)])
            if depth:
                rows[top:, columns] = panel[:depth, :] + along[:depth, :] @ guides[:, columns]
            squares += column_squares(panel.T)
            gram += panel[:measured, :] @ panel[:measured, :].T
        return squares, gram

    every = list(panels(height, width))
    shares = run_all([partial(fill, every[i :: cores()]) for i in range(min(cores(), len(every)))], backend)
    squares, gram = (sum(parts) for parts in zip(*shares, strict=True))
    tails, coupling = tail_norms(to_host(squares)), to_host(along)
    online = 2 * (width + height + 16) * UNIT * math.hypot(tails[0], np.linalg.norm(coupling))
    if weights is not None:
        rows *= weights
    coupling = np.concatenate([coupling[:depth], r_factor(coupling[depth:])])
    tails = 1.001 * _spectral_tails(tails, to_host(gram), range(-top % 8, first + 1, 8))[: depth + 1]
    slack = 1.001 * (allowance.scalar + forming + online)
    return Enclosure(rows, count, drift.shape[0], coupling, tails, first, slack, weights)


def _spectral_tails(frobenius: np.ndarray, gram: np.ndarray, depths: range) -> np.ndarray:
    """The Frobenius tails, lowered to bounds on the 2-norm at the depths where stages end."""
    tails = frobenius.copy()
    for depth in depths:
        stop = min(depth + _WINDOW, len(gram))
        if depth < stop:
            top = np.linalg.eigvalsh(gram[depth:stop, depth:stop])[-1]
            tails[depth] = math.sqrt(max(top, 0.0) + frobenius[stop] ** 2)
    return np.minimum.accumulate(tails)


def restricted(parent: Enclosure, basis: Array) -> Enclosure:
    """The enclosure of v ↦ ‖F basis v‖, whose size does not depend on the number of states."""
    backend = backend_of(basis)
    xp, width, count = backend.xp, parent.width, basis.shape[1]
    units = power_of_two(xp.max(xp.abs(scale_rows(basis, parent.weights)), axis=0))
    units = units * power_of_two(row_norms(scale_rows(basis / units, parent.weights).T))
    basis = basis / units
    step = max(256, math.isqrt(width))  # summing in blocks rounds like 2√N terms instead of N
    blocks = (slice(start, min(start + step, width)) for start in range(0, width, step))
    Y: Array = sum(parent.rows[:, block] @ basis[block, :] for block in blocks)
    split = parent.guides + parent.drifts
    scaled, along = scale_rows(basis, parent.weights), Y[: parent.guides, :]
    guides = parent.rows[: parent.guides, :] / (1.0 if parent.weights is None else parent.weights)
    allowance = Allowance(0.0, r_factor(scaled) * parent.slack)
    allowance += Allowance(0.0, r_factor(scaled - guides.T @ along) * float(parent.tails[-1]))
    if parent.drifts:
        allowance += Allowance(0.0, Y[parent.guides : split, :])
    rest = backend.asarray(parent.coupling[parent.depth :]) @ along
    head = r_factor(xp.concat([Y[split:, :], rest]) if parent.depth else rest)
    drift = r_factor(allowance.rows)
    size = math.hypot(np.linalg.norm(parent.tails), np.linalg.norm(parent.coupling))  # at least ‖F‖
    terms = min(step, width) + width / step + parent.depth + 2 * count + 16
    slack = 2 * UNIT * (terms * size * norm(scaled) + width * norm(drift))
    depth = head.shape[0]
    tails = np.append(np.full(depth, norm(head)), 0.0)
    return Enclosure(
        xp.concat([drift, head]) * units, 0, drift.shape[0], np.zeros((depth, 0)), tails, depth, slack, units
    )
