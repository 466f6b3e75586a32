"""Shifts for ADI. They lie in the right half-plane; a complex one stands for its conjugate pair too."""

import math

import numpy as np
from scipy.special import ellipj, ellipkm1

_SPACING = 4.0  # ratio of neighbouring real shifts: closer ones save fewer steps than their factors cost
_LOOKAHEAD = np.array([1, 2, 4, 8])


def damping(poles: np.ndarray, shift: complex) -> np.ndarray:
    """The factor by which a step with `shift` multiplies the residual's part along each pole."""
    factor = np.abs((poles + shift) / (poles - shift))
    return factor * np.abs((poles + shift.conjugate()) / (poles - shift.conjugate())) if shift.imag else factor


def real_cycle(slowest: float, fastest: float, most: int) -> list[complex]:
    """Wachspress's optimal shifts for real poles between −fastest and −slowest, smallest first."""
    count = min(max(1, math.ceil(math.log(fastest / slowest, _SPACING))), most)
    ratio2 = (slowest / fastest) ** 2
    positions = (np.arange(count)[::-1] + 0.5) / count
    if ratio2 < 1e-12:  # the elliptic functions lose their digits; this is their limit
        u = np.minimum(positions, 1 - positions) * math.log(4 * fastest / slowest)
        shifts = np.where(positions <= 0.5, fastest / np.cosh(u), slowest * np.cosh(u))
    else:
        shifts = fastest * ellipj(positions * ellipkm1(ratio2), 1 - ratio2)[2]
    return [complex(q) for q in shifts]


def greedy_shifts(
    H: np.ndarray, r: np.ndarray, known: list[complex], factor_cost: float, floor: float
) -> list[complex]:
    """The next shifts, from the projections H of the matrix and r of the residual on a small space.

    Each choice damps the projected residual most per unit of work. A step costs 1, and a shift
    that is not `known` costs `factor_cost` more, so factorisations are reused while that pays.
    """
    values, vectors = np.linalg.eig(H)
    weights = np.linalg.norm(np.linalg.lstsq(vectors, r, rcond=1e-8)[0], axis=1)
    poles = -np.maximum(np.abs(values.real), floor + 1e-9 * np.abs(values)) + 1j * values.imag
    fresh = [complex(-p.real, p.imag) if p.imag > -0.05 * p.real else complex(abs(p)) for p in poles if p.imag >= 0]
    candidates = known + fresh
    factors = np.array([damping(poles, q) for q in candidates])
    step_cost = np.array([2.5 if q.imag else 1.0 for q in candidates])
    set_up = np.where(np.arange(len(candidates)) < len(known), 0.0, factor_cost * step_cost)
    powers = factors[:, None, :] ** (2 * _LOOKAHEAD[None, :, None])
    start, chosen = np.linalg.norm(weights), list[complex]()
    while len(chosen) < max(6, len(poles) // 3) and (not chosen or np.linalg.norm(weights) > 1e-2 * start):
        left = powers @ weights**2 / (weights @ weights)
        gain = -np.log(np.maximum(left, 1e-6)) / (set_up[:, None] + step_cost[:, None] * _LOOKAHEAD)
        best = int(np.argmax(gain.max(axis=1)))
        chosen.append(candidates[best])
        weights, set_up[best] = weights * factors[best], 0.0
    return chosen
