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


def resolvent(S: Extended) -> tuple[Extended, float]:
    """N = (I − S)⁻¹, and a bound on the norm of its error."""
    identity = Extended.of(np.eye(len(S.high)))
    M = identity - S
    N = Extended.of(np.linalg.inv(M.high))
    for _ in range(2):
        N = (N + N @ (identity - M @ N)).center()
    if not (residual := (identity - M @ N).ball().norm()) < 0.5:
        raise ConvergenceError("the model has a pole too near to −1 for a finite horizon in double precision")
    return N, SAFETY * N.ball().norm() * residual / (1 - residual)


def step_flow(N: Extended, error: float, radius: float) -> Flow:
    """Φ = radius (2N − I), for an N with this error."""
    identity = Extended.of(np.eye(len(N.high)))
    return Flow.of((N.scaled(2.0) - identity).times(Fraction(radius)) - identity, 2 * radius * error)


def first_step(S: Extended, G: np.ndarray, radius: float) -> tuple[Span, Flow]:
    """The outputs are √2 G N Φᵏw."""
    N, error = resolvent(S)
    outputs = (Extended.of(G) @ N).ball().times(math.sqrt(2), 1)
    rows = Rows.of(outputs, G.shape[1]).widened(np.array([2 * Ball(G).norm() * error]))
    return Span(rows), step_flow(N, error, radius)
