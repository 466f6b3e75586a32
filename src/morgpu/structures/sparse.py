"""Sparse models: low-rank ADI, checked step by step."""

from functools import cached_property
from typing import Any

import numpy as np

from ..backend import Array, Backend
from ..backend.linalg import largest, r_factor
from ..checks import check_range
from ..equations.adi import Adi, SlowAdiError
from ..equations.mass import DenseMass
from ..equations.sparse import DENSE_CHECK_LIMIT, SparsePencil
from ..integration.krylov import KrylovResponse
from ..integration.signal import Signal
from ..proof.adi import AdiCheck
from ..proof.decay import Decay, UniformDecay
from ..proof.definiteness import smallest_eigenvalue
from ..proof.mass import solve_with_error
from ..proof.rounding import Ball
from ..proof.sparse_decay import dissipative_decay, mass_solve_error, probed_decay
from .dense import DenseStructure
from .expanded import ExpandedRealisation
from .protocol import Output, Times

_KRYLOV_COLUMNS = 4  # the projected model's cost is cubic in the width of its block
_ALWAYS_CHECK = 500  # up to this order the poles themselves are looked at
_EXPANSION_TOLERANCE = 1e-12
_FACTOR_TOLERANCE = 1e-8  # of the residual factor, so the Lyapunov residual is at rounding level


class SparseStructure(SparsePencil):
    def __init__(self, A: Any, E: Any | None, name: str, backend: Backend, slowest: float = 0.0) -> None:
        super().__init__(A, E, name, backend, slowest)
        self._given = A, E

    @cached_property
    def _decay(self) -> Decay:
        """Proved where the model's energy does it, else probed. Raises where the model is not stable."""
        self.factorise_cycle()
        if (decay := dissipative_decay(self)) is not None:
            return decay
        if self.order <= _ALWAYS_CHECK:
            self.find_instability()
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
        least = smallest_eigenvalue(self.E) if self.has_symmetric_mass else 0.0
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
        decay = self._decay
        run = Adi(self, C.T, transposed=True, tolerance=_EXPANSION_TOLERANCE)
        check = AdiCheck(self, run, C)
        # Steps far below the errors of the earlier ones would narrow nothing.
        for step in run.steps(lambda: min(check.residual / 2, run.required())):
            check.add(step)
        return ExpandedRealisation(check.expansion(decay), self._best_decay)

    def for_times(self, times: Times) -> "SparseStructure":
        """Krylov errors are normwise, so a scaling for times far beyond the grid would hurt."""
        if self.weights is None or largest(self.weights) * largest(1 / self.weights) < 1e3:
            return self
        return SparseStructure(*self._given, self.name, self.backend, 1 / (times.longest or 1.0))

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
