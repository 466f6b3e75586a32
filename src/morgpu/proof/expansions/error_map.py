"""The matrix F with ‖F x0‖ = the L2 error of the free response, before it is compressed (Lemma 17)."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ...backend import Array, backend_of, to_host
from ...backend.linalg import norm, row_norms
from ...backend.wide import panels, stacked_product
from ..arithmetic.rounding import SAFETY, gamma
from ..decay.allowance import Allowance
from ..decay.energy_norm import EnergyAllowance
from .basis import Channel, empty_basis
from .comparison import Comparison
from .expansion import Expansion

_FULL = "the full model's slowest states decay so slowly, beside its fastest, that they amplify the solver's residual"
_REDUCED = "the reduced model is so ill-conditioned that the rounding of its own matrices matters"


@dataclass(frozen=True, eq=False)
class ResponseMap:
    """A response that is within allowance(x0) + energy(x0), in L2, of G e^{St} F x0, with (S, G) output-normal.

    F is `coefficients`, on the host, times the stacked `blocks`. `cause` names the largest part of the allowance.
    """

    coefficients: Array
    blocks: list[Array]
    allowance: Allowance
    channels: Callable[[], list[Channel]]  # S and G, which only a horizon needs
    cause: str
    energy: EnergyAllowance | None
    row_norms: np.ndarray  # of the blocks
    comparison: Comparison | None = None  # with the reduced model, if this is an error
    is_ordered: bool = False  # whether sorting the rows of F orders them about as well as a rotation

    def size_with(self, coefficients: Array) -> float:
        """A bound on the norm of K times the stacked blocks, for every K with |K| ≤ |coefficients|."""
        return SAFETY * float(row_norms(coefficients.T) @ self.row_norms)

    def with_blocks(self, blocks: list[Array]) -> "ResponseMap":
        return replace(self, blocks=blocks, row_norms=np.concatenate([to_host(row_norms(M)) for M in blocks]))

    def norm(self) -> float:
        """A bound on ‖F‖, from its panels."""
        height, width = self.coefficients.shape[0], self.blocks[0].shape[1]
        parts = (
            stacked_product(self.coefficients, self.blocks, columns)
            for columns in panels(height, width, backend_of(*self.blocks))
        )
        return SAFETY * math.hypot(*map(norm, parts)) + self.rounding()

    def rounding(self) -> float:
        """A bound on the error of forming F."""
        return gamma(self.coefficients.shape[1]) * self.size_with(self.coefficients)

    def allowing(self, more: float, cause: str) -> "ResponseMap":
        """This map with `more` ‖x0‖ added to its allowance."""
        cause = cause if more > self.allowance.worst() else self.cause
        return replace(self, allowance=self.allowance + Allowance(more), cause=cause)


def output_map(full: Expansion) -> ResponseMap:
    """The full model's free response."""
    rows, basis = full.factor.rows, full.basis
    mixing = np.eye(rows.shape[0]) if full.factor.mixing is None else full.factor.mixing
    channels, sizes = lambda: basis.channels(empty_basis(basis)), to_host(row_norms(rows))
    return ResponseMap(
        mixing, [rows], full.allowance, channels, _FULL, full.energy, sizes, is_ordered=full.factor.is_ordered
    )
