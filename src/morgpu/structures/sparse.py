"""Sparse models: low-rank ADI, checked step by step."""

from functools import cached_property

from ..backend import Array
from ..backend.checks import check_range
from ..backend.linalg import r_factor
from ..equations.adi import Adi, SlowAdiError
from ..equations.mass import DenseMass
from ..equations.sparse import DENSE_CHECK_LIMIT, SparsePencil
from ..proof.adi import AdiCheck
from ..proof.decay import Decay, UniformDecay
from ..proof.definiteness import smallest_eigenvalue
from ..proof.mass import solve_with_error
from ..proof.rounding import Ball
from ..proof.sparse_decay import dissipative_decay, mass_solve_error, probed_decay
from .dense import DenseStructure
from .expanded import ExpandedRealisation

_ALWAYS_CHECK = 500  # up to this order the poles themselves are looked at
_EXPANSION_TOLERANCE = 1e-12
_FACTOR_TOLERANCE = 1e-8  # of the residual factor, so the Lyapunov residual is at rounding level


class SparseStructure(SparsePencil):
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
