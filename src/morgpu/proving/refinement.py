"""A dense expansion with about twice the digits, for stiff or barely damped models (Lemma 12).

The poles of a basis are rounded, so it misses a little of the response, which a second basis then holds.
"""

from ..backend import Array, backend_of
from ..backend.linalg import block_diagonal
from ..equations.modal import ModalForm
from ..equations.sign import LyapunovSolver
from ..equations.sylvester import sign_sweep
from ..proof.arithmetic.extended import Extended, extended_block
from ..proof.arithmetic.rounding import Ball
from ..proof.decay.protocol import Decay
from ..proof.expansions.basis import DenseBasis, output_normal
from ..proof.expansions.expansion import Expansion, expand_dense
from ..proof.expansions.factor import Factor

_CORRECTIONS = 2


def refine_expansion(first: Expansion[DenseBasis], A: Extended, C: Ball, sign: LyapunovSolver) -> Expansion | None:
    """Project the response on the basis of `first`, expand what is left, and check the two together."""
    xp, basis, output = backend_of(C.mid).xp, first.basis, Extended.of(C)
    X, G = Extended.of(first.factor.rows), Extended.of(basis.G.mid)
    for _ in range(_CORRECTIONS):
        residual = (basis.exact_S.center().T @ X + X @ A.center() + G.T @ output).high
        if (correction := _correction(basis.S.mid, A.high, residual, sign)) is None:
            return None
        X = (X + Extended.of(correction)).center()
    second, rows = _proposal(A.high, (output - G @ X).high, sign, first.decay)
    lower = xp.tril(block_diagonal(basis.S.mid, second.S.mid), k=-1)
    joint = output_normal(lower, xp.concat([basis.G.mid, second.G.mid], axis=1))
    W = extended_block([[X], [Extended.of(rows)]]).center()
    output_residual = (output - Extended.of(joint.G.mid) @ W).ball().norm()
    state_residual = (W @ A - joint.exact_S @ W).ball().magnitude()
    factor = Factor(W.high, is_ordered=first.factor.is_ordered)
    return Expansion(
        joint, factor, first.decay, output_residual, state_residual, W.low.norm(), factor_radius=W.low.magnitude()
    )


def _correction(S: Array, A: Array, residual: Array, sign: LyapunovSolver) -> Array | None:
    """X with Sᵀ X + X A + residual = 0."""
    if isinstance(sign, ModalForm):
        return sign.project(S, residual)
    solved = sign_sweep(S.T, A, -residual)
    return None if solved is None else solved[0]


def _proposal(A: Array, C: Array, sign: LyapunovSolver, decay: Decay) -> tuple[DenseBasis, Array]:
    """A basis and the rows for C e^{At}."""
    if isinstance(sign, ModalForm) and (modal := sign.expand(C)):
        return output_normal(modal.lower(), modal.G), modal.rows
    found = expand_dense(Ball(A), Ball(C), sign.factor(C.T, transposed=True), decay)
    return found.basis, found.factor.rows
