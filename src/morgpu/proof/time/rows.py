"""Matrices that act on a state together with its input, with a bound on their error for each part.

A column z = [w; v] holds a state w. If there are m inputs, v holds their m values at the start of an interval of
time, and then their m rises over it. The sizes of z are ‖w‖, followed by a bound on each entry of v.
"""

from dataclasses import dataclass

import numpy as np

from ...backend.linalg import column_norms
from ..arithmetic.rounding import SAFETY, Ball, gamma, magnitude_norm, require_finite

_FORMING = 32  # roundings that v takes from the user's values, relative to its sizes


@dataclass(frozen=True, eq=False)
class Rows:
    """`matrix` z is within `errors` · (the sizes of z) of what it stands for, in norm."""

    matrix: np.ndarray
    errors: np.ndarray

    def __post_init__(self) -> None:
        require_finite(float(self.errors.sum()))

    @staticmethod
    def of(ball: Ball, order: int) -> "Rows":
        """For any member of a ball, whose first `order` columns act on w."""
        return Rows(ball.mid, block_norms(ball.radii(), order))

    @property
    def inputs(self) -> int:
        return (len(self.errors) - 1) // 2

    @property
    def order(self) -> int:
        return int(self.matrix.shape[1]) - 2 * self.inputs

    def norms(self) -> np.ndarray:
        """For w and for each entry of v, a bound on what a unit of it gives."""
        return block_norms(self.matrix, self.order)

    def widened(self, errors: np.ndarray) -> "Rows":
        return Rows(self.matrix, self.errors + errors)

    def with_rounding(self) -> "Rows":
        """With errors that also cover forming z, and the product with it."""
        rounding = gamma(self.matrix.shape[1] + _FORMING) * self.norms()
        return Rows(self.matrix, SAFETY * (self.errors + rounding))

    def on_first_half(self) -> "Rows":
        """The same for the z of an interval twice as long, whose rises are twice as large."""
        return Rows(self.matrix * halved_rises(self.order, self.inputs), self.errors * halved_rises(1, self.inputs))


def halved_rises(states: int, inputs: int) -> np.ndarray:
    """Factors for the entries of z, or for its sizes: ½ for the rises, and 1 for the others."""
    return np.append(np.ones(states + inputs), np.full(inputs, 0.5))


def block_norms(M: np.ndarray, order: int) -> np.ndarray:
    """Numbers whose product with the sizes of z bounds ‖K z‖, for every K with |K| ≤ |M|."""
    return np.append(magnitude_norm(M[:, :order]), SAFETY * column_norms(M[:, order:]))
