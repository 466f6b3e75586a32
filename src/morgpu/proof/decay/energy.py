"""How much of a trajectory of a sparse pencil there is: proved by its energy, or probed (Lemmas 14 and 15)."""

import math
from functools import reduce
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...backend import HOST, Backend
from ...backend.sparse import norm_bound
from ...equations.adi import Adi
from ...equations.energy import Energy
from ...equations.sparse import SparsePencil
from ..arithmetic.definiteness import diagonal_below
from ..arithmetic.rounding import SAFETY, Ball, gamma
from ..arithmetic.sparse import SparseBall
from .allowance import Allowance
from .energy_norm import EnergyAllowance
from .protocol import UniformDecay

_EVEN = 64  # weights that differ by less are not worth carrying
_PROBES = 6
_CONFIDENCE = 0.1  # six standard normal numbers have a smaller norm with probability 2e-8


class EnergyDecay:
    """From AᵀP + PA ≤ −`rate` diag(weights)², for the standard form's A and a P ≻ 0."""

    proved = True

    def __init__(
        self,
        P: SparseBall,
        rate: float,
        weights: np.ndarray,
        backend: Backend,
        T: list[Any],
        extra: float,
        least: np.ndarray,
    ) -> None:
        """xᵀPx is xᵀTᵀE x for the sum of the terms `T`, and at most `extra` ‖x‖² more. P ≥ diag(least)."""
        self._P, self._rate, self._weights, self._T, self._extra = P, rate, weights, T, extra
        self.weights = None if (weights == 1).all() else backend.asarray(weights)
        self.l2 = SAFETY * math.sqrt(norm_bound(abs(P.mid) + P.radius)) / math.sqrt(rate)
        self.peak_ratio = SAFETY * math.sqrt(rate) * float((weights / np.sqrt(least)).max())

    def by_energy(self) -> EnergyAllowance:
        """The sharper bound on (∫‖weights ∘ x‖² dt)^½ that `l2` comes from."""
        return EnergyAllowance(sp.csr_array(self._P.mid), norm_bound(self._P.radius), 1 / math.sqrt(self._rate))

    def l2_from(self, start: SparseBall) -> float:
        """κ for the initial states with E x = start z and ‖x‖ ≤ ‖z‖, in terms of ‖z‖: their xᵀTᵀE x is xᵀTᵀ start z."""
        size = sum(norm_bound(SparseBall.of(T.T).after(start).magnitude()) for T in self._T)
        return SAFETY * math.sqrt((size + self._extra) / self._rate)

    def l1(self, good_enough: float) -> Allowance:
        return Allowance(2 * self.l2**2)

    def input_gain(self, B: Ball) -> float:
        """V̇ ≤ −rate ‖weights ∘ x‖² + 2 xᵀPBu."""
        mid, radius, B = self._P.mid, self._P.radius, B.to(HOST)
        terms = int(np.diff(sp.csr_array(mid).indptr).max())
        error = abs(mid) @ (gamma(terms) * np.abs(B.mid) + B.radii()) + radius @ B.magnitude()
        return SAFETY * 2 * Ball(mid @ B.mid, error).scaled(1 / self._weights[:, None]).norm() / self._rate


def energy_decay(A: SparseBall, E: SparseBall, energy: Energy, backend: Backend) -> EnergyDecay | None:
    """Lemma 14, with P and Ω/2 the symmetric and the skew part of TᵀE, and Q/2 and N/2 those of −TᵀA."""
    with np.errstate(all="ignore"):
        Q, N = _parts(energy, -A)
        if (least := diagonal_below(Q, energy.slow_mode)) is None:
            return None
        doubled, omega = _parts(energy, E)
        P, loss, tau = doubled.scaled(0.5), 0.0, 0.0
        if (least_stored := diagonal_below(P, sharp=omega.nnz > 0)) is None:
            return None
        if omega.nnz:  # E is symmetric only up to rounding. A trace of xᵀQx in the function absorbs that.
            left, right = sp.diags_array(least_stored**-0.5), sp.diags_array(least**-0.5)
            a, b = (SAFETY * norm_bound(left @ M @ right) for M in (omega, N))
            tau = max(2.0 ** math.ceil(2 * math.log2(a)), 1e-200) if 0 < a < 1e100 else math.nan
            P, loss = P.plus(Q.scaled(tau / 2)), SAFETY * (a + tau * b) ** 2 / (8 * tau)
        if not loss < 0.9:
            return None
        weights = np.ldexp(1.0, np.frexp(np.sqrt(least / least.min()))[1] - 1)  # the powers of two below
        weights = weights if weights.max() > _EVEN else np.ones_like(weights)
        rate, extra = (1 - loss) * float(least.min()) / SAFETY, tau and tau * norm_bound(Q.magnitude())
        decay = EnergyDecay(P, rate, weights, backend, energy.terms, extra, least_stored)
    return decay if 0 < decay.l2 < math.inf else None


def _parts(energy: Energy, M: SparseBall) -> tuple[SparseBall, Any]:
    """TᵀM + MᵀT, and a bound on |TᵀM − MᵀT|, whose diagonal is zero."""
    products = [SparseBall.of(T.T).after(M) for T in energy.terms]
    symmetric, skew = (reduce(SparseBall.plus, (ball.doubled_part(sign) for ball in products)) for sign in (1, -1))
    upper = sp.csr_array(sp.triu(abs(skew.mid) + skew.radius, k=1))
    upper.eliminate_zeros()
    return symmetric, upper + upper.T


def probed_decay(pencil: SparsePencil) -> UniformDecay:
    """κ from ADI steps on random states, which go on until those have decayed. This is evidence, and no proof.

    If the steps' product T has norm below 1, the pencil is stable and κ² ≤ ‖Z‖²/(1 − ‖T‖²), where
    Z x0 are the rows that they give for x0. An unstable part grows instead, and the run fails.
    """
    states = pencil.backend.random(pencil.order, _PROBES)
    run = Adi(pencil, states, transposed=False, tolerance=1e-7, keep=False)
    run.run(_CONFIDENCE / 10 / run.scale)
    contraction = (run.residual + run.dropped) * run.scale / _CONFIDENCE
    return UniformDecay(run.size * run.scale / _CONFIDENCE / math.sqrt(1 - min(contraction, 0.9) ** 2), proved=False)
