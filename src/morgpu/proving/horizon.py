"""The doubling that takes each channel of a response up to a horizon, or until nothing of it is left."""

from fractions import Fraction

from ..backend.memory import require_memory
from ..backend.threads import single_threaded
from ..proof.expansions.basis import Channel
from ..proof.expansions.error_map import ResponseMap
from ..proof.time.horizon import Horizon, Interval

_BYTES_PER_ENTRY = 400  # of a square matrix of a channel's order: the temporaries of products in extended precision
_WORTH_THREADS = 2000  # states
_LOOK_EVERY = 4  # doublings; looking at what is left costs about as much as one
_NEGLIGIBLE = 0.125  # of the allowance


def on_horizon(response: ResponseMap, end: Fraction, damping: float, *, is_discrete: bool) -> ResponseMap:
    """The map whose norm is that of the response up to `end`, with the damping undone."""
    horizon = Horizon.of(response, end, damping, is_discrete=is_discrete)
    height = response.coefficients.shape[0]
    if height == 0:
        return horizon.response
    with single_threaded(height < _WORTH_THREADS):
        channels = [channel for channel in response.channels() if len(channel.states) and channel.G.shape[0]]
        return horizon.joined([horizon.part(channel, _cover(horizon, channel)) for channel in channels])


def _cover(horizon: Horizon, channel: Channel) -> Interval:
    """Double the first interval, and join those lengths that are binary digits of the horizon."""
    size = _BYTES_PER_ENTRY * len(channel.states) ** 2
    require_memory(size, "a finite horizon for a model of this order", "leave the horizon out")
    power = horizon.first_interval(channel)
    count = int(horizon.end / power.length)
    total = None
    for digit in range(count.bit_length()):
        if digit:
            power = power.doubled()
        if digit % _LOOK_EVERY == 0 and power.length < horizon.end and _is_over(horizon, channel, power):
            return power
        if count >> digit & 1:
            total = power if total is None else power.followed_by(total)
    assert total is not None
    return total


def _is_over(horizon: Horizon, channel: Channel, interval: Interval) -> bool:
    """Whether what comes after the interval is lost in the errors that there are anyway."""
    if horizon.growth > 1 or interval.flow is None:
        return False
    own_errors = (interval.span.error(1.0) + interval.flow.error) * horizon.size
    harmless = max(_NEGLIGIBLE * horizon.response.allowance.scalar, own_errors)
    return horizon.state_after(channel, interval.flow) <= harmless
