"""x"""

import math

from ..backend import HOST, backend_of
from ..proof.arithmetic.rounding import SAFETY, Ball, accurate_sum, block, spectral_norm
from ..proof.expansions.bounded_real import peak_gain
from ..proof.expansions.comparison import Comparison
from ..proof.expansions.expansion import Expansion
from ..proof.expansions.forced import _LARGEST_RICCATI, ForcedBound, StateSpace, _or_infinite, _through
from .comparison import compare


def forced_bound(full: Expansion, B: Ball, reduced: StateSpace, D: Ball) -> tuple[ForcedBound, float]:
    """The bound for the system that `full` expands, with the input matrix B, less `reduced`; D is D − D̂.

    The second result is the part of it that the residuals cause.
    """
    basis, F = full.basis, full.coefficients(B)
    if full.factor_error:
        F = F.widened(backend_of(F.mid).xp.zeros_like(F.mid) + full.factor_error * B.norm())
    remainder = _or_infinite(lambda: full.remainder_gain(B))
    if (transposed := basis.transposed(F)) is not None:
        (basis, F), reduced, D = transposed, StateSpace(reduced.A.T, reduced.C.T, reduced.B.T), D.T

    def judge(comparison: Comparison) -> tuple[float, tuple[float, Comparison, Ball]]:
        inputs = reduced.B.scaled(comparison.weights[:, None])
        gain = _or_infinite(lambda: comparison.remainder_gain(inputs))
        return gain, (gain, comparison, inputs)

    more, comparison, inputs = compare(basis, reduced.A, reduced.C, judge, 4 * remainder)
    first = accurate_sum((-comparison.X, inputs), start=F)
    second = Ball(comparison.rest.factor.rows) @ inputs
    remainder += more + _through(basis, comparison, first.radii(), second.radii())
    main = _through(basis, comparison, abs(first.mid), abs(second.mid)) + spectral_norm(D.mid) + D.error()
    seen = main
    if 0 < first.mid.shape[0] + second.mid.shape[0] <= _LARGEST_RICCATI and not main < 0.01 * remainder < math.inf:
        S, G = comparison.joint_basis()
        F = Ball(block([[first], [second]]).mid)
        seen, bound = peak_gain(S.to(HOST), F.to(HOST), G.to(HOST), D.to(HOST), below=main)
        main = min(main, bound)
    if math.isfinite(main + remainder):
        return ForcedBound(SAFETY * (main + remainder), full.decay.proved), remainder
    # Some state of a basis is not seen to decay, so nothing bounds what the residuals do to it.
    return ForcedBound(min(main, 1.05 * seen) + (remainder if math.isfinite(remainder) else 0.0), False), remainder
