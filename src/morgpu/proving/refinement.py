"""A proposal for a dense expansion with about twice the digits, for stiff or barely damped models.

The poles of a basis are rounded, so it misses a little of the response, which a second basis then holds.
"""

from dataclasses import replace

from ..backend import Array, backend_of
from ..backend.linalg import block_diagonal
from ..equations.modal import ModalForm
from ..equations.sign import LyapunovSolver
from ..equations.sylvester import sign_sweep
from ..proof.arithmetic.extended import Extended, extended_block
from ..proof.arithmetic.rounding import Ball
from ..proof.decay.protocol import Decay
from ..proof.expansions.basis import DenseBasis, output_normal
from ..proof.expansions.expansion import Expansion, check_fine_expansion
from .decay import decay_of_basis
from .expansion import expand_dense

_CORRECTIONS = 2  # each gains as many digits as the solver has


def refine_expansion(first: Expansion[DenseBasis], A: Extended, C: Ball, sign: LyapunovSolver) -> Expansion | None:
    """Project the response on the basis of `first`, expand what is left, and have the two checked together."""
    basis = first.basis
    output = Extended.of(C)
    G = Extended.of(basis.G.mid)
    X = Extended.of(first.factor.rows)
    for _ in range(_CORRECTIONS):
        residual = basis.exact_S.center().T @ X + X @ A.center() + G.T @ output
        correction = _correction(basis.S.mid, A.high, residual.high, sign)
        if correction is None:
            return None
        X = (X + Extended.of(correction)).center()

    second, second_rows = _expansion_of_rest(A.high, (output - G @ X).high, sign, first.decay)
    joint_G = backend_of(C.mid).xp.concat([basis.G.mid, second.G.mid], axis=1)
    joint = output_normal(block_diagonal(basis.S.mid, second.S.mid), joint_G, decay_of_basis)
    W = extended_block([[X], [Extended.of(second_rows)]])
    found = check_fine_expansion(A, C, joint, W, first.decay)
    return replace(found, factor=replace(found.factor, is_ordered=first.factor.is_ordered))


def _correction(S: Array, A: Array, residual: Array, sign: LyapunovSolver) -> Array | None:
    """X with Sᵀ X + X A + residual = 0."""
    if isinstance(sign, ModalForm):
        return sign.project(S, residual)
    solved = sign_sweep(S.T, A, -residual)
    return None if solved is None else solved[0]


def _expansion_of_rest(A: Array, C: Array, sign: LyapunovSolver, decay: Decay) -> tuple[DenseBasis, Array]:
    """A basis and the rows for C e^{At}."""
    modal = sign.expand(C) if isinstance(sign, ModalForm) else None
    if modal is not None:
        return output_normal(modal.lower(), modal.G), modal.rows
    found = expand_dense(Ball(A), Ball(C), sign.factor(C.T, transposed=True), decay)
    return found.basis, found.factor.rows
