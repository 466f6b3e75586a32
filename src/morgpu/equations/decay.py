"""How much of a trajectory ẋ = A x there is, in the L2 and L1 norms over time.

These constants turn the residual of a computed factor into a bound on the output.
"""

import math
from functools import cached_property

from ..backend import EPS, UNIT, Array, backend_of, to_host
from ..backend.linalg import frobenius, is_positive_definite, largest, norm
from ..errors import StabilityError
from .allowance import Allowance
from .products import accurate_sum
from .sign import SignIteration

_ROWS = 8


class Decay:
    """Proved bounds for a dense matrix that is known up to a perturbation of norm `defect`."""

    def __init__(self, A: Array, sign: SignIteration, defect: float, name: str) -> None:
        self._A, self._sign, self._defect, self._name = A, sign, defect, name
        self._backend = backend_of(A)

    @cached_property
    def _dissipation(self) -> float:
        """μ with A + Aᵀ ≤ −2μI, or 0. Eigenvalues propose it and a factorisation confirms it."""
        xp, order = self._backend.xp, self._A.shape[0]
        S = (self._A + self._A.T) * -0.5
        if not is_positive_definite(S):
            return 0.0
        mu = 0.95 * float(xp.min(xp.linalg.eigvalsh(S)))
        doubt = self._defect + (order + 2) * UNIT * float(xp.linalg.trace(S))
        confirmed = mu > 2 * doubt and is_positive_definite(S - mu * self._backend.eye(order))
        return mu - doubt if confirmed else 0.0

    def _moment(self, M: Array, unit: float | None = None) -> tuple[Array, float]:
        """H ≈ ∫ e^{Aᵀt} M e^{At} dt, and a bound on the norm of its residual.

        The residual should be small beside ‖H‖/unit, or beside 1; if it is not, H is refined.
        """
        xp, H = self._backend.xp, self._sign.solve_transposed(M)
        half, size = H @ self._A, norm(H)
        doubt = (H.shape[0] + 2) * UNIT * (xp.abs(H) @ xp.abs(self._A))
        for refinements in range(4):
            residual = half + half.T + M
            error = norm(xp.abs(residual) + doubt + doubt.T + 2 * UNIT * xp.abs(half))
            if refinements == 3 or error < 0.05 * (1.0 if unit is None else size / unit):
                break
            H = H + self._sign.solve_transposed(residual)
            half, doubt = accurate_sum((H, self._A))
        return H, error + 2 * norm(H) * self._defect

    @cached_property
    def _energy(self) -> tuple[Array, float]:
        """H and c with ∫|x|² dt ≤ c x0ᵀ H x0. A residual below 1 makes H a Lyapunov function."""
        H, residual = self._moment(self._backend.eye(self._A.shape[0]))
        if not (residual < 0.9 and is_positive_definite(H)):
            raise StabilityError(
                f"the stability of {self._name} cannot be proved in double precision: its states decay "
                "too slowly beside ‖A‖; rescale its states, or remove its fastest or slowest modes"
            )
        return H, 1 / (1 - residual)

    @cached_property
    def l2(self) -> float:
        """κ with (∫|x|² dt)^½ ≤ κ |x0|."""
        if self._dissipation:
            return math.sqrt(0.5 / self._dissipation)
        H, excess = self._energy
        xp = self._backend.xp
        return math.sqrt(excess * min(norm(H), largest(xp.sum(xp.abs(H), axis=0))))

    def l1(self, good_enough: float) -> Allowance:
        """A bound on ∫|x| dt: 2κ² |x0| if that is below `good_enough`, else a sharper and dearer one."""
        plain = 2 * self.l2**2
        if self._dissipation or plain <= good_enough:
            return Allowance(plain)
        return min(Allowance(plain), self._weighted_l1, key=Allowance.worst)

    @cached_property
    def _weighted_l1(self) -> Allowance:
        """By Cauchy-Schwarz, (∫|x| dt)² ≤ (πτ/2) ∫(1 + t²/τ²)|x|² dt for any τ."""
        xp = self._backend.xp
        H0, excess = self._energy
        H1, error1 = self._moment(H0, norm(H0))  # ∫ t
        H2, error2 = self._moment(H1, norm(H0))  # ∫ t²/2
        tau2 = 2 * float(frobenius(H2) / frobenius(H0))
        second = H2 + (error2 * excess) * H0 + (error1 * excess) * (H1 + (error1 * excess) * H0)
        values, vectors = xp.linalg.eigh(H0 + second * (2 / tau2))
        order = H0.shape[0]
        keep = min(_ROWS, order - 1)
        host = to_host(values)
        rest = max(host[order - keep - 1], 0.0) + 8 * order * EPS * host[-1]
        rows = (vectors[:, order - keep :] * xp.sqrt(xp.abs(values[order - keep :]))).T
        return Allowance(math.sqrt(rest), rows) * math.sqrt(excess * math.pi * math.sqrt(tau2) / 2)
