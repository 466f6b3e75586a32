"""A system's response in an orthonormal basis, checked by its residuals however it was computed (Lemma 12)."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic, TypeVar

import numpy as np

from ..._cache import cached
from ...backend import EPS, HOST, Array, backend_of, to_host
from ...backend.linalg import column_norms, norm, svd
from ...backend.threads import run_all
from ...equations.hammarling import ModalExpansion
from ...errors import MorgpuError
from ..arithmetic.rounding import SAFETY, Ball, accurate_sum, magnitude_norm
from ..decay.allowance import Allowance
from ..decay.energy_norm import EnergyAllowance
from ..decay.protocol import Decay
from .basis import Basis, DenseBasis, output_normal, split_product
from .factor import Factor

SomeBasis = TypeVar("SomeBasis", bound=Basis, covariant=True)
_NEGLIGIBLE = 1e-11  # an allowance below this share of ‖W‖ is not worth sharpening


@dataclass(frozen=True, eq=False)
class Expansion(Generic[SomeBasis]):
    """C (sI − A)⁻¹ = G (sI − S)⁻¹W + T(s) (sI − A)⁻¹, for a W within `factor_error` of the factor.

    T(s) is the sum of a part of H∞ norm at most `output_residual`, and of G (sI − S)⁻¹ρ with
    |ρ| ≤ `state_residual`. `accuracy` estimates the relative error that stopping an iteration left.
    The basis of a full model is on the host, wherever its factor is.
    """

    basis: SomeBasis
    factor: Factor
    decay: Decay
    output_residual: float
    state_residual: Array | None = None
    factor_error: float = 0.0
    accuracy: float = 0.0
    energy: EnergyAllowance | None = None  # for the first part of T, where that is not in `allowance`
    factor_radius: Array | None = None  # if `factor_error` is known entry by entry

    @cached
    def allowance(self) -> Allowance:
        """A bound on ‖C e^{At} x0 − G e^{St} W x0‖ in L2, together with `energy`."""
        allowance = Allowance((0.0 if self.energy else self.decay.l2 * self.output_residual) + self.factor_error)
        if self.state_residual is None:
            return allowance
        return allowance + forcing_allowance(self.decay, self.state_residual, norm(self.factor.rows))

    def on_columns(self, B: Ball) -> np.ndarray:
        """A bound on the allowance with `energy` at each column of B, on the host."""
        if self.factor_radius is None:
            allowances = self.allowance.on_columns(B)
        else:  # a column may be large only where the factor is small
            from_factor = SAFETY * to_host(column_norms(self.factor_radius @ B.magnitude()))
            allowances = replace(self, factor_error=0.0).allowance.on_columns(B) + from_factor
        if self.energy is not None:
            allowances = allowances + to_host(self.energy.values(B.mid) + self.energy.worst * column_norms(B.radii()))
        return allowances

    @property
    def state_error(self) -> float:
        return 0.0 if self.state_residual is None else norm(self.state_residual)

    def coefficients(self, B: Ball) -> Ball:
        """The factor times B, on the host."""
        F = accurate_sum((Ball(self.factor.rows), B)).to(HOST)
        return F if self.factor.mixing is None else accurate_sum((Ball(self.factor.mixing), F))

    def remainder_gain(self, B: Ball) -> float:
        """A bound on ‖T(s) (sI − A)⁻¹B‖ in H∞."""
        through_states = 0.0 if self.state_residual is None else self.basis.gain(self.state_residual)
        return (self.output_residual + through_states) * self.decay.input_gain(B)


def forcing_allowance(decay: Decay, residual: Array, size: float) -> Allowance:
    """The output that a term ρx in ẇ = Sw + ρx causes: at most ∫‖ρx‖ dt, since the basis is orthonormal."""
    rho = magnitude_norm(residual)
    return decay.l1(_NEGLIGIBLE * size / rho) * rho if rho else Allowance(0.0)


def check_expansion(
    A: Ball, C: Ball, basis: DenseBasis, W: Array, decay: Decay, *, is_hessenberg: bool = False
) -> Expansion[DenseBasis]:
    """The expansion with the residuals C − G W and ρ = W A − S W. A Hessenberg S on the host takes less arithmetic."""
    rows = Ball(W)
    near, far = split_product(basis, W) if is_hessenberg else (-basis.S, None)
    output = accurate_sum((-basis.G, rows), start=C)
    state = accurate_sum((rows, A), (near, rows), start=far)
    return Expansion(basis, Factor(W), decay, output.norm(), state.magnitude())


def expand_modal(A: Ball, C: Ball, proposal: ModalExpansion, decay: Decay) -> Expansion[DenseBasis]:
    """The checked expansion of C e^{At}, from its modes."""
    basis = output_normal(proposal.lower(), proposal.G)

    def ahead() -> None:
        """Every certifier needs these next. They are mostly passes over entries, which leave a core idle."""
        with suppress(MorgpuError):
            _ = basis.exact_S, decay.l2

    check = partial(check_expansion, A, C, basis, proposal.rows, decay, is_hessenberg=True)
    tasks: list[Callable[[], Any]] = [check, ahead]
    found: Expansion[DenseBasis] = run_all(tasks, HOST)[0]
    return replace(found, factor=Factor(proposal.rows, is_ordered=True))


def expand_dense(A: Ball, C: Ball, Z: Array, decay: Decay) -> Expansion[DenseBasis]:
    """The checked expansion of C e^{At}, from a factor Z of its observability Gramian."""
    backend = backend_of(Z)
    U, sigma = Z, backend.zeros(0)
    if Z.shape[1]:
        U, sigma, _ = svd(Z)
    host = to_host(sigma)
    projected, outputs = U.T @ A.mid @ U, C.mid @ U

    def truncated(rank: int) -> Expansion[DenseBasis]:
        s = sigma[:rank]
        # Of each pair of entries, take from A the one that is not amplified by σᵢ/σⱼ.
        lower = backend.xp.tril(s[:, None] * projected[:rank, :rank] / s, k=-1)
        return check_expansion(A, C, output_normal(lower, outputs[:, :rank] / s), (U[:, :rank] * s).T, decay)

    # Directions at the level of the factor's own error harm the residual: cut where it is least.
    cuts = (cut * EPS * host.max(initial=0.0) for cut in (1, 8, 64, 1e3, 1e4, 1e5, 1e6))
    first, *ranks = dict.fromkeys(int((host > cut).sum()) for cut in cuts)
    best = truncated(first)
    for trial in map(truncated, ranks):
        if trial.state_error > 0.7 * best.state_error:
            break
        best = trial
    return best
