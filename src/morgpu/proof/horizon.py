"""Responses on a finite interval (Lemmas 20 and 21). The basis is small, so this runs on the host."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np
import scipy.linalg

from ..backend import EPS
from ..backend.linalg import unit_scale
from ..backend.memory import require_memory
from ..backend.threads import single_threaded
from .basis import Channel
from .error_map import ResponseMap
from .extended import Extended
from .rounding import SAFETY, UNIT, Ball, accurate_sum, rotate, spectral_norm

_FIRST_STEP = 1 / 16  # ‖S‖h
_TERMS = 10
_FLOW_TERMS = 13
_CAUSE = "the horizon spans so many of the model's fastest time scales that the exponential loses its digits"


class Flow:
    """Φ = e^{Sh} to within `error`, for a step h that doubles. It is held as Φ − I, which keeps the slow modes.

    Each doubling doubles the error, so a stiff S needs the extended precision. `size` bounds ‖Φ‖.
    """

    def __init__(self, increment: Extended, error: float) -> None:
        self._identity = np.eye(len(increment.high))
        self._set(increment, error)

    @staticmethod
    def exponential(Sh: Extended) -> "Flow":
        series, coefficient, identity = Sh, 1, np.eye(len(Sh.high))
        for k in range(_FLOW_TERMS, 1, -1):  # Horner's scheme, times _FLOW_TERMS! so that its coefficients are exact
            coefficient *= k
            series = Sh @ (series + Extended.of(coefficient * identity))
        truncation = 2 * _FIRST_STEP ** (_FLOW_TERMS + 1) / math.factorial(_FLOW_TERMS + 1)
        return Flow(series.times(Fraction(1, coefficient)), truncation)

    def _set(self, increment: Extended, error: float) -> None:
        self._increment, self.error = increment.center(), SAFETY * (error + increment.low.error())
        flow = self.matrix()
        self.size = spectral_norm(flow.mid) + flow.error() + self.error

    def after(self, L: np.ndarray) -> tuple[np.ndarray, float]:
        """L Φ, and a bound on the norm of its error."""
        product = accurate_sum((Ball(L), Ball(self._increment.high)), start=Ball(L))
        product = product + Ball(L) @ self._increment.low
        return product.mid, product.error() + Ball(L).norm() * self.error

    def matrix(self) -> Ball:
        """Φ, but for `error`."""
        return (self._increment + Extended.of(self._identity)).ball()

    def double(self) -> None:
        """Φ² − Φ̃² = Φ̃Δ + ΔΦ̃ + Δ² for the error Δ = Φ − Φ̃."""
        M = self._increment
        self._set(M @ M + M.scaled(2.0), 2 * self.error * self.size)


@dataclass(frozen=True)
class Span:
    """‖L w‖ is within `absolute` ‖w‖, and a share `relative`, of the norm of the response from w on some interval."""

    L: np.ndarray
    absolute: float
    relative: float = 0.0

    def followed_by(self, later: "Span", flow: Flow) -> "Span":
        """This interval, over which `flow` moves the state, and then another. Nothing is subtracted."""
        rows, error = flow.after(later.L)
        absolute = SAFETY * (math.hypot(self.absolute, later.absolute * flow.size) + error)
        return Span(np.vstack([self.L, rows]), absolute, max(self.relative, later.relative)).shortened()

    def shortened(self) -> "Span":
        Q, R, _ = scipy.linalg.qr(self.L, mode="economic", pivoting=True, check_finite=False)
        sizes = np.abs(np.diagonal(R))
        rotation = rotate(self.L, Q[:, : max(1, int((sizes > EPS * sizes[0]).sum()))], accurate=False)
        return Span(rotation.rotated, self.absolute + rotation.residual.norm(), self.relative + 2 * rotation.defect)

    def error(self, largest: float) -> float:
        """The whole error for a unit state, whose response is at most `largest`."""
        return SAFETY * (self.absolute + self.relative * largest)


def first_span(S: Extended, G: np.ndarray, step: float) -> tuple[Span, Flow]:
    """For G e^{St} on [0, step], where ‖S‖ step ≤ 1/16."""
    unit = unit_scale(np.asarray(step))
    exact = S.scaled(unit).times(Fraction(step / unit))
    return taylor_span(exact.ball(), Ball(G), step), Flow.exponential(exact)


def taylor_terms(G: Ball, Sh: Ball) -> list[Ball]:
    """G (Sh)ᵏ/k!, as far as they matter for ‖Sh‖ ≤ 1/16."""
    terms = [G]
    for k in range(1, _TERMS):
        terms.append((terms[-1] @ Sh).times(1 / k, 1))
    return terms


def taylor_truncation(G: Ball) -> float:
    return 2 * G.norm() * _FIRST_STEP**_TERMS / math.factorial(_TERMS)


def taylor_span(Sh: Ball, G: Ball, step: float) -> Span:
    powers = taylor_terms(G.times(math.sqrt(step), 2), Sh)
    taylor = Ball(np.stack([M.mid.ravel() for M in powers]), np.stack([M.radii().ravel() for M in powers]))
    L = (_legendre_moments() @ taylor).reshaped(_TERMS * len(G.mid), len(Sh.mid))
    return Span(L.mid, L.error() + taylor_truncation(powers[0])).shortened()


def halvings(S: Extended, length: float) -> int:
    """How often `length` must be halved for `first_span`."""
    return max(0, math.ceil(math.log2(SAFETY * S.ball().norm() / _FIRST_STEP + UNIT**8) + math.log2(length)))


def _legendre_moments() -> Ball:
    """Entry (k, j) is the coefficient of tʲ along the orthonormal Legendre polynomial k on [0, 1]."""
    k, j = np.indices((_TERMS, _TERMS))
    ratio = np.vectorize(lambda k, j: math.perm(j, k) / math.perm(j + k + 1, k + 1))(k.astype(object), j.astype(object))
    return Ball(ratio.astype(float)).times(np.sqrt(2.0 * k + 1), 2)


def amplification(exponent: float) -> float:
    """A bound on e^exponent."""
    return SAFETY * math.exp(exponent) if exponent else 1.0


# From a channel, and a test of whether all that follows a flow is negligible: its span, and the error for a unit state.
Restriction = Callable[[Channel, Callable[[Flow, float], bool]], tuple[np.ndarray, float]]


def by_channel(response: ResponseMap, growth: float, restrict: Restriction) -> ResponseMap:
    """The map on a finite interval, over which undoing the damping multiplies the allowance by at most `growth`."""
    if growth > 1:
        response = replace(
            response, allowance=response.allowance * growth, energy=response.energy and response.energy * growth
        )
    if response.coefficients.shape[0] == 0:
        return response
    coefficients, size = response.coefficients, response.norm()

    def restricted(channel: Channel) -> tuple[np.ndarray, float]:
        """The channel's coefficients, and their share of the allowance."""
        start, later = Ball(coefficients[channel.states]), 0.0
        require_memory(400 * len(start.mid) ** 2, "a finite horizon for a model of this order", "leave the horizon out")

        def is_over(flow: Flow, error: float) -> bool:
            """What comes after the step is at most ‖Φw‖. Once that is lost in the errors, so is the horizon."""
            nonlocal later
            if growth > 1:
                return False
            left = response.size_with((flow.matrix() @ start).magnitude())
            if negligible := left <= max(response.allowance.scalar / 8, (error + flow.error) * size):
                later = left + flow.error * size
            return negligible

        L, error = restrict(channel, is_over)
        product = Ball(L) @ start
        return product.mid, later + error * size + response.size_with(product.radii())

    with single_threaded(len(coefficients) < 2000):
        parts = [restricted(channel) for channel in response.channels() if len(channel.states) and channel.G.shape[0]]
    if not parts:
        return response
    rows, errors = zip(*parts, strict=True)
    return replace(
        response.allowing(SAFETY * math.hypot(*errors), _CAUSE), coefficients=np.vstack(rows), is_ordered=False
    )


def on_horizon(response: ResponseMap, horizon: float, rate: float) -> ResponseMap:
    """The map whose norm is that of e^{rate t} times the response, on [0, horizon] (Lemma 27)."""
    growth = amplification(rate * horizon)

    def restrict(channel: Channel, is_over: Callable[[Flow, float], bool]) -> tuple[np.ndarray, float]:
        S = channel.S + Extended.of(rate * np.eye(len(channel.states)))
        doublings = halvings(S, horizon)
        step = math.ldexp(horizon, -doublings)
        span, flow = first_span(S, channel.G, step)
        for done in range(doublings):
            if done % 4 == 0 and is_over(flow, span.error(1.0)):
                break
            span, step = span.followed_by(span, flow), 2 * step
            flow.double()
        return span.L, span.error(growth) + 2 * growth * channel.output_error * math.sqrt(step)

    return by_channel(response, growth, restrict)
