"""A dense expansion with about twice the digits, for stiff or barely damped models (Lemma 12).

The poles of a basis are rounded, so it misses a little of the response, which a second basis then holds.
"""

from ..backend import backend_of
from ..backend.linalg import block_diagonal
from ..equations.rows import Factor
from ..equations.sign import LyapunovSolver
from ..equations.sylvester import sign_sweep
from .basis import DenseBasis, output_normal
from .expansion import Expansion, expand_dense
from .extended import Extended, extended_block
from .rounding import Ball

_CORRECTIONS = 2


def refine_expansion(first: Expansion[DenseBasis], A: Extended, C: Ball, sign: LyapunovSolver) -> Expansion | None:
    """Project the response on the basis of `first`, expand what is left, and check the two together."""
    xp, basis, output = backend_of(C.mid).xp, first.basis, Extended.of(C)
    X, G = Extended.of(first.factor.rows), Extended.of(basis.G.mid)
    for _ in range(_CORRECTIONS):
        residual = (basis.exact_S.center().T @ X + X @ A.center() + G.T @ output).high
        if (solved := sign_sweep(basis.S.mid.T, A.high, -residual)) is None:
            return None
        X = (X + Extended.of(solved[0])).center()
    left = (output - G @ X).high
    second = expand_dense(Ball(A.high), Ball(left), sign.factor(left.T, transposed=True), first.decay)
    lower = xp.tril(block_diagonal(basis.S.mid, second.basis.S.mid), k=-1)
    joint = output_normal(lower, xp.concat([basis.G.mid, second.basis.G.mid], axis=1))
    W = extended_block([[X], [Extended.of(second.factor.rows)]]).center()
    output_residual = (output - Extended.of(joint.G.mid) @ W).ball().norm()
    state_residual = (W @ A - joint.exact_S @ W).ball().magnitude()
    return Expansion(joint, Factor(W.high), first.decay, output_residual, state_residual, W.low.norm())
