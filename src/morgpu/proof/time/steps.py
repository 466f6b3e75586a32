"""The first steps of a discrete response, from the continuous one that has its norm (Lemma 28)."""

import math
from fractions import Fraction

import numpy as np

from ...errors import ConvergenceError
from ..arithmetic.extended import Extended
from ..arithmetic.rounding import SAFETY, Ball
from .flow import Flow
from .rows import Rows
from .span import Span

_NEWTON_STEPS = 2  # each squares the residual, down to that of the extended precision; any number is sound
_LARGEST_RESIDUAL = 0.5  # of an r in r/(1 − r): the difference then keeps its digits, and SAFETY covers it


def resolvent(S: Extended) -> tuple[Extended, float]:
    """N = (I − S)⁻¹, and a bound on the norm of its error.

    If R = I − M N has a norm r below 1, then M⁻¹ − N = N R (I − R)⁻¹, whose norm is at most ‖N‖ r/(1 − r).
    """
    identity = Extended.of(np.eye(len(S.high)))
    M = identity - S
    N = Extended.of(np.linalg.inv(M.high))
    for _ in range(_NEWTON_STEPS):
        N = (N + N @ (identity - M @ N)).center()
    residual = (identity - M @ N).ball().norm()
    if not residual < _LARGEST_RESIDUAL:
        raise ConvergenceError("the model has a pole too near to −1 for a finite horizon in double precision")
    return N, SAFETY * N.ball().norm() * residual / (1 - residual)


def step_flow(N: Extended, error: float, radius: float) -> Flow:
    """Φ = radius (2N − I), for an N with this error."""
    identity = Extended.of(np.eye(len(N.high)))
    step = (N.scaled(2.0) - identity).times(Fraction(radius))
    return Flow.of(step - identity, 2 * radius * error)


def first_step(S: Extended, G: np.ndarray, radius: float) -> tuple[Span, Flow]:
    """The norm of the output in one step, and the flow over it. The output in step k is √2 G N Φᵏw."""
    N, error = resolvent(S)
    outputs = (Extended.of(G) @ N).ball().times(math.sqrt(2), roundings=1)
    from_resolvent = 2 * Ball(G).norm() * error  # 2 is √2, rounded up
    rows = Rows.of(outputs, G.shape[1]).widened(np.array([from_resolvent]))
    return Span(rows), step_flow(N, error, radius)
