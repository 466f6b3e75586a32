"""Responses on a finite interval (Lemmas 20 and 21). The basis is small, so this runs on the host."""

import math
from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction

import numpy as np

from ...backend.linalg import unit_scale
from ...backend.memory import require_memory
from ...backend.threads import single_threaded
from ..arithmetic.extended import Extended
from ..arithmetic.rounding import SAFETY, Ball
from ..expansions.basis import Channel
from ..expansions.error_map import ResponseMap
from .flow import FIRST_STEP, Flow, amplification
from .span import Span, taylor_span
from .taylor import taylor_series

_CAUSE = "the horizon spans so many of the model's fastest time scales that the exponential loses its digits"


def first_span(S: Extended, G: np.ndarray, step: float) -> tuple[Span, Flow]:
    """For G e^{St} on [0, step], where ‖S‖ step ≤ FIRST_STEP."""
    unit = unit_scale(np.asarray(step))
    Sh = S.scaled(unit).times(Fraction(step / unit))
    no_input = np.zeros((G.shape[1], 0))
    outputs = taylor_series(Ball(G), Ball(G @ no_input), Sh.ball(), no_input)
    return taylor_span(outputs, step).shortened(), Flow.exponential(Sh)


def halvings(S: Extended, length: float) -> int:
    """How often `length` must be halved for `first_span`."""
    speed = SAFETY * S.ball().norm() / FIRST_STEP
    return max(0, math.ceil(math.log2(speed) + math.log2(length))) if speed else 0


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
            span = span.followed_by(span, flow)
            flow = flow.doubled()
            step *= 2
        return span.rows.matrix, span.error(growth) + 2 * growth * channel.output_error * math.sqrt(step)

    return by_channel(response, growth, restrict)
