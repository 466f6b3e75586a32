"""Sparse models: low-rank ADI, checked step by step."""

import itertools
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from .._cache import cached
from ..backend import EPS, Array, Backend
from ..backend.linalg import largest, r_factor, unit_scale
from ..backend.threads import tasks_only
from ..checks import check_range
from ..equations.adi import Adi, SlowAdiError
from ..equations.energy import Energy, energies
from ..equations.sparse import DENSE_CHECK_LIMIT, Scalings, SparsePencil, balanced_scalings
from ..errors import UndecidedError
from ..integration.krylov import KrylovResponse
from ..integration.signal import Signal
from ..proof.arithmetic.inverse import quotient_norm
from ..proof.arithmetic.rounding import Ball
from ..proof.arithmetic.sparse import SparseBall
from ..proof.decay.energy import EnergyDecay
from ..proof.decay.protocol import Decay, UniformDecay
from ..proof.expansions.expansion import Expansion
from ..proving.adi import CheckedRun
from ..proving.decay import decay_by_energy, probed_decay
from ..proving.inverse import sparse_inverse
from ..proving.pencil import Pencil
from .dense import DenseStructure
from .expanded import ExpandedRealisation
from .protocol import Output, Times

_KRYLOV_COLUMNS = 4  # the projected model's cost is cubic in the width of its block
_ALWAYS_CHECK = 500  # up to this order the poles themselves are looked at
_CONSTRAINED_CHECK_LIMIT = 4000  # flows with constraints seldom have an energy, and their users no other proof
_EXPANSION_TOLERANCE = 1e-12
_WANTED_ALLOWANCE = 1e-13  # of ‖Z‖, for each state
_TOLERATED = 100  # times that, which serves a reduction; a certifier refines if it must
_HOPELESS = 30  # times the tolerated allowance, after one cycle of shifts
_SHARP_ALLOWANCE = 1e-14
_FACTOR_TOLERANCE = 1e-8  # of the residual factor, so the Lyapunov residual is at rounding level


