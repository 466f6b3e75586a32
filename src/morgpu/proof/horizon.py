"""Responses on a finite interval (Lemmas 20 and 21). The basis is small, so this runs on the host."""

import math
from dataclasses import replace
from fractions import Fraction

import numpy as np
import scipy.linalg

from ..backend import EPS, HOST, backend_of, to_host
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

    Each doubling doubles the error, so a stiff S needs the extended precision.
    """

    def __init__(self, Sh: Extended) -> None:
        self._identity = np.eye(len(Sh.high))
        series, coefficient = Sh, 1
        for k in range(_FLOW_TERMS, 1, -1):  # Horner's scheme, times _FLOW_TERMS! so that its coefficients are exact
            coefficient *= k
            series = Sh @ (series + Extended.of(coefficient * self._identity))
        truncation = 2 * _FIRST_STEP ** (_FLOW_TERMS + 1) / math.factorial(_FLOW_TERMS + 1)
        self._set(series.times(Fraction(1, coefficient)), truncation)

    def _set(self, increment: Extended, error: float) -> None:
        self._increment, self.error = increment.center(), SAFETY * (error + increment.low.error())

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
        M, flow = self._increment, self.matrix()
        self._set(M @ M + M.scaled(2.0), self.error * (2 * (spectral_norm(flow.mid) + flow.error()) + self.error))


class FiniteGramian:
    """L with | ‖G e^{St} w‖ on [0, h] − ‖L w‖ | ≤ `error` ‖w‖, for a step h that doubles. Nothing is subtracted."""

    def __init__(self, S: Extended, G: np.ndarray, step: float) -> None:
        unit = unit_scale(np.asarray(step))
        exact = S.scaled(unit).times(Fraction(step / unit))
        self.step, self.flow, Sh = step, Flow(exact), exact.ball()
        powers = [Ball(G).times(math.sqrt(step), 1)]
        for k in range(1, _TERMS):
            powers.append((powers[-1] @ Sh).times(1 / k, 1))
        taylor = Ball(np.stack([M.mid.ravel() for M in powers]), np.stack([M.radii().ravel() for M in powers]))
        L = (_legendre_moments() @ taylor).reshaped(_TERMS * len(G), len(S.high))
        truncation = 2 * powers[0].norm() * _FIRST_STEP**_TERMS / math.factorial(_TERMS)
        self._absolute, self._relative = L.error() + truncation, 0.0
        self._shorten(L.mid)

    @property
    def error(self) -> float:
        return SAFETY * (self._absolute + self._relative)

    def double(self) -> None:
        """The response on [h, 2h] is that of Φw on [0, h]."""
        later, error = self.flow.after(self.factor)
        self._absolute = SAFETY * (math.sqrt(2) * self._absolute + error)
        self._shorten(np.vstack([self.factor, later]))
        self.flow.double()
        self.step *= 2

    def _shorten(self, L: np.ndarray) -> None:
        Q, R, _ = scipy.linalg.qr(L, mode="economic", pivoting=True, check_finite=False)
        sizes = np.abs(np.diagonal(R))
        rotation = rotate(L, Q[:, : max(1, int((sizes > EPS * sizes[0]).sum()))], accurate=False)
        self.factor = rotation.rotated
        self._absolute += rotation.residual.norm()
        self._relative += 2 * rotation.defect


def _legendre_moments() -> Ball:
    """Entry (k, j) is the coefficient of tʲ along the orthonormal Legendre polynomial k on [0, 1]."""
    k, j = np.indices((_TERMS, _TERMS))
    ratio = np.vectorize(lambda k, j: math.perm(j, k) / math.perm(j + k + 1, k + 1))(k.astype(object), j.astype(object))
    return Ball(ratio.astype(float)).times(np.sqrt(2.0 * k + 1), 2)


def on_horizon(response: ResponseMap, horizon: float) -> ResponseMap:
    """The map whose norm is that of the response on [0, horizon]. The allowance holds there as for all time."""
    if response.coefficients.shape[0] == 0:
        return response
    backend, coefficients, size = backend_of(response.coefficients), to_host(response.coefficients), response.norm()

    def restricted(channel: Channel) -> tuple[np.ndarray, float]:
        """The channel's coefficients, and their share of the allowance."""
        S, start = channel.S.to(HOST), Ball(coefficients[channel.states])
        require_memory(400 * len(S.high) ** 2, "a finite horizon for a model of this order", "leave the horizon out")
        doublings = max(0, math.ceil(math.log2(SAFETY * S.ball().norm() / _FIRST_STEP + UNIT**8) + math.log2(horizon)))
        gramian, later = FiniteGramian(S, to_host(channel.G), math.ldexp(horizon, -doublings)), 0.0
        for done in range(doublings):
            # What comes after the step h is at most ‖Φw‖. Once that is lost in the errors, so is the horizon.
            if done % 4 == 0:
                left = response.size_with(backend.asarray((gramian.flow.matrix() @ start).magnitude()))
                if left <= max(response.allowance.scalar / 8, (gramian.error + gramian.flow.error) * size):
                    later = left + gramian.flow.error * size
                    break
            gramian.double()
        product = Ball(gramian.factor) @ start
        error = (gramian.error + 2 * channel.output_error * math.sqrt(gramian.step)) * size
        return product.mid, later + error + response.size_with(backend.asarray(product.radii()))

    with single_threaded(len(coefficients) < 2000):
        parts = [restricted(channel) for channel in response.channels() if len(channel.states) and channel.G.shape[0]]
    if not parts:
        return response
    rows, errors = zip(*parts, strict=True)
    return replace(
        response.allowing(SAFETY * math.hypot(*errors), _CAUSE), coefficients=backend.asarray(np.vstack(rows))
    )
