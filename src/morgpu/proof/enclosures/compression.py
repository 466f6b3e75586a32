"""From a response map to its enclosure (Lemma 22).

The guides, the rotations of F, its part along the guides and the depths are proposals. The tails are measured on F
itself, so a poor proposal costs rows or width, and never correctness.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...backend import Array, backend_of
from ...backend.arrays import host_copies
from ...backend.linalg import as_sparse, column_squares, norm
from ...backend.wide import panels, tail_norms
from ..arithmetic.rounding import SAFETY, gamma, lapack_error, nearly_orthonormal, orthogonality_defect, rotate
from ..expansions.error_map import ResponseMap
from .enclosure import Enclosure, needed_exponent

MOST_GUIDES = 16  # the constant of the interval's ‖x⊥‖ rests on this
STAGE_STEP = 8  # stages end where their rows, with those before F, are a multiple of this; any depth is sound
_WINDOW = 64  # rows after the end of a stage whose 2-norm is taken; the Frobenius norm serves for the others
_SPARSE_SHARE = 0.03  # of the coefficients: sorted rows leave little more than a permutation
_ONLINE_ROUNDINGS = 16  # of the interval's own formulas
_CAUSE = "the states are so large, beside what the output sees of them, that the product with them rounds"


def are_guides(Q: np.ndarray) -> bool:
    """Whether the proposed columns are few enough, and as orthonormal as the interval needs."""
    width, count = Q.shape
    return count <= MOST_GUIDES and orthogonality_defect(Q) <= gamma(4 * (width + 8))


@dataclass(frozen=True, eq=False)
class Draft:
    """A map in units of 2^`exponent`, whose rows were turned by `rotations`, which changed norms by `defect`."""

    response: ResponseMap
    exponent: int
    rotations: tuple[np.ndarray, ...] = ()
    defect: float = 0.0

    @staticmethod
    def of(response: ResponseMap) -> "Draft":
        """In a unit where no square overflows or vanishes."""
        worst_allowance = response.allowance.worst() + response.worst_energy
        exponent = needed_exponent(response.size_with(response.coefficients) + worst_allowance)
        unit = math.ldexp(1.0, -exponent)
        scaled = replace(response.with_allowances_times(unit), coefficients=response.coefficients * unit)
        return Draft(scaled, exponent)

    def compacted(self) -> "Draft":
        """With only the rows of the allowance that are worth their cost online."""
        allowance = self.response.allowance.compact(more_rows=self.response.energy is not None)
        return replace(self, response=replace(self.response, allowance=allowance))

    def rotated(self, Q: np.ndarray) -> "Draft":
        """With QᵀF for F. What Q does not span joins the allowance (Lemma 4)."""
        response = self.response
        order = _as_permutation(Q)
        if order is not None:
            turned = replace(response, coefficients=response.coefficients[order])
            return replace(self, response=turned, rotations=(*self.rotations, Q))
        rotation = rotate(response.coefficients, Q)
        widened = response.allowing(response.size_with(rotation.residual.magnitude()), _CAUSE)
        turned = replace(widened, coefficients=rotation.rotated)
        return Draft(turned, self.exponent, (*self.rotations, Q), self.defect + nearly_orthonormal(rotation.defect))


def _as_permutation(Q: np.ndarray) -> np.ndarray | None:
    """The order of the rows of QᵀF, if they are those of F."""
    height, width = Q.shape
    if not 0 < height == width == np.count_nonzero(Q):
        return None
    order = Q.argmax(axis=0)
    is_permutation = (Q[order, np.arange(width)] == 1).all() and len(set(order)) == width
    return order if is_permutation else None


class Plan(NamedTuple):
    """A proposal: `coupling` ≈ F Tᵀ, the rows of F in the first stage and in all, and whether 2-norms are worth it."""

    coupling: np.ndarray
    first_depth: int
    depth: int
    wants_spectral_tails: bool


class Measures(NamedTuple):
    """Of F⊥ = F − coupling T, on some columns: its rows' squared norms, the Gram matrix of the first rows, and F⊥Tᵀ."""

    squares: Array
    gram: Array
    leak: Array


ShareOut = Callable[[Callable[[list[slice]], Measures], list[slice]], Sequence[Measures]]  # each panel exactly once


