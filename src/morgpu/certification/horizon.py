"""Responses on a finite interval."""

import math
from dataclasses import replace

from ..backend import UNIT, backend_of
from ..backend.linalg import norm
from ..backend.memory import require_memory
from ..equations.allowance import Allowance
from ..equations.exponential import FiniteGramian, halvings
from ..equations.rows import panels, stacked_product
from .error_map import ResponseMap

_ROUNDING = 8 * UNIT  # for each lowest step of the exponential that the horizon spans


def on_horizon(response: ResponseMap, horizon: float) -> ResponseMap:
    """The map whose norm is that of the response on [0, horizon].

    The allowance holds for all time, hence on the interval. What remains is the finite Gramian of
    (S, G), a contraction, whose factor comes from doubling with no subtraction of energies.
    """
    backend, size = backend_of(response.coefficients), response.coefficients.shape[0]
    if size == 0:
        return response
    require_memory(80 * size**2, "a finite horizon for this many outputs", "certify fewer outputs at a time", backend)
    S, G = response.model()
    xp = backend.xp
    doublings = halvings(S, horizon)
    gramian = FiniteGramian(S, G, math.ldexp(horizon, -doublings))
    for done in range(doublings):
        later = float(xp.sum(response.spreads(gramian.rung @ response.coefficients)))
        if later <= response.allowance.scalar:  # the response has died out: the horizon is as good as infinite
            rounding = _ROUNDING * 2.0**done * later
            return replace(response, allowance=response.allowance + Allowance(later + min(rounding, later)))
        gramian.double()
    rounding = _ROUNDING * (2.0**doublings + size) * _size(response)
    coefficients = gramian.factor @ response.coefficients
    rounding += size * UNIT * float(xp.sum(response.spreads()))
    return replace(response, coefficients=coefficients, allowance=response.allowance + Allowance(rounding))


def _size(response: ResponseMap) -> float:
    """‖F‖, from its panels."""
    height, width = response.coefficients.shape[0], response.blocks[0].shape[1]
    parts = (stacked_product(response.coefficients, response.blocks, c) for c in panels(height, width))
    return float(sum(norm(part) ** 2 for part in parts) ** 0.5)
