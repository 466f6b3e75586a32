"""Sparse models: low-rank ADI, checked step by step."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..backend import EPS, Array, Backend
from ..backend.linalg import largest, r_factor, unit_scale
from ..checks import check_range
from ..equations.adi import Adi, SlowAdiError
from ..equations.energy import Energy, energies
from ..equations.mass import DenseMass
from ..equations.sparse import DENSE_CHECK_LIMIT, Scalings, SparsePencil, balanced_scalings
from ..integration.krylov import KrylovResponse
from ..integration.signal import Signal
from ..proof.adi import AdiCheck
from ..proof.decay import Decay, UniformDecay
from ..proof.expansion import Expansion
from ..proof.mass import solve_with_error
from ..proof.rounding import Ball
from ..proof.sparse_decay import EnergyDecay, energy_decay, least_mass, mass_solve_error, probed_decay
from .dense import DenseStructure
from .expanded import ExpandedRealisation
from .protocol import Output, Times

_KRYLOV_COLUMNS = 4  # the projected model's cost is cubic in the width of its block
_ALWAYS_CHECK = 500  # up to this order the poles themselves are looked at
_EXPANSION_TOLERANCE = 1e-12
_WANTED_ALLOWANCE = 1e-13  # of ‖Z‖, for each state
_SHARP_ALLOWANCE = 1e-14
_FACTOR_TOLERANCE = 1e-8  # of the residual factor, so the Lyapunov residual is at rounding level


class SparseStructure(SparsePencil):
    def __init__(self, A: Any, E: Any | None, name: str, backend: Backend, scalings: Scalings | None = None) -> None:
        self._given, self._scalings = (A, E), scalings or balanced_scalings(A, E)
        super().__init__(A, E, name, backend, self._scalings)

    def _energies(self) -> Iterator[Energy]:
        """The proposals, for the scaled pencil: the plain one, which the scaling may have helped, and the model's."""
        (A, E), (rows, weights) = self._given, self._scalings
        yield Energy([sp.eye_array(self.order)], self.spectrum.slow_mode)
        for terms, mode in energies(A, sp.eye_array(self.order, format="csr") if E is None else E):
            terms = [sp.csr_array(sp.diags_array(1 / rows) @ T @ sp.diags_array(1 / weights)) for T in terms]
            terms = [T / unit_scale(terms[0].data) for T in terms]
            if len(terms) > 1 or (terms[0].diagonal() != 1).any():
                yield Energy(terms, None if mode is None else mode * weights)

    @cached_property
    def energy(self) -> EnergyDecay | None:
        return next(filter(None, (energy_decay(self, energy) for energy in self._energies())), None)

    @cached_property
    def _decay(self) -> Decay:
        """Proved where the model's energy does it, else probed. Raises where the model is not stable."""
        self.factorise_cycle()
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
        return self._decay if self._decay.proved or self.order > DENSE_CHECK_LIMIT else self._dense_decay()

    def _dense_decay(self) -> Decay:
        """Only κ is kept: the dense matrices behind it take far more memory than the model."""
        dense = DenseStructure(*self.densified(), self.name, self.backend.zeros(self.order) + 1.0)
        return UniformDecay(dense.decay.l2, proved=True)

    def enclose_input(self, B: Array) -> Ball:
        B = self.scale_equations(B)
        if not self.has_mass:
            return Ball(B)
        least = least_mass(self)
        if not least and self.order <= DENSE_CHECK_LIMIT:
            return solve_with_error(DenseMass(self.backend.asarray(self.E.toarray())), B)
        # With neither, the decay is not proved, and an estimate of ‖E⁻¹‖ is as good as the rest.
        X = self.solve_mass(B)
        error = mass_solve_error(self, B, X, 1 / least if least else 10 * self.inverse_mass_estimate)
        return Ball(X, self.backend.xp.zeros_like(X) + error)

    def gramian(self, B: Array) -> Array:
        _ = self._decay
        B = r_factor(B.T).T if B.shape[1] > B.shape[0] else B
        return Adi(self, B, transposed=False, tolerance=_FACTOR_TOLERANCE).run().factor().rows.T

    def realise(self, C: Array) -> ExpandedRealisation:
        check_range("A", self.A.data)
        wanted = _WANTED_ALLOWANCE * max(self.order, 1000)
        expansion = self._plain_expansion(C, wanted) or self._refined_expansion(C, wanted / 4)
        return ExpandedRealisation(expansion, self._best_decay, lambda: self._refined_expansion(C, _SHARP_ALLOWANCE))

    def _start(self, C: Array, refine: bool) -> tuple[Adi, AdiCheck, Callable[[], float]]:
        """A run, its check, and the residual below which further steps would narrow nothing."""
        weights = self._decay.weights
        run = Adi(self, C.T, transposed=True, tolerance=_EXPANSION_TOLERANCE, weights=weights, refine=refine)
        check = AdiCheck(self, run, C)
        return run, check, lambda: min(check.residual / 2, run.required())

    def _plain_expansion(self, C: Array, wanted: float) -> Expansion | None:
        """None as soon as plain solves show that they leave an allowance above `wanted` ‖Z‖."""
        (run, check, floor), wanted = self._start(C, refine=False), wanted / self._decay.l2
        for step in run.steps(floor, wanted):
            check.add(step)
            if len(run.shifts) >= len(self.spectrum.cycle) and check.residual > 30 * wanted * run.size:
                return None
        return self._finish(check) if check.residual <= wanted * run.size else None

    def _refined_expansion(self, C: Array, wanted: float) -> Expansion:
        run, check, floor = self._start(C, refine=True)
        for step in run.steps(floor, wanted / self._decay.l2):
            check.add(step)
        return self._finish(check)

    def _finish(self, check: AdiCheck) -> Expansion:
        return check.expansion(self._decay)

    def for_times(self, times: Times) -> "SparseStructure":
        """Krylov errors are normwise, so a scaling for times far beyond the grid would hurt."""
        if self.weights is None or largest(self.weights) * largest(1 / self.weights) < 1e3:
            return self
        return SparseStructure(
            *self._given, self.name, self.backend, balanced_scalings(*self._given, 1 / (times.longest or 1.0))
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
