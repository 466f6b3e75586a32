"""How much of a trajectory of a dense ẋ = A x there is, over all time (Lemmas 9 and 10).

These constants turn the residual of a computed factor into a bound on the output.
"""

import math

import numpy as np

from ..._cache import cached
from ...backend import Array, backend_of, to_host
from ...backend.linalg import cholesky, norm, unit_scale
from ...equations.sign import LyapunovSolver
from ...errors import UndecidedError
from ..arithmetic.definiteness import is_positive_definite
from ..arithmetic.rounding import SAFETY, Ball, accurate_sum, lapack_error
from .allowance import Allowance

_ROWS = 8


class DenseDecay:
    """Proved bounds for every member of the ball A. `sign` belongs to its midpoint."""

    proved, weights, peak_ratio = True, None, math.inf

    def __init__(self, A: Ball, sign: LyapunovSolver, name: str) -> None:
        self._A, self._sign, self._name = A, sign, name
        self._backend = backend_of(A.mid)

    @cached
    def _dissipation(self) -> float:
        """μ with A + Aᵀ ≤ −2μI, or 0. Eigenvalues propose it and a factorisation confirms it."""
        xp, A = self._backend.xp, self._A
        symmetric = (A.mid + A.mid.T) * -0.5
        if cholesky(symmetric) is None:
            return 0.0
        mu = 0.95 * float(xp.min(xp.linalg.eigvalsh(symmetric)))
        return mu if mu > 0 and is_positive_definite(-A - Ball(mu * self._backend.eye(A.mid.shape[0]))) else 0.0

    def _moment(self, M: Array, small: float | None = None) -> tuple[Array, float]:
        """H ≈ ∫ e^{Aᵀt} M e^{At} dt, and a bound on ‖AᵀH + HA + M‖.

        H is refined until that is small beside `small` ‖H‖, or beside 1.
        """
        H = self._sign.solve_transposed(M)
        half, goal = Ball(H) @ self._A, 0.05 * (1.0 if small is None else small * norm(H))
        for refinements in range(4):
            residual = half + half.T + Ball(M)
            if (error := residual.norm()) < goal or refinements == 3:
                break
            H = H + self._sign.solve_transposed(residual.mid)
            half = accurate_sum((Ball(H), self._A))
        return H, error

    @cached
    def _lyapunov_function(self) -> tuple[Array, float]:
        """H ≻ 0 and c with c (AᵀH + HA) ≤ −I, so that ∫‖x‖² dt ≤ c x0ᵀH x0."""
        H, residual = self._moment(self._backend.eye(self._A.mid.shape[0]))
        if not (residual < 0.9 and is_positive_definite(Ball(H))):
            raise UndecidedError(
                f"the stability of {self._name} cannot be proved in double precision: rounding hides the decay of "
                "its slowest states beside ‖A‖; rescale its states, or remove its fastest or slowest modes"
            )
        return H, SAFETY / (1 - residual)

    @cached
    def l2(self) -> float:
        if self._dissipation:
            return SAFETY * math.sqrt(0.5 / self._dissipation)
        H, c = self._lyapunov_function
        return math.sqrt(c * Ball(H).norm())

    def input_gain(self, B: Ball) -> float:
        if self._dissipation:
            return 2 * self.l2**2 * B.norm()
        H, c = self._lyapunov_function
        return min(2 * c * (Ball(H) @ B).norm(), self._weighted_l1.largest_on(B))

    def l1(self, good_enough: float) -> Allowance:
        plain = 2 * self.l2**2
        if self._dissipation or plain <= good_enough:
            return Allowance(plain)
        return min(Allowance(plain), self._weighted_l1, key=Allowance.worst)

    @cached
    def _weighted_l1(self) -> Allowance:
        """Lemma 10: by Cauchy-Schwarz, (∫‖x‖ dt)² ≤ (πτ/2) ∫(1 + t²/τ²)‖x‖² dt for any τ."""
        xp = self._backend.xp
        H, c = self._lyapunov_function
        unit = unit_scale(H)  # of time: it keeps the moments within range
        H0, small = H / unit, 1 / norm(H)
        H1, error1 = self._moment(H0 / unit, small)
        H2, error2 = self._moment(H1 / unit, small)
        tau2 = 2 * norm(H2) / norm(H0)
        error1, error2 = c * unit * error1, c * unit * error2
        terms = [(H0, 1 + 2 * (error2 + error1**2) / tau2), (H1, 2 * error1 / tau2), (H2, 2 / tau2)]
        first, *others = (Ball(M).times(factor, 8) for M, factor in terms)
        form = sum(others, first)
        values, vectors = xp.linalg.eigh(form.mid)
        order, host = H0.shape[0], to_host(values)
        keep = min(_ROWS, order - 1)
        rest = max(host[order - keep - 1], 0.0) + form.error() + 4 * lapack_error(form.mid) * np.abs(host).max()
        rows = (vectors[:, order - keep :] * xp.sqrt(xp.abs(values[order - keep :]))).T
        return Allowance(math.sqrt(rest), rows) * (SAFETY * unit * math.sqrt(c * math.pi * math.sqrt(tau2) / 2))