def enclose(draft: Draft, guides: Array, plan: Plan, weights: Array | None, share_out: ShareOut) -> Enclosure:
    """The enclosure of a rotated map, for guides that passed `are_guides`. It acts on the states before `weights`."""
    backend = backend_of(guides)
    response = draft.response
    count, width = guides.shape
    allowance_rows = backend.zeros(0, width) if response.allowance.rows is None else response.allowance.rows
    top = count + allowance_rows.shape[0]
    rows = backend.empty(top + plan.depth, width)
    rows[:top, :] = backend.xp.concat([guides, allowance_rows])
    measures = _fill(rows, top, response, guides, plan, share_out)
    if weights is not None:
        rows *= weights

    frobenius_tails = tail_norms(measures.squares)
    rounding = _rounding(draft, plan.coupling, float(frobenius_tails[0]), norm(measures.leak), allowance_rows)
    response = response.allowing(rounding, _CAUSE)
    stage_ends = range(-top % STAGE_STEP, plan.first_depth + 1, STAGE_STEP)
    tails = SAFETY * _spectral_tails(frobenius_tails, measures.gram, stage_ends)

    Q, R = np.linalg.qr(plan.coupling[plan.depth :])  # the dropped rows count only along the guides, so few will do
    *earlier_rotations, last = draft.rotations
    lift = np.hstack([last[:, : plan.depth], last[:, plan.depth :] @ Q])
    for rotation in reversed(earlier_rotations):
        lift = rotation @ lift
    return Enclosure(
        rows=rows,
        guides=count,
        allowance_rows=allowance_rows.shape[0],
        coupling=np.concatenate([plan.coupling[: plan.depth], R]),
        tails=tails[: plan.depth + 1],
        first_depth=plan.first_depth,
        allowance=SAFETY * response.allowance.scalar,
        weights=weights,
        exponent=draft.exponent,
        cause=response.cause,
        energy=response.energy,
        lift=lift,
    )


def forming_error(response: ResponseMap, guides: int, more_size: float = 0.0) -> float:
    """A bound on the rounding of forming F and F⊥, where the terms along the guides have at most `more_size`."""
    terms = response.coefficients.shape[1] + 2 * guides + 1
    return gamma(terms) * (response.size_with(response.coefficients) + more_size)


def _rounding(draft: Draft, coupling: np.ndarray, outside: float, leak: float, allowance_rows: Array) -> float:
    """What the allowance gains, for a unit state. `outside` is ‖F⊥‖, and `leak` is ‖F⊥Tᵀ‖ as computed."""
    height, count = coupling.shape
    width = allowance_rows.shape[1]
    inside = norm(coupling)
    forming = forming_error(draft.response, count, 2 * count * inside + outside)
    along_guides = leak + math.sqrt(count) * gamma(width) * (outside + inside) + 2 * lapack_error(coupling) * inside
    online_share = gamma(width + height + 2 * count + _ONLINE_ROUNDINGS) + draft.defect
    online = online_share * (outside + 2 * inside) + gamma(width) * norm(allowance_rows)
    return forming + along_guides + online


def _fill(rows: Array, top: int, response: ResponseMap, guides: Array, plan: Plan, share_out: ShareOut) -> Measures:
    """Write the leading rows of F into `rows` from `top` on, and measure all of F⊥; on the host."""
    backend = backend_of(rows)
    height, count = plan.coupling.shape
    in_gram = min(plan.first_depth + _WINDOW, height) if plan.wants_spectral_tails else 0
    coupling = backend.asarray(plan.coupling)
    projecting = backend.asarray(np.hstack([response.coefficients, -plan.coupling]))  # of the blocks and the guides
    sparse = as_sparse(projecting, _SPARSE_SHARE) if backend.is_numpy else None
    if sparse is not None:
        projecting = sparse

    def fill(share: list[slice]) -> Measures:
        squares = backend.zeros(height)
        gram = backend.zeros(in_gram, in_gram)
        leak = backend.zeros(height, count)
        for columns in share:
            outside = projecting @ backend.xp.concat([block[:, columns] for block in (*response.blocks, guides)])
            if plan.depth:
                rows[top:, columns] = outside[: plan.depth, :] + coupling[: plan.depth, :] @ guides[:, columns]
            squares += column_squares(outside.T)
            gram += outside[:in_gram, :] @ outside[:in_gram, :].T
            leak += outside @ guides[:, columns].T
        return Measures(squares, gram, leak)

    shares = share_out(fill, list(panels(height, rows.shape[1], backend)))
    totals = [sum(others, first) for first, *others in zip(*shares, strict=True)]
    return Measures(*host_copies(*totals))


def _spectral_tails(frobenius: np.ndarray, gram: np.ndarray, depths: range) -> np.ndarray:
    """The Frobenius tails, lowered to bounds on the 2-norm at the depths where stages end."""
    tails = frobenius.copy()
    for depth in depths:
        stop = min(depth + _WINDOW, len(gram))
        if depth < stop:
            largest_square = np.linalg.eigvalsh(gram[depth:stop, depth:stop])[-1]
            tails[depth] = math.sqrt(max(largest_square, 0.0) + frobenius[stop] ** 2)
    return np.minimum.accumulate(tails)
