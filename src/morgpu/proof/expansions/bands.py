"""Bounds on the gain of an error system on bands of frequencies, from proposed states (Lemma 19b).

Any states x give the response C x + D, up to what their residual causes. On a band, x is a polynomial in the frequency.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arithmetic.rounding import SAFETY, gamma
from .error_system import ErrorSystem

UNDERFLOW = 1e-140  # is added to every norm, since squares vanish below 1e-154


class Bands(NamedTuple):
    """Each band lies within `centres` + t `radii`, for |t| ≤ 1."""

    lows: np.ndarray
    highs: np.ndarray

    @property
    def centres(self) -> np.ndarray:
        return np.asarray((self.lows + self.highs) / 2)

    @property
    def radii(self) -> np.ndarray:
        centres = self.centres
        return np.asarray(np.nextafter(np.maximum(self.highs - centres, centres - self.lows), np.inf))

    def part(self, chosen: np.ndarray | slice) -> "Bands":
        return Bands(self.lows[chosen], self.highs[chosen])


class BandGains(NamedTuple):
    """`lower` and `upper` hold the gain at every frequency of each band. The other two only steer the search."""

    lower: np.ndarray
    upper: np.ndarray
    reached: np.ndarray  # about the least that the gain can be at the centre
    rounding: np.ndarray  # the part of the width that no narrower band removes


@dataclass(frozen=True, eq=False)
class Coordinates:
    """The system as iω x = T x + B, y = C x + D. T is diag(`poles`), plus `coupling` among its first states.

    `gains` and `drifts` mean what those of an `ErrorSystem` do. `offset` bounds the gain of what B misses of the input.
    """

    poles: np.ndarray
    coupling: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    gains: np.ndarray
    drifts: np.ndarray
    offset: float


def check_coordinates(
    system: ErrorSystem, V: np.ndarray, poles: np.ndarray, coupling: np.ndarray, B: np.ndarray
) -> Coordinates:
    """For any complex proposals, by the residuals S V − V T and F − V B. V need not be regular."""
    coupled = len(coupling)
    rounding = _complex_rounding(len(V))
    sizes = np.abs(V)
    gains = system.state_gains @ sizes

    residual = system.S @ V - V * poles
    residual[:, :coupled] -= V[:, :coupled] @ coupling
    terms = (system.state_gains @ np.abs(system.S)) @ sizes + gains * np.abs(poles)
    terms[:coupled] += gains[:coupled] @ np.abs(coupling)
    from_residual = system.state_gains @ np.abs(residual) + rounding * terms

    C = system.G @ V
    from_output = rounding * (_row_norms(system.G.T) @ sizes + _row_norms(C.T))  # of C, and of a product with it
    drifts = from_residual + system.drifts @ sizes + from_output

    missed = _row_norms(system.F - V @ B) + rounding * _row_norms(system.F)
    offset = system.state_gains @ missed + rounding * (gains @ _row_norms(B))
    return Coordinates(poles, coupling, B, C, system.D, gains, drifts, float(offset))


def near_gains(system: Coordinates, bands: Bands, proposal: Iterable[np.ndarray]) -> BandGains:
    """For any proposed coefficients of x as a polynomial in t, at least two, each of shape (states, bands, inputs)."""
    coupled = len(system.coupling)
    rounding = _complex_rounding(coupled)
    gaps = 1j * bands.centres - system.poles[:, None]
    steps = 1j * bands.radii[:, None]
    gains = _local_gains(system, bands)
    through_terms = gains * np.abs(gaps)
    through_terms[:coupled] += (system.gains[:coupled] @ np.abs(system.coupling))[:, None]
    per_state = system.drifts[:, None] + rounding * through_terms  # the output's error, for a unit of each state

    outputs = []
    from_residuals = []
    from_rounding = []
    source = np.broadcast_to(system.B[:, None, :], (*gaps.shape, system.B.shape[1]))
    for X in proposal:
        residual = source - gaps[:, :, None] * X
        residual[:coupled] += np.tensordot(system.coupling, X[:coupled], 1)
        from_residuals.append(_weighted(gains, residual))
        from_rounding.append(rounding * _weighted(gains, source) + _weighted(per_state, X))
        outputs.append(np.tensordot(system.C, X, 1).transpose(1, 0, 2))
        source = -steps * X
    error = system.offset + sum(from_residuals) + sum(from_rounding) + _weighted(gains, source)

    constant, linear, *higher = outputs
    constant = constant + system.D
    spread = error + sum(map(_frobenius_norms, higher))
    at_centre = _spectral_norms(constant)
    at_ends = np.maximum(_spectral_norms(constant - linear), _spectral_norms(constant + linear))
    lower = at_centre / SAFETY - SAFETY * (_frobenius_norms(linear) + spread)
    upper = SAFETY * (at_ends + spread)
    is_finite = np.isfinite(lower) & np.isfinite(upper)
    least_error = system.offset + from_rounding[0]
    return BandGains(
        lower=np.where(is_finite, lower, 0.0),
        upper=np.where(is_finite, upper, np.inf),
        reached=np.where(is_finite, at_centre - least_error - from_residuals[0], 0.0),
        rounding=np.where(is_finite, least_error, 0.0),
    )


def far_gains(system: ErrorSystem, bands: Bands) -> BandGains:
    """From the states F/(iω). These bounds hold up to infinity, and are narrow far beyond the poles."""
    per_state = _row_norms(system.G.T) + system.drifts + system.state_gains @ np.abs(system.S)
    size = per_state @ _row_norms(system.F) + UNDERFLOW
    error = size / bands.lows + UNDERFLOW
    direct = _spectral_norms(system.D[None])
    lower = direct / SAFETY - SAFETY * error
    return BandGains(lower, SAFETY * (direct + error), direct - error, np.full(len(error), UNDERFLOW))


def _local_gains(system: Coordinates, bands: Bands) -> np.ndarray:
    """From each state to the output, on each band. That of an uncoupled state falls with the distance to its pole."""
    single = slice(len(system.coupling), None)
    poles = system.poles[single, None]
    along_axis = np.maximum(np.maximum(bands.lows - poles.imag, poles.imag - bands.highs), 0.0)
    sizes = _row_norms(system.C.T) + system.drifts
    gains = np.repeat(system.gains[:, None], len(bands.lows), axis=1)
    gains[single] = np.minimum(gains[single], sizes[single, None] / np.hypot(poles.real, along_axis))
    return gains


def _complex_rounding(length: int) -> float:
    """Of a complex inner product of this length with three more terms, relative to the sum of their moduli."""
    return gamma(4 * (length + 4))


def _row_norms(X: np.ndarray) -> np.ndarray:
    """Along the last axis."""
    parts = np.ascontiguousarray(X).view(float)
    return np.asarray(np.sqrt(np.einsum("...i,...i->...", parts, parts)) + UNDERFLOW)


def _weighted(weights: np.ndarray, X: np.ndarray) -> np.ndarray:
    """For each band, the sum over the states of the weight times the norm of that row of X."""
    return np.asarray(np.einsum("ij,ij->j", weights, _row_norms(X)))


def _frobenius_norms(matrices: np.ndarray) -> np.ndarray:
    return _row_norms(matrices.reshape(len(matrices), -1))


def _spectral_norms(matrices: np.ndarray) -> np.ndarray:
    """Of stacked complex matrices, through real ones with the same singular values. A NaN gives infinity."""
    is_finite = np.isfinite(matrices).all(axis=(1, 2))
    finite = np.where(is_finite[:, None, None], matrices, 0.0)
    real = np.block([[finite.real, -finite.imag], [finite.imag, finite.real]])
    return np.where(is_finite, np.linalg.svd(real, compute_uv=False)[:, 0], np.inf)
