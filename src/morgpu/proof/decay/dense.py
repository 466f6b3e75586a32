"""How much of a trajectory of a dense ẋ = A x there is, over all time (Lemmas 9 and 10).

These constants turn the residual of a computed factor into a bound on the output. They hold for every member of A.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...backend import Array, backend_of, to_host
from ...backend.linalg import norm, unit_scale
from ..arithmetic.definiteness import is_positive_definite
from ..arithmetic.rounding import LARGEST_RESIDUAL, SAFETY, Ball, accurate_sum, lapack_error
from .allowance import Allowance
from .protocol import UniformDecay

_ROWS = 8  # directions of the form of Lemma 10 that get rows of their own; any number is sound
_FORM_ROUNDINGS = 8  # of each of its coefficients


def dissipative_decay(A: Ball, rate: float) -> UniformDecay | None:
    """κ² = 1/(2μ) if A + Aᵀ ≤ −2μI, for a proposed `rate` μ."""
    identity = backend_of(A.mid).eye(A.mid.shape[0])
    if not (rate > 0 and is_positive_definite(-A - Ball(rate * identity))):
        return None
    return UniformDecay(SAFETY * math.sqrt(0.5 / rate), proved=True)


@dataclass(frozen=True, eq=False)
class Moment:
    """A symmetric H with ‖AᵀH + HA + M‖ ≤ `error`: about ∫ exp(Aᵀt) M exp(At) dt.

    With one H as the next M, the integrand gains a factor t. So these give the moments ∫ tᵏ‖x‖² dt.
    """

    A: Ball
    M: Array
    H: Array
    error: float

    def solves(self, A: Ball, M: Array) -> "Moment":
        """This moment. It asserts that A and M are those for which the error was measured."""
        assert A is self.A and M is self.M
        return self


FindMoment = Callable[[Array], Moment]  # from M


def measure_moment(A: Ball, M: Array, proposal: Array, *, accurate: bool) -> tuple[Moment, Array]:
    """The symmetric part of the proposal with its error, and about its residual."""
    H = (proposal + proposal.T) * 0.5
    half = accurate_sum((Ball(H), A)) if accurate else Ball(H) @ A
    residual = half + half.T + Ball(M)
    return Moment(A, M, H, residual.norm()), residual.mid


@dataclass(frozen=True, eq=False)
class LyapunovFunction:
    """H ≻ 0 with c (AᵀH + HA) ≤ −I, so that ∫‖x‖² dt ≤ c x0ᵀH x0."""

    A: Ball
    H: Array
    c: float

    def l2(self) -> float:
        """κ with (∫‖x‖² dt)^½ ≤ κ ‖x0‖."""
        return math.sqrt(self.c * Ball(self.H).norm())

    def input_gain(self, B: Ball) -> float:
        """With an input, V = c xᵀHx obeys V̇ ≤ −‖x‖² + 2c xᵀHBu. So ‖x‖ ≤ 2c ‖HB‖ ‖u‖ in L2, from rest."""
        return 2 * self.c * (Ball(self.H) @ B).norm()


def lyapunov_function(A: Ball, find_moment: FindMoment) -> LyapunovFunction | None:
    """Lemma 9, from a solution of AᵀH + HA + I = 0; None if that is too poor, or A is not stable."""
    identity = backend_of(A.mid).eye(A.mid.shape[0])
    moment = find_moment(identity).solves(A, identity)
    if not (moment.error < LARGEST_RESIDUAL and is_positive_definite(Ball(moment.H))):
        return None
    return LyapunovFunction(A, moment.H, SAFETY / (1 - moment.error))


def weighted_l1(function: LyapunovFunction, find_moment: FindMoment) -> Allowance:
    """Lemma 10: a bound on ∫‖x‖ dt. By Cauchy-Schwarz, its square is at most (πτ/2) ∫(1 + t²/τ²)‖x‖² dt for any τ."""
    unit = unit_scale(function.H)  # of time: it keeps the moments within range

    def next_moment(H: Array) -> tuple[Array, float]:
        """The next H, and its error as a multiple of the first."""
        M = H / unit
        found = find_moment(M).solves(function.A, M)
        return found.H, function.c * unit * found.error

    H0 = function.H / unit
    H1, error1 = next_moment(H0)
    H2, error2 = next_moment(H1)
    tau_squared = 2 * norm(H2) / norm(H0)
    form = (
        Ball(H0).times(1 + 2 * (error2 + error1**2) / tau_squared, _FORM_ROUNDINGS)
        + Ball(H1).times(2 * error1 / tau_squared, _FORM_ROUNDINGS)
        + Ball(H2).times(2 / tau_squared, _FORM_ROUNDINGS)
    )
    factor = SAFETY * unit * math.sqrt(function.c * math.pi * math.sqrt(tau_squared) / 2)
    return _root_of_form(form) * factor


def _root_of_form(form: Ball) -> Allowance:
    """A bound on √(xᵀ form x), with rows for the largest eigenvalues and a scalar for the others."""
    xp = backend_of(form.mid).xp
    values, vectors = xp.linalg.eigh(form.mid)
    ascending = to_host(values)
    first_kept = len(ascending) - min(_ROWS, len(ascending) - 1)
    decomposition_error = 4 * lapack_error(form.mid) * np.abs(ascending).max()
    others = max(ascending[first_kept - 1], 0.0) + form.error() + decomposition_error
    rows = (vectors[:, first_kept:] * xp.sqrt(xp.abs(values[first_kept:]))).T
    return Allowance(math.sqrt(others), rows)
