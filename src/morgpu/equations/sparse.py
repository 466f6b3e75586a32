"""A sparse pencil, seen as the scaled standard form ẋ = E⁻¹A x without ever forming it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, onenormest

from ..backend import EPS, UNIT, Array, Backend, to_host
from ..backend.linalg import norm, r_factor, unit_scale
from ..backend.sparse import SparseFactor, SparseOperator, shifted_solver
from ..backend.superlu import HostFactor
from ..backend.threads import run_all
from ..errors import SingularError
from .adi import Adi, expansion_model
from .allowance import Allowance
from .dense import DensePencil, singular_mass
from .expansion import Expansion, Factor
from .scaling import balancing_weights, combined, mass_weights
from .shifts import damping, real_cycle
from .spectrum import nearby_pole, norm_bound, proved_minimum, ritz_values
from .stability import instability, margin, require_stable

DENSE_CHECK_LIMIT = 2500  # up to this order dense algebra proves what dissipativity does not
_ALWAYS_CHECK = 500
_EXPANSION_TOLERANCE = 1e-12
_FACTOR_TOLERANCE = 1e-8  # of the residual factor, so the Lyapunov residual is at rounding level


@dataclass(frozen=True)
class Spectrum:
    """Estimates of the poles, and the real shifts that every ADI run starts with."""

    ritz: np.ndarray
    slowest: float
    fastest: float
    cycle: list[complex]
    promised: float  # the cycle's effect on real poles
    factor_cost: float  # of one factorisation, in solves with one column
    slow_mode: np.ndarray


class SparsePencil:
    """E⁻¹A in the coordinates `weights * x`, in which all methods take and return states."""

    is_sparse = True

    def __init__(self, A: Any, E: Any | None, name: str, backend: Backend, slowest: float = 0.0) -> None:
        self.backend, self.name, self.order = backend, name, A.shape[0]
        rows, weights = _scalings(A, E, slowest)
        left, right = sp.diags_array(rows), sp.diags_array(1 / weights)
        self.weights = None if (weights == 1).all() else backend.asarray(weights)
        self._rows = backend.asarray(rows[:, None])
        self.A = sp.csr_array(left @ A @ right)
        self.E = sp.eye_array(self.order, format="csr") if E is None else sp.csr_array(left @ E @ right)
        self.has_mass = E is not None
        self.has_symmetric_mass = (self.E != self.E.T).nnz == 0
        self._mass = _regular_factor(self.E) if self.has_mass else None
        self._solver = shifted_solver(self.A, self.E, backend)
        self._A, self._At, self._E, self._Et = (
            SparseOperator(M, backend) for M in (self.A, self.A.T, self.E, self.E.T)
        )
        self.stiffness_rounding, self.mass_rounding = (backend.asarray(_rounding_weights(M)) for M in (self.A, self.E))

    def mass(self, V: Array) -> Array:
        return self._E @ V if self.has_mass else V

    def mass_transposed(self, V: Array) -> Array:
        return self._Et @ V if self.has_mass else V

    def solve_mass(self, V: Array, *, transposed: bool = False) -> Array:
        return V if self._mass is None else self._mass.solve(V, transposed)

    def stiffness(self, V: Array, *, transposed: bool = False) -> Array:
        return (self._At if transposed else self._A) @ V

    def times(self, V: Array) -> Array:
        return self.solve_mass(self._A @ V)

    def input_matrix(self, B: Array) -> Array:
        """E⁻¹B, scaled."""
        return self.solve_mass(B * self._rows)

    def shifted(self, shift: complex) -> SparseFactor:
        """The factors of A − qE, which are kept."""
        return self._solver.factor(shift)

    def resolve(self, shift: complex, V: Array | None, W: Array | None) -> tuple[Array, Array]:
        """(E⁻¹A − shift)⁻¹V and (E⁻¹A − shift)⁻ᵀW, each None where its argument is."""
        factor = self._solver.factor(shift, keep=False)
        return (
            None if V is None else factor.solve(self.mass(V)),
            None if W is None else self.mass_transposed(factor.solve(W, True)),
        )

    @cached_property
    def spectrum(self) -> Spectrum:
        try:
            factor = self._solver.factor(0j, keep=False)
        except SingularError:
            raise instability(self.name, 0j, 1.0) from None
        large = ritz_values(self.times, self.order, 14, self.backend)
        inverses = ritz_values(lambda v: factor.solve(self.mass(v)), self.order, 10, self.backend)
        fastest = 1.05 * float(np.abs(large).max())
        slowest = min(1 / float(np.abs(inverses).max()), fastest)
        if slowest <= margin(fastest):
            raise instability(self.name, complex(-slowest), fastest)
        right = left = self.backend.zeros(self.order, 1) + 1.0
        for _ in range(2):
            right, left = factor.solve(right) * slowest, factor.solve(left, True) * slowest
        mode = abs(right * left) ** 0.5  # for a diffusion, about the lowest eigenvector of A + Aᵀ
        cycle = real_cycle(slowest, fastest, int(min(max(3, self._solver.budget / (11 * factor.entries)), 99)))
        line = -np.geomspace(slowest, fastest, 400)
        promised = float(np.prod([damping(line, q) for q in cycle], axis=0).max())
        ritz = np.concatenate([large, 1 / inverses[inverses != 0]])
        cost = max(15.0, factor.entries / self.order)
        return Spectrum(ritz, slowest, fastest, cycle, promised**0.7, cost, to_host(mode)[:, 0])

    @cached_property
    def gain(self) -> tuple[float, bool]:
        """κ with (∫|x|² dt)^½ ≤ κ |x0|, and whether it is proved. Raises where an unstable pole shows."""
        spectrum = self.spectrum
        if self.has_symmetric_mass:
            mu = proved_minimum((self.A + self.A.T) * -0.5, spectrum.slow_mode)
            if mu and (not self.has_mass or proved_minimum(self.E)):
                return math.sqrt(norm_bound(self.E) / (2 * mu)), True
        if self.order <= _ALWAYS_CHECK:
            require_stable(self._densified.A, self.name)
        # Random states show how slowly the model decays, and an unstable part of them grows.
        probe = Adi(self, self.backend.random(self.order, 2), transposed=False, tolerance=1e-10)
        for shift in spectrum.cycle * 4:
            if probe.residual > 1e-6:
                probe.step(shift)
        poles = spectrum.ritz
        if probe.residual > 1e-6:
            poles = np.append(poles, np.linalg.eigvals(probe.projection()[0]))
        self._confirm_suspects(poles)
        rate = max(float(np.abs(poles.real).min()), 1e-4 * spectrum.slowest)
        return 2 * probe.scale * math.hypot(probe.size, probe.residual / math.sqrt(2 * rate)), False

    def require_stable(self) -> None:
        """Check what can be checked, and factorise the real cycle for the runs that follow."""
        if "gain" not in self.__dict__:
            try:
                run_all([partial(self._solver.factor, q) for q in self.spectrum.cycle], self.backend)
            except SingularError:
                self.find_instability(np.array(self.spectrum.cycle))
                raise
        _ = self.gain

    @cached_property
    def _densified(self) -> DensePencil:
        A, E = (self.backend.asarray(M.toarray()) for M in (self.A, self.E))
        return DensePencil(A, E if self.has_mass else None, self.name, self.backend.zeros(self.order) + 1.0)

    def find_instability(self, guesses: np.ndarray) -> None:
        """Raise if the model has a pole that is not stable: near one of `guesses`, for a large model."""
        if self.order <= DENSE_CHECK_LIMIT:
            require_stable(self._densified.A, self.name)
        else:
            self._confirm_suspects(np.append(guesses, self.spectrum.ritz), 1e-2)

    def _confirm_suspects(self, guesses: np.ndarray, damping_below: float = 1e-7) -> None:
        suspects = guesses[(guesses.real > -damping_below * np.abs(guesses)) & (guesses.imag >= 0)]
        for guess in sorted(suspects, key=lambda z: -z.real / (abs(z) or 1))[:3]:
            pole = nearby_pole(self.A, self.E, complex(guess))
            if pole is not None and pole.real >= -margin(self.spectrum.fastest):
                raise instability(self.name, pole, self.spectrum.fastest)

    def factor(self, B: Array) -> Factor:
        """The Gramian of (E⁻¹A, B)."""
        self.require_stable()
        B = r_factor(B.T).T if B.shape[1] > B.shape[0] else B
        return Adi(self, B, transposed=False, tolerance=_FACTOR_TOLERANCE).run()

    def expand(self, C: Array) -> Expansion:
        self.require_stable()
        run = Adi(self, C.T, transposed=True, tolerance=_EXPANSION_TOLERANCE)
        factor = run.run()
        S, g, reach = (self.backend.asarray(M) for M in expansion_model(run.shifts))
        outputs, copies = run.directions.shape
        G = self.backend.xp.reshape(run.directions[:, None, :] * g[None, :, None], (outputs, g.shape[0] * copies))
        stray = (run.residual + run.dropped + run.rounding) * run.scale
        static = (run.store.dropped + run.static) * run.scale
        gain, proved = self.gain
        factor, allowance = replace(factor, missing=stray), Allowance(gain * stray + static)
        doubt = UNIT * (abs(S) + 3 * self.backend.xp.tril(abs(S)))  # the diagonal is q, not g²/2
        return Expansion(S, G, max(copies, 1), factor, allowance, proved, doubt, reach, static, run.accuracy)

    def prove(self, expansion: Expansion) -> Expansion:
        """`expansion` with its estimated gain replaced by a proved one, if dense algebra can afford it."""
        if expansion.proved or self.order > DENSE_CHECK_LIMIT:
            return expansion
        allowance = Allowance(self._densified.decay.l2 * expansion.factor.missing + expansion.static)
        del self._densified
        return replace(expansion, allowance=allowance, proved=True)


def _rounding_weights(M: Any) -> np.ndarray:
    """w such that MᵀY rounds by at most ‖w ∘ Y‖; Cauchy-Schwarz gives it for |M|ᵀ|Y|."""
    magnitudes, terms = abs(M), np.bincount(M.indices, minlength=M.shape[1]) + 3.0
    return np.asarray(UNIT * np.sqrt(magnitudes @ (terms**2 * magnitudes.sum(axis=0)))[:, None])


def _scalings(A: Any, E: Any | None, slowest: float) -> tuple[np.ndarray, np.ndarray]:
    """Row factors r and weights w of the scaled pencil diag(r) (A, E) diag(w)⁻¹."""
    weights: Array = np.ones(A.shape[0])
    rows = weights
    if E is not None:  # a congruence, so that a symmetric E stays symmetric
        weights = combined(weights, mass_weights(E.diagonal()))
        rows = 1 / (weights * unit_scale(E.data))
    balance = balancing_weights(sp.csr_array(sp.diags_array(rows) @ A @ sp.diags_array(1 / weights)), slowest)
    return (rows, weights) if balance is None else (rows * balance, weights * balance)


def _inverse_norm(factor: HostFactor, order: int) -> float:
    if order < 8:
        return norm(factor.solve(np.eye(order)))
    inverse = LinearOperator((order, order), factor.solve, rmatvec=lambda v: factor.solve(v, True), dtype=float)
    return float(onenormest(inverse, t=1))


def _regular_factor(E: Any) -> HostFactor:
    try:
        factor = HostFactor(E, "E")
    except SingularError:
        raise singular_mass() from None
    if not norm_bound(E) * _inverse_norm(factor, E.shape[0]) * EPS < 1e-2:
        raise singular_mass()
    return factor