class SparseStructure(SparsePencil):
    def __init__(self, pencil: Pencil, name: str, backend: Backend, scalings: Scalings | None = None) -> None:
        A, E = pencil.sparse()
        self._pencil, self._given = pencil, (A.mid, pencil.E and E.mid)
        self._scalings = rows, weights = scalings or balanced_scalings(
            *self._given, has_constraints=pencil.has_constraints
        )
        super().__init__(*self._given, name, backend, self._scalings)
        self._exact = (
            SparseBall(self.A, A.between(rows, 1 / weights).radius if A.radius.nnz else A.radius),
            SparseBall(self.E, E.between(rows, 1 / weights).radius if E.radius.nnz else E.radius),
        )
        self._check_limit = _CONSTRAINED_CHECK_LIMIT if pencil.has_constraints else DENSE_CHECK_LIMIT

    def _energies(self) -> Iterator[Energy]:
        """The proposals, for the scaled pencil: the plain one, which the scaling may have helped, and the model's."""
        (A, E), (rows, weights) = self._given, self._scalings
        yield Energy([sp.eye_array(self.order)], self.spectrum.slow_mode)
        own = energies(A, sp.eye_array(self.order, format="csr") if E is None else E)
        for terms, mode in itertools.chain(self._pencil.energies, own):
            terms = [sp.csr_array(sp.diags_array(1 / rows) @ T @ sp.diags_array(1 / weights)) for T in terms]
            terms = [T / unit_scale(terms[0].data) for T in terms]
            if len(terms) > 1 or (terms[0] - sp.eye_array(self.order)).count_nonzero():
                yield Energy(terms, None if mode is None else mode * weights)

    @cached
    def energy(self) -> EnergyDecay | None:
        for proposal in self._energies():
            found = decay_by_energy(*self._exact, proposal, self.backend)
            if found is not None:
                return found
        return None

    @cached
    def _decay(self) -> Decay:
        """Proved where the model's energy does it, else probed. Raises where the model is not stable."""
        with tasks_only():
            self.factorise_cycle(beside=lambda: self.energy)
        if self.energy is not None:
            return self.energy
        if self.order <= _ALWAYS_CHECK:
            self.find_instability()
        elif self.spectrum.slowest < 4 * EPS * self.spectrum.fastest:
            self.find_instability(np.array([self.spectrum.slowest + 0j]))
        try:
            return probed_decay(self)
        except SlowAdiError:
            if self.order > DENSE_CHECK_LIMIT:
                raise
        return self._dense_decay()

    def _best_decay(self) -> Decay:
        if self._decay.proved or self.order > self._check_limit:
            return self._decay
        with suppress(*[UndecidedError] * (self.order > DENSE_CHECK_LIMIT)):
            return self._dense_decay()
        return self._decay

    def _dense_decay(self) -> Decay:
        """Only κ is kept: the dense matrices behind it take far more memory than the model."""
        pencil = Pencil(self._exact[0], self._exact[1] if self.has_mass else None)
        return UniformDecay(DenseStructure(pencil, self.name, self.backend, is_scaled=False).decay.l2, proved=True)

    def enclose_input(self, B: Ball) -> tuple[Ball, bool]:
        B = B.scaled(self.rows)
        if not self.has_mass:
            return B, True
        inverse = sparse_inverse(self._exact[1], "E")
        return inverse @ B, inverse.proved

    def speed(self) -> tuple[float, bool]:
        A, E = self._exact
        if not self.has_mass:
            return quotient_norm(None, A), True
        inverse = sparse_inverse(E, "E")
        return quotient_norm(inverse, A), inverse.proved

    def gramian(self, B: Array) -> Array:
        self.expect(False, B.shape[1])
        _ = self._decay
        B = r_factor(B.T).T if B.shape[1] > B.shape[0] else B
        return Adi(self, B, transposed=False, tolerance=_FACTOR_TOLERANCE).run().factor().rows.T

    def realise(self, C: Ball) -> ExpandedRealisation:
        check_range("A", self.A.data)
        self.expect(True, C.mid.shape[0])
        wanted, _ = _WANTED_ALLOWANCE * max(self.order, 1000), self._decay  # its dense check needs BLAS's threads
        with tasks_only():
            expansion = self._plain_expansion(C, wanted) or self._refined_expansion(C, wanted / 4)
        return ExpandedRealisation(expansion, self._best_decay, lambda: self._sharp_expansion(C))

    def _sharp_expansion(self, C: Ball) -> Expansion:
        with tasks_only():
            return self._refined_expansion(C, _SHARP_ALLOWANCE)

    def _start(self, C: Ball, refine: bool) -> CheckedRun:
        A, E = self._exact
        return CheckedRun(self, (A.radius, E.radius), C, self._decay, tolerance=_EXPANSION_TOLERANCE, refine=refine)

    def _plain_expansion(self, C: Ball, allowance: float) -> Expansion | None:
        """None as soon as plain solves show that they leave far more than `allowance` ‖Z‖."""
        checked = self._start(C, refine=False)
        run = checked.run
        residual = allowance / self._decay.l2
        for _ in checked.steps(residual):
            is_past_cycle = len(run.shifts) >= len(self.spectrum.cycle)
            if is_past_cycle and checked.errors > _HOPELESS * _TOLERATED * residual * run.size:
                return None
        return self._finish(checked.expansion()) if checked.errors <= _TOLERATED * residual * run.size else None

    def _refined_expansion(self, C: Ball, allowance: float) -> Expansion:
        checked = self._start(C, refine=True)
        for _ in checked.steps(allowance / self._decay.l2):
            pass
        return self._finish(checked.expansion())

    def _finish(self, expansion: Expansion) -> Expansion:
        return expansion

    def from_users_states(self, full: Expansion, weights: np.ndarray) -> Expansion:
        """Entered states violate no constraint, and the energy is large only for those that do."""
        if self._pencil.start is None or self.energy is None:
            return full
        l2 = self.energy.l2_from(self._pencil.start.between(self._scalings[0], 1 / weights))
        return replace(full, decay=UniformDecay(min(l2, full.decay.l2), proved=True))

    def for_times(self, times: Times) -> "SparseStructure":
        """Krylov errors are normwise, so a scaling for times far beyond the grid would hurt."""
        if (
            self.weights is None
            or self._pencil.has_constraints
            or largest(self.weights) * largest(1 / self.weights) < 1e3
        ):
            return self
        return SparseStructure(
            self._pencil, self.name, self.backend, balanced_scalings(*self._given, 1 / (times.longest or 1.0))
        )

    def free_response(self, C: Array, X: Array, times: Times, *, adjoint: bool) -> Output:
        start, observer = (self.solve_mass(C.T, transposed=True), self.mass(X).T) if adjoint else (X, C)
        groups = np.array_split(np.arange(start.shape[1]), -(-start.shape[1] // _KRYLOV_COLUMNS))
        columns = (start[:, int(group[0]) : int(group[-1]) + 1] for group in groups)
        blocks = [KrylovResponse(self, observer, block, times.longest, transposed=adjoint).at for block in columns]
        return blocks[0] if len(blocks) == 1 else lambda t: self.backend.xp.concat([at(t) for at in blocks], axis=2)

    def forced_response(self, C: Array, B: Array, signal: Signal, times: Times) -> Output:
        return KrylovResponse(self, C, self.backend.zeros(self.order, 1), times.longest, forcing=(B, signal)).at

    def output_energies(self, C: Array, X: Array, t: np.ndarray) -> None:
        return None
