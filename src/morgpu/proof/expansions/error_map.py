"""The matrix F with ‖F x0‖ = the L2 error of the free response, before it is compressed (Lemma 17)."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...backend import Array, backend_of, to_host
from ...backend.linalg import block_diagonal, column_norms, norm, row_norms
from ...backend.wide import panels, stacked_product
from ..arithmetic.rounding import SAFETY, gamma
from ..decay.allowance import Allowance
from ..decay.energy_norm import EnergyAllowance
from .basis import Basis, Channel, DenseBasis, empty_basis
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

    @property
    def worst_energy(self) -> float:
        """A bound on `energy` at any unit state."""
        return self.energy.worst if self.energy else 0.0

    def size_with(self, coefficients: Array) -> float:
        """A bound on the norm of K times the stacked blocks, for every K with |K| ≤ |coefficients|."""
        return SAFETY * float(column_norms(coefficients) @ self.row_norms)

    def with_blocks(self, blocks: list[Array]) -> "ResponseMap":
        return replace(self, blocks=blocks, row_norms=np.concatenate([to_host(row_norms(M)) for M in blocks]))

    def norm(self) -> float:
        """A bound on ‖F‖, from its panels."""
        every = panels(self.coefficients.shape[0], self.blocks[0].shape[1], backend_of(*self.blocks))
        sizes = [norm(stacked_product(self.coefficients, self.blocks, columns)) for columns in every]
        return SAFETY * math.hypot(*sizes) + self.rounding()

    def rounding(self) -> float:
        """A bound on the error of forming F."""
        return gamma(self.coefficients.shape[1]) * self.size_with(self.coefficients)

    def allowing(self, more: float, cause: str) -> "ResponseMap":
        """This map with `more` ‖x0‖ added to its allowance."""
        main_cause = cause if more > self.allowance.worst() else self.cause
        return replace(self, allowance=self.allowance + Allowance(more), cause=main_cause)

    def with_allowances_times(self, factor: float) -> "ResponseMap":
        energy = None if self.energy is None else self.energy * factor
        return replace(self, allowance=self.allowance * factor, energy=energy)

    def without_energy(self) -> "ResponseMap":
        """With the largest value of `energy` in the allowance instead."""
        return replace(self, allowance=self.allowance + Allowance(self.worst_energy), energy=None)


def output_map(full: Expansion) -> ResponseMap:
    """The full model's free response."""
    rows = full.factor.rows
    basis = full.basis
    return ResponseMap(
        coefficients=np.eye(rows.shape[0]) if full.factor.mixing is None else full.factor.mixing,
        blocks=[rows],
        allowance=full.allowance,
        channels=lambda: basis.channels(empty_basis(basis)),
        cause=_FULL,
        energy=full.energy,
        row_norms=to_host(row_norms(rows)),
        is_ordered=full.factor.is_ordered,
    )


def leading_part(basis: Basis, output: ResponseMap, count: int) -> tuple[DenseBasis, ResponseMap] | None:
    """The first `count` states of a basis and of the `output` in it, with the others in the allowance (Lemma 27a).

    This holds for L2 norms of the free response, and for nothing else. None if the basis cannot be cut there.
    """
    leading = basis.leading(count)
    if leading is None:
        return None
    tail = replace(output, coefficients=output.coefficients[count:])
    of_tail = Allowance(tail.rounding(), stacked_product(tail.coefficients, tail.blocks, slice(None)))
    return leading, replace(
        output,
        allowance=(output.allowance + of_tail).compact(output.energy is not None),
        coefficients=output.coefficients[:count],
        channels=lambda: leading.channels(empty_basis(leading)),
    )


def less_reduced_response(output: ResponseMap, reduced: Comparison, state_map: Array) -> ResponseMap:
    """`output` less the reduced response from x̂0 = M x0, in the joint basis: F = [W − X M; W₂M]."""
    M = state_map * backend_of(state_map).asarray(reduced.weights[:, None])
    coefficients = block_diagonal(output.coefficients, reduced.rest.factor.rows)
    coefficients[: reduced.X.mid.shape[0], output.coefficients.shape[1] :] = -reduced.X.mid
    more_rows = output.energy is not None  # smooth states are small for all the rows, and not in norm
    of_reduced = reduced.allowance().after(M).compact(more_rows)
    allowance = (output.allowance + of_reduced).compact(more_rows)
    is_mostly_reduced = allowance.worst() > 2 * (output.allowance.worst() + output.worst_energy)
    return ResponseMap(
        coefficients=coefficients,
        blocks=[*output.blocks, M],
        allowance=allowance,
        channels=partial(reduced.basis.channels, reduced.rest.basis),
        cause=_REDUCED if is_mostly_reduced else _FULL,
        energy=output.energy,
        row_norms=np.append(output.row_norms, to_host(row_norms(M))),
        comparison=reduced,
        is_ordered=output.is_ordered,
    )
