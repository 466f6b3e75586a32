"""The compressed form of a response map: all that the online step needs (Lemma 22)."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ...backend import Array, Backend, backend_of
from ...backend.linalg import norm, r_factor
from ..arithmetic.rounding import require_finite
from ..decay.energy_norm import EnergyAllowance

# A map whose size lies between these is kept as it is: for any safe state, no square overflows or vanishes.
_SMALLEST_ORDINARY = 2.0**-100
_LARGEST_ORDINARY = 2.0**100


class Blocks(NamedTuple):
    """The matrix `left` @ blockdiag(`right`), for stretches of `length` states.

    On a device `right` is one array, in which zeros bring all blocks to one shape.
    """

    left: Array
    right: Any
    length: int
    compiled: Any = None  # on the host, loops for the product that take the samples' norms too

    def to(self, backend: Backend) -> "Blocks":
        """These blocks of the host, in the form that `backend` takes."""
        if backend.is_numpy:
            return self
        ranks = [len(V) for V in self.right]
        rank = max(ranks)
        right = np.stack([np.pad(V, ((0, rank - len(V)), (0, self.length - V.shape[1]))) for V in self.right])
        left_parts = np.split(self.left, np.cumsum(ranks)[:-1], axis=1)
        left = np.hstack([np.pad(U, ((0, 0), (0, rank - U.shape[1]))) for U in left_parts])
        return Blocks(backend.asarray(left), backend.asarray(right), self.length)


@dataclass(frozen=True)
class Stage:
    """The leading rows of an enclosure, and what stands in for the others."""

    rows: Array  # guides, allowance rows, rows of F
    guides: int
    allowance_rows: int
    rest: Array  # ‖rest T x‖ is the norm that the other rows give the part of x along the guides
    tail: float  # their norm on the part outside the guides
    allowance: float
    weights: Array | None
    is_ordinary: bool = True  # if not, its results need scaling, and every sample is marked unsafe
    blocks: Blocks | None = None  # stands in for `rows` in the product
    row_errors: Array | None = None  # then each row of F is wrong by this times ‖x⊥‖,
    guide_error: float = 0.0  # and ‖T x‖² by this times ‖x‖²

    def to(self, backend: Backend, like: "Enclosure") -> "Stage":
        """A stage with blocks, for the copy `like` of its enclosure on that back end."""
        assert self.blocks is not None
        return replace(
            self,
            rows=like.rows[: self.rows.shape[0], :],
            rest=backend.asarray(self.rest),
            weights=like.weights,
            blocks=self.blocks.to(backend),
            row_errors=backend.asarray(self.row_errors),
        )


@dataclass(frozen=True, eq=False)
class Enclosure:
    """Rows that enclose the norm of a response from both sides, more tightly the more of them are used.

    `rows` stacks three groups. The `guides` T span the leading training states, and x⊥ is what is
    left of x outside them. The next `allowance_rows`, and `allowance` ‖x‖, make up the allowance. The
    rest are the rows of F, rotated so that those from r on are at most tails[r] ‖x⊥‖ away from
    coupling[r:] T x. Norms of states are those of `weights * x`, and results are in units of 2^`exponent`.
    """

    rows: Array
    guides: int
    allowance_rows: int
    coupling: np.ndarray
    tails: np.ndarray
    first_depth: int  # the rows that `evaluate` starts with; samples that need more get them all
    allowance: float
    weights: Array | None
    exponent: int = 0  # not zero only at the ends of the range
    cause: str = ""  # of the largest part of the allowance
    energy: EnergyAllowance | None = None  # a further part of the allowance
    lift: np.ndarray | None = None  # undoes the rotation: a column for each row of `coupling`

    def __post_init__(self) -> None:
        require_finite(self.worst_allowance + float(self.tails.sum()) + norm(self.coupling))

    @property
    def depth(self) -> int:
        """The number of rows of F that are kept."""
        return len(self.tails) - 1

    @property
    def width(self) -> int:
        """The number of entries of a state."""
        return int(self.rows.shape[1])

    @property
    def head(self) -> Array:
        """The rows of F that are kept."""
        if not self.depth:
            return self.rows[:0, :]
        return self.rows[self.guides + self.allowance_rows :, :]

    @property
    def worst_allowance(self) -> float:
        """`allowance`, plus the most that `energy` can be for a unit state."""
        if self.energy is None:
            return self.allowance
        return self.allowance + self.energy.worst

    def rest(self, depth: int) -> np.ndarray:
        """A square matrix R, on the host, with ‖R z‖ = ‖coupling[depth:] z‖."""
        R = r_factor(self.coupling[depth:])
        return np.pad(R, ((0, self.guides - len(R)), (0, 0)))

    def stage(self, depth: int) -> Stage:
        """A new stage with this many rows of F. It counts `energy` at its worst, which needs no product."""
        return Stage(
            rows=self.rows[: self.guides + self.allowance_rows + depth, :],
            guides=self.guides,
            allowance_rows=self.allowance_rows,
            rest=backend_of(self.rows).asarray(self.rest(depth)),
            tail=float(self.tails[depth]),
            allowance=self.worst_allowance,
            weights=self.weights,
            is_ordinary=not self.exponent,
        )

    def to(self, backend: Backend) -> "Enclosure":
        """With the rows, the weights and the energy on `backend`. The small arrays stay on the host."""
        weights = None if self.weights is None else backend.asarray(self.weights)
        energy = None if self.energy is None else self.energy.to(backend)
        return replace(self, rows=backend.asarray(self.rows), weights=weights, energy=energy)


def needed_exponent(size: float) -> int:
    """The power of two to take out of a map of this size; none while no square can overflow or vanish."""
    require_finite(size)
    if size == 0 or _SMALLEST_ORDINARY < size < _LARGEST_ORDINARY:
        return 0
    return int(np.frexp(size)[1])
