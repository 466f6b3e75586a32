"""Shifts for ADI. They lie in the right half-plane; a complex one stands for its conjugate pair too."""

import math

import numpy as np
from scipy.special import ellipj, ellipkm1

_SPACING = 4.0  # ratio of neighbouring real shifts
_SPACINGS = (3.0, 4.0, 6.0, 10.0, 20.0, 50.0)
_DEPTH = 12.0  # modes more than e¹² below the largest wait for a later round
_REUSES = 5  # rounds over which a factorisation pays off
_BEST_CASE = (1e-6, 0.3)


def damping(poles: np.ndarray, shift: complex) -> np.ndarray:
    """The factor by which a step with `shift` multiplies the residual's part along each pole."""
    factor = np.abs((poles + shift) / (poles - shift))
    return factor * np.abs((poles + shift.conjugate()) / (poles - shift.conjugate())) if shift.imag else factor


def real_cycle(slowest: float, fastest: float, most: int, spacing: float = _SPACING) -> list[complex]:
    """Wachspress's optimal shifts for real poles between −fastest and −slowest, smallest first."""
    count = min(max(1, math.ceil(math.log(fastest / slowest, spacing))), most)
    ratio2 = (slowest / fastest) ** 2
    positions = (np.arange(count)[::-1] + 0.5) / count
    if ratio2 < 1e-12:  # the elliptic functions lose their digits; this is their limit
        u = np.minimum(positions, 1 - positions) * math.log(4 * fastest / slowest)
        shifts = np.where(positions <= 0.5, fastest / np.cosh(u), slowest * np.cosh(u))
    else:
        shifts = fastest * ellipj(positions * ellipkm1(ratio2), 1 - ratio2)[2]
    return [complex(q) for q in shifts]


def cycle_damping(cycle: list[complex], slowest: float, fastest: float) -> float:
    """The largest factor that a whole cycle leaves on a real pole."""
    line = -np.geomspace(slowest, fastest, 400)
    return float(np.prod([damping(line, q) for q in cycle], axis=0).max())


def cheapest_cycle(slowest: float, fastest: float, most: int, factor_cost: float) -> list[complex]:
    """The real cycle that reaches twelve digits with the least work, where a factorisation costs this many steps."""

    def work(cycle: list[complex]) -> float:
        left = np.clip(cycle_damping(cycle, slowest, fastest), 1e-12, 1 - 1e-9)
        return float(len(cycle) * (factor_cost + math.log(1e-12) / math.log(left)))

    return min((real_cycle(slowest, fastest, most, spacing) for spacing in _SPACINGS), key=work)


def greedy_shifts(
    H: np.ndarray, r: np.ndarray, residual_gram: np.ndarray, known: list[complex], factor_cost: float, floor: float
) -> list[complex]:
    """The next shifts, from the projections H of the matrix and r of the residual on a small space.

    Each choice removes the most digits, summed over the residual's leading modes, per unit of work.
    A step costs 1, and a shift that is not `known` costs `factor_cost` more, so factorisations are
    reused while that pays. `residual_gram` is the Gram matrix of what the matrix maps outside the space.
    """
    values, vectors = np.linalg.eig(H)
    levels = np.log(np.linalg.norm(np.linalg.lstsq(vectors, r, rcond=1e-8)[0], axis=1) + 1e-300)
    poles = -np.maximum(np.abs(values.real), floor + 1e-9 * np.abs(values)) + 1j * values.imag
    fresh = [complex(-p.real, p.imag) if p.imag > -0.05 * p.real else complex(abs(p)) for p in poles if p.imag >= 0]
    candidates = known + fresh
    # A Ritz value is only as good as its residual: a shift on it damps no more than that allows.
    errors = np.sqrt(np.abs(np.sum(vectors.conj() * (residual_gram @ vectors), axis=0)))
    best_case = np.clip(errors / (-2 * poles.real), *_BEST_CASE)
    digits = -np.log(np.maximum([damping(poles, q) for q in candidates], best_case))
    step_cost = np.array([2.0 if q.imag else 1.0 for q in candidates])
    set_up = np.where(np.arange(len(candidates)) < len(known), 0.0, factor_cost * step_cost / _REUSES)
    to_go, chosen = np.maximum(levels - levels.max() + _DEPTH, 0.0), list[complex]()
    while len(chosen) < max(6, len(poles) // 2) and to_go.max() > 0:
        best = int(np.argmax(np.minimum(digits, to_go) @ to_go / (set_up + step_cost)))
        chosen.append(candidates[best])
        to_go, set_up[best] = np.maximum(to_go - digits[best], 0.0), 0.0
    return chosen
