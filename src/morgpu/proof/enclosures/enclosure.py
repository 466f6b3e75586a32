"""The compressed form of a response map: all that the online step needs (Lemma 22)."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ..._cache import Memo
from ...backend import Array, Backend, backend_of
from ...backend.linalg import norm, r_factor
from ..arithmetic.rounding import require_finite
from ..decay.energy_norm import EnergyAllowance


class Blocks(NamedTuple):
    """The matrix `left` @ blockdiag(`right`), for stretches of `length` states.

    On a device `right` is one array, in which zeros bring all blocks to one shape.
    """

    left: Array
    right: Any
    length: int
    compiled: Any = None  # on the host, loops for the product that take the samples' norms too

    def to(self, backend: Backend) -> "Blocks":
        if backend.is_numpy:
            return self
        rank, edges = max(map(len, self.right)), np.cumsum([len(V) for V in self.right])[:-1]
        right = np.stack([np.pad(V, ((0, rank - len(V)), (0, self.length - V.shape[1]))) for V in self.right])
        left = np.hstack([np.pad(U, ((0, 0), (0, rank - U.shape[1]))) for U in np.split(self.left, edges, axis=1)])
        return Blocks(backend.asarray(left), backend.asarray(right), self.length)


@dataclass(frozen=True)
class Stage:
    """The leading rows of an enclosure, and what stands in for the others."""

    rows: Array  # guides, allowance rows, rows of F
    guides: int
    allowance_rows: int
    rest: Array  # |rest Tᵀx| is the norm that the other rows give the part of x along the guides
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
        rows, rest, errors = (
            like.rows[: self.rows.shape[0], :],
            backend.asarray(self.rest),
            backend.asarray(self.row_errors),
        )
        return replace(
            self, rows=rows, rest=rest, weights=like.weights, blocks=self.blocks.to(backend), row_errors=errors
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
    _stages: Memo[int, Stage] = field(default_factory=Memo, init=False, repr=False)

    def __post_init__(self) -> None:
        energy = self.energy.worst if self.energy else 0.0
        require_finite(self.allowance + energy + float(self.tails.sum()) + norm(self.coupling))

    @property
    def depth(self) -> int:
        return len(self.tails) - 1

    @property
    def width(self) -> int:
        return int(self.rows.shape[1])

    @property
    def head(self) -> Array:
        return self.rows[self.guides + self.allowance_rows :, :] if self.depth else self.rows[:0, :]

    def last_stage(self) -> Stage:
        """All rows, and the allowance without `energy`."""
        return replace(self.stage(self.depth), allowance=self.allowance)

    def rest(self, depth: int) -> np.ndarray:
        """That of the stage, on the host."""
        known = r_factor(self.coupling[depth:])
        return np.pad(known, ((0, self.guides - len(known)), (0, 0)))

    def stage(self, depth: int) -> Stage:
        """With `energy` at its worst, which needs no product."""
        return self._stages.get(depth, lambda: self._make_stage(depth))

    def _make_stage(self, depth: int) -> Stage:
        return Stage(
            self.rows[: self.guides + self.allowance_rows + depth, :],
            self.guides,
            self.allowance_rows,
            backend_of(self.rows).asarray(self.rest(depth)),
            float(self.tails[depth]),
            self.allowance + (self.energy.worst if self.energy else 0.0),
            self.weights,
            is_ordinary=not self.exponent,
        )

    def to(self, backend: Backend) -> "Enclosure":
        weights = None if self.weights is None else backend.asarray(self.weights)
        return replace(self, rows=backend.asarray(self.rows), weights=weights)


def needed_exponent(size: float) -> int:
    """The power of two to take out of a map of this size; none while no square can overflow or vanish."""
    require_finite(size)
    return 0 if size == 0 or 2.0**-100 < size < 2.0**100 else int(np.frexp(size)[1])
