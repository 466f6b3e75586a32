"""A sparse pencil, seen as the scaled standard form ẋ = E⁻¹A x without ever forming it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._cache import cached
from ..backend import EPS, Array, Backend
from ..backend.linalg import unit_scale
from ..backend.sparse import SparseOperator, norm_bound
from ..backend.threads import run_all
from ..errors import SingularError
from ..factorisation import ShiftedSolver, SparseFactor, Use, shifted_solver
from ..proof.arithmetic.split_operator import SplitOperator
from .constraints import typical_rate
from .dense import DensePencil
from .mass import singular_mass
from .scaling import balancing_weights, mass_weights
from .shifts import cheapest_cycle, cycle_damping, real_cycle
from .spectrum import inverse_norm_estimate, nearby_pole, ritz_values
from .stability import require_damped, require_stable, undecided

DENSE_CHECK_LIMIT = 2500  # up to this order dense algebra decides what the sparse methods leave open
_GAP = 1e4  # between the rates of ordinary states and of those that a penalty holds
Scalings = tuple[np.ndarray, np.ndarray]


class Penalty(NamedTuple):
    """States whose poles lie far beyond the others, with shifts of their own."""

    states: Array  # a column of ones and zeros
    cycle: list[complex]
    others: float  # about the fastest of the other poles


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
    penalty: Penalty | None


class SparsePencil:
    """E⁻¹A in the coordinates `weights * x`, in which all methods take and return states."""

    def __init__(self, A: Any, E: Any | None, name: str, backend: Backend, scalings: Scalings) -> None:
        self.backend, self.name, self.order = backend, name, A.shape[0]
        rows, weights = scalings
        left, right = sp.diags_array(rows), sp.diags_array(1 / weights)
        self.weights = None if (weights == 1).all() else backend.asarray(weights)
        self.rows = backend.asarray(rows[:, None])
        self.A = sp.csr_array(left @ A @ right)
        self.E = sp.eye_array(self.order, format="csr") if E is None else sp.csr_array(left @ E @ right)
        self.has_mass = E is not None
        self.has_symmetric_mass = (self.E != self.E.T).nnz == 0
        self._solver = shifted_solver(self.A, self.E, backend)
        self._mass = _regular_factor(self._solver, self.E) if self.has_mass else None
        self._A, self._At, self._E, self._Et = (
            SparseOperator(M, backend) for M in (self.A, self.A.T, self.E, self.E.T)
        )

    def mass(self, V: Array) -> Array:
        return self._E @ V if self.has_mass else V

    def mass_transposed(self, V: Array) -> Array:
        return self._Et @ V if self.has_mass else V

    def solve_mass(self, V: Array, *, transposed: bool = False) -> Array:
        return V if self._mass is None else self._mass.solve(V, transposed)

    def stiffness(self, V: Array, *, transposed: bool = False) -> Array:
        return (self._At if transposed else self._A) @ V

    @cached
    def split_transpose(self) -> SplitOperator:
        return SplitOperator(self.A.T, self.backend)

    def times(self, V: Array) -> Array:
        return self.solve_mass(self._A @ V)

    def times_transposed(self, V: Array) -> Array:
        return self._At @ self.solve_mass(V, transposed=True)

    def input_matrix(self, B: Array) -> Array:
        """E⁻¹B, scaled."""
        return self.solve_mass(B * self.rows)

    def expect(self, transposed: bool, columns: int) -> None:
        """Say how the next factors will be used. The first such call also decides the number of shifts."""
        self._solver.expected = Use(transposed, columns)

    def largest_poles(self, steps: int) -> np.ndarray:
        """Ritz values. Single vectors, here and in `spectrum`, stay on the host."""
        return ritz_values(lambda v: self.solve_mass(self.A @ v), self.order, steps)

    def shifted(self, shift: complex) -> SparseFactor:
        """The factors of A − qE, which are kept."""
        return self._solver.factor(shift)

    def resolve(self, shift: complex, V: Array | None, W: Array | None) -> tuple[Any, Any]:
        """(E⁻¹A − shift)⁻¹V and (E⁻¹A − shift)⁻ᵀW, each None where its argument is."""
        factor = self._solver.factor(shift, keep=False)
        return (
            None if V is None else factor.solve(self.mass(V)),
            None if W is None else self.mass_transposed(factor.solve(W, True)),
        )

    @cached
    def spectrum(self) -> Spectrum:
        try:
            factor = self._solver.factor(0j, keep=False)
        except SingularError:
            raise undecided(self.name, 0j) from None
        both, side = (
            self._solver.solves_both_ways,
            not self._solver.solves_both_ways and self._solver.expected.transposed,
        )
        large, mass = self.largest_poles(14), self.E.T if side else self.E
        inverses = ritz_values(lambda v: factor.solve(mass @ v, side), self.order, 10)
        fastest = 1.05 * float(np.abs(large).max())
        slowest = min(1 / float(np.abs(inverses).max()), fastest)
        if not 0 < slowest <= fastest < np.inf:
            raise undecided(self.name)
        right = left = np.ones((self.order, 1))
        for _ in range(2):
            right = factor.solve(right, side) * slowest
            left = factor.solve(left, True) * slowest if both else right
        mode = abs(right * left) ** 0.5  # for a diffusion, about the lowest eigenvector of A + Aᵀ
        penalty = self._penalty(slowest, fastest)
        top, most = penalty.others if penalty else fastest, self._solver.budget / factor.nbytes
        cost = max(15.0, factor.entries / self.order)
        cycle = cheapest_cycle(
            slowest, top, int(min(max(3, most), 99)), (10 + cost / 6) / (1 + self._solver.expected.columns)
        )
        promised = cycle_damping(cycle, slowest, top)
        ritz = np.concatenate([large, 1 / inverses[inverses != 0]])
        return Spectrum(ritz, slowest, fastest, cycle, promised**0.7, cost, mode[:, 0], penalty)

    def _penalty(self, slowest: float, fastest: float) -> Penalty | None:
        if not (mass := np.abs(self.E.diagonal())).all():
            return None
        A = sp.diags_array(1 / mass) @ abs(self.A)
        rates = np.maximum(np.sqrt(A.multiply(A.T).sum(axis=1)), slowest)
        ascending = np.sort(rates)
        gaps = np.flatnonzero(ascending[1:] > _GAP * ascending[:-1])
        gaps = gaps[gaps >= len(rates) // 3]
        if not len(gaps) or not (least := ascending[gaps[0] + 1]) < 4 * fastest:
            return None
        states = self.backend.asarray(1.0 * (rates >= least)[:, None])
        return Penalty(states, real_cycle(least / 4, fastest, 20), 8 * ascending[gaps[0]])

    def factorise_cycle(self, beside: Callable[[], object]) -> None:
        """Factorise for the real shifts ahead of the runs that use them, side by side and with one more task."""
        tasks: list[Callable[[], object]] = [partial(self._solver.factor, q) for q in self.spectrum.cycle]
        try:
            run_all([beside, *tasks], self.backend)
        except SingularError:
            self.find_instability(np.array(self.spectrum.cycle))
            raise

    def densified(self) -> tuple[Array, Array | None]:
        """The scaled A and E as dense arrays."""
        return self.backend.asarray(self.A.toarray()), self.backend.asarray(self.E.toarray()) if self.has_mass else None

    def find_instability(self, guesses: np.ndarray | None = None) -> None:
        """Raise if the model has a pole that is not stable: near one of `guesses`, for a large model."""
        if self.order <= DENSE_CHECK_LIMIT:
            require_stable(DensePencil(*self.densified(), self.name).A, self.name)
            return
        guesses = self.spectrum.ritz if guesses is None else np.append(guesses, self.spectrum.ritz)
        suspects = guesses[(guesses.real > -1e-2 * np.abs(guesses)) & (guesses.imag >= 0)]
        for guess in sorted(suspects, key=lambda z: -z.real / (abs(z) or 1))[:3]:
            pole = nearby_pole(self.A, self.E, complex(guess))
            if pole is not None:
                require_damped(self.name, *pole)


def balanced_scalings(A: Any, E: Any | None, slowest: float = 0.0, *, has_constraints: bool = False) -> Scalings:
    """Row factors r and weights w of the scaled pencil diag(r) (A, E) diag(w)⁻¹."""
    if has_constraints and E is not None:  # E couples the states as strongly as A does
        A = abs(A) + abs(E) * typical_rate(A, E)
    weights: Array = np.ones(A.shape[0])
    rows = weights
    if E is not None:  # a congruence, so that a symmetric E stays symmetric
        weights = weights if (by_mass := mass_weights(E.diagonal())) is None else by_mass
        rows = 1 / (weights * unit_scale(E.data))
    balance = balancing_weights(sp.csr_array(sp.diags_array(rows) @ A @ sp.diags_array(1 / weights)), slowest)
    is_coupled = E is not None and E.count_nonzero() > np.count_nonzero(E.diagonal())
    if balance is not None and is_coupled and not has_constraints and balance.min() < 1e-14:  # that would ruin E
        return balanced_scalings(A, E, slowest, has_constraints=True)
    return (rows, weights) if balance is None else (rows * balance, weights * balance)


def _regular_factor(solver: ShiftedSolver, E: Any) -> SparseFactor:
    try:
        factor = solver.mass_factor()
    except SingularError:
        raise singular_mass() from None
    if not norm_bound(E) * inverse_norm_estimate(factor, E.shape[0]) * EPS < 1e-2:
        raise singular_mass()
    return factor
