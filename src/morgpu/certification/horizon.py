"""Responses on a finite interval."""

import math
from dataclasses import replace

from ..backend import UNIT, backend_of
from ..backend.linalg import norm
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
    if response.S.shape[0] == 0:
        return response
    xp = backend_of(response.S).xp
    doublings = halvings(response.S, horizon)
    gramian = FiniteGramian(response.S, response.G, math.ldexp(horizon, -doublings))
    for done in range(doublings):
        later = float(xp.sum(response.spreads(gramian.rung @ response.coefficients)))
        if later <= response.allowance.scalar:  # the response has died out: the horizon is as good as infinite
            rounding = _ROUNDING * 2.0**done * later
            return replace(response, allowance=response.allowance + Allowance(later + min(rounding, later)))
        gramian.double()
    rounding = _ROUNDING * (2.0**doublings + response.S.shape[0]) * _size(response)
    coefficients = gramian.factor @ response.coefficients
    rounding += response.S.shape[0] * UNIT * float(xp.sum(response.spreads()))
    return replace(response, coefficients=coefficients, allowance=response.allowance + Allowance(rounding))


def _size(response: ResponseMap) -> float:
    """‖F‖, from its panels."""
    height, width = response.coefficients.shape[0], response.blocks[0].shape[1]
    parts = (stacked_product(response.coefficients, response.blocks, c) for c in panels(height, width))
    return float(sum(norm(part) ** 2 for part in parts) ** 0.5)
