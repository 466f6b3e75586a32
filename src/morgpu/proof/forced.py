"""A bound on the H∞ norm of the error between two systems (Lemma 18).

In the joint basis the error system is (S, F, G, D − D̂) with a small F: the two responses cancel
when F is formed, and not in the bounded-real inequality, which squares them.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from ..backend import HOST, Array, backend_of
from ..errors import if_possible
from .basis import Basis
from .bounded_real import peak_gain
from .comparison import Comparison, compare
from .expansion import Expansion
from .rounding import SAFETY, Ball, accurate_sum, block, spectral_norm

_LARGEST_RICCATI = 3000  # states; beyond this the triangle inequality over the states must do


@dataclass(frozen=True)
class ForcedBound:
    """The L2 error of the response from rest is at most `alpha` times the input's L2 norm."""

    alpha: float
    proved: bool


class StateSpace(NamedTuple):
    A: Ball
    B: Ball
    C: Ball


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


def _through(basis: Basis, comparison: Comparison, first: Array, second: Array) -> float:
    """A bound on the gain of the joint basis for an input matrix of at most these magnitudes."""
    return _or_infinite(lambda: basis.gain(first) + comparison.rest.basis.gain(second))


def _or_infinite(bound: Callable[[], float]) -> float:
    with if_possible():
        return bound()
    return math.inf
