"""A reduced response in the basis of the full one (Lemma 16).

It splits into its projection X x̂0 on the basis, and an orthogonal remainder with the output matrix R:

    Sᵀ X + X Â + Gᵀ Ĉ = 0,    R = Ĉ − G X.

For an ADI factor this is the replay of its shifts on the reduced model. The remainder has its own
dense expansion, so it does not matter how far the reduced poles lie from the shifts.
"""

from collections.abc import Callable
from dataclasses import dataclass

from ...backend import Array, backend_of
from ...backend.linalg import largest, norm, power_of_two, row_norms
from ..arithmetic.extended import Extended
from ..arithmetic.rounding import Ball, block
from ..decay.allowance import Allowance
from .basis import Basis, DenseBasis
from .expansion import Expansion, forcing_allowance

FindExpansion = Callable[[Ball, Ball], Expansion[DenseBasis]]  # a checked one of C e^{At}, from A and C
# Any values of these are sound.
_SMALL_ERROR = 1e-3  # of the response: the size of an error, beside which an allowance should be negligible
_LEAST_ROW = 1e-60  # of the largest: scaling by less could leave the range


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
        by_integral = forcing_allowance(decay, self.residual, _SMALL_ERROR * norm(self.X.mid))
        by_gain = Allowance(decay.l2 * self.basis.known_gain(self.residual))
        from_residual = min(by_integral, by_gain, key=Allowance.worst)
        return from_residual + self.rest.allowance + Allowance(self.X.error())

    def remainder_gain(self, B: Ball) -> float:
        """The same in H∞, for the input matrix B."""
        return self.basis.gain(self.residual) * self.rest.decay.input_gain(B) + self.rest.remainder_gain(B)

    def joint_basis(self) -> tuple[Ball, Ball]:
        """The output-normal (S, G) in which the full response less the reduced one has the states [w − Xx̂; W₂x̂]."""
        first = self.basis
        second = self.rest.basis
        zeros = Ball(backend_of(self.weights).zeros(second.G.mid.shape[1], first.G.mid.shape[1]))
        S = block([[first.full_S(), first.G.T @ second.G], [zeros, second.S]])
        return S, block([[first.G, -second.G]])


def check_comparison(
    basis: Basis, A: Ball, C: Ball, proposal: Extended, scaling: Array, find_expansion: FindExpansion
) -> Comparison:
    """For the reduced model (A, C), any proposed X, and any proposed scaling of its states."""
    weights = power_of_two(scaling)
    scaled_A = A.scaled(weights[:, None] / weights)
    scaled_C = C.scaled(1 / weights)
    X = proposal.center().scaled(1 / weights)
    R = (Extended.of(scaled_C) - _graded(Extended.of(basis.G), X)).ball()
    rest = find_expansion(scaled_A, R)
    residual = projection_residual(basis, scaled_A, scaled_C, X).magnitude()
    return Comparison(basis, weights, Ball(X.high, abs(X.low.mid)), residual, rest)


def projection_residual(basis: Basis, A: Ball, C: Ball, X: Extended) -> Ball:
    """(S ⊗ I)ᵀ X + X A + Gᵀ C."""
    folded = X.reshaped(basis.S.mid.shape[0], basis.copies * X.high.shape[1])
    from_basis = _graded(basis.exact_S.T, folded).reshaped(*X.high.shape)
    return (from_basis + X @ Extended.of(A) + Extended.of(basis.G.T) @ Extended.of(C)).ball()


def _graded(M: Extended, X: Extended) -> Extended:
    """M X, with the factors scaled alike: fast states have large entries in the basis, and small coefficients."""
    sizes = row_norms(X.high)
    units = power_of_two(sizes + _LEAST_ROW * largest(sizes))
    return M.scaled(units) @ X.scaled(1 / units[:, None])
