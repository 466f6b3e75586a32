"""A reduced response in the basis of the full one (Lemma 16).

It splits into its projection X x̂0 on the basis, and an orthogonal remainder with the output matrix R:

    Sᵀ X + X Â + Gᵀ Ĉ = 0,    R = Ĉ − G X.

For an ADI factor this is the replay of its shifts on the reduced model. The remainder has its own
dense expansion, so it does not matter how far the reduced poles lie from the shifts.
"""

from dataclasses import dataclass

from ...backend import Array, backend_of
from ...backend.linalg import largest, norm, power_of_two, row_norms
from ..arithmetic.extended import Extended
from ..arithmetic.rounding import Ball, block
from ..decay.allowance import Allowance
from .basis import Basis, DenseBasis
from .expansion import Expansion, forcing_allowance


@dataclass(frozen=True, eq=False)
class Comparison:
    """In the states `weights * x̂`: X, a bound on the residual of its equation, and the expansion of R e^{Ât}."""

    basis: Basis
    weights: Array
    X: Ball
    residual: Array
    rest: Expansion[DenseBasis]

    def allowance(self) -> Allowance:
        """A bound, in L2, on what the joint basis misses of the reduced response."""
        decay = self.rest.decay
        by_integral = forcing_allowance(decay, self.residual, 1e-3 * norm(self.X.mid))
        by_gain = Allowance(decay.l2 * self.basis.known_gain(self.residual))
        return min(by_integral, by_gain, key=Allowance.worst) + self.rest.allowance + Allowance(self.X.error())

    def remainder_gain(self, B: Ball) -> float:
        """The same in H∞, for the input matrix B."""
        return self.basis.gain(self.residual) * self.rest.decay.input_gain(B) + self.rest.remainder_gain(B)

    def joint_basis(self) -> tuple[Ball, Ball]:
        """The output-normal (S, G) in which the full response less the reduced one has the states [w − Xx̂; W₂x̂]."""
        first, second = self.basis, self.rest.basis
        zeros = Ball(backend_of(self.weights).zeros(second.G.mid.shape[1], first.G.mid.shape[1]))
        return block([[first.full_S(), first.G.T @ second.G], [zeros, second.S]]), block([[first.G, -second.G]])


def _residual(basis: Basis, A: Ball, C: Ball, X: Extended) -> Ball:
    """(S ⊗ I)ᵀ X + X A + Gᵀ C."""
    folded = X.reshaped(basis.S.mid.shape[0], basis.copies * X.high.shape[1])
    first = _graded(basis.exact_S.T, folded).reshaped(*X.high.shape)
    return (first + X @ Extended.of(A) + Extended.of(basis.G.T) @ Extended.of(C)).ball()


def _graded(M: Extended, X: Extended) -> Extended:
    """M X, with the factors scaled alike: fast states have large entries in the basis, and small coefficients."""
    sizes = row_norms(X.high)
    sizes = power_of_two(sizes + 1e-60 * largest(sizes))
    return M.scaled(sizes) @ X.scaled(1 / sizes[:, None])
