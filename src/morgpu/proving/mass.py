"""Solves with a dense mass matrix, each with its checked error."""

from ..backend import Array
from ..equations.mass import DenseMass, singular_mass
from ..proof.arithmetic.extended import Extended
from ..proof.arithmetic.mass import ScaledMass, enclose_solution, fine_residual
from ..proof.arithmetic.rounding import Ball


class CheckedMass:
    """For every member of the ball E. `solver` belongs to its midpoint."""

    def __init__(self, E: Ball, solver: DenseMass) -> None:
        self._E = E
        self._solver = solver

    def _scaled(self) -> ScaledMass:
        """Made anew each time, since it is as large as E."""
        return ScaledMass.of(self._E, self._solver.rows, self._solver.columns)

    def enclose(self, B: Ball, X: Array) -> Ball:
        """A ball about X that holds E⁻¹B."""
        found = enclose_solution(self._scaled(), B, X, self._solver.inverse, is_delicate=self._solver.is_delicate)
        if found is None:
            raise singular_mass()
        return found

    def solve(self, B: Ball) -> Ball:
        """A ball that holds E⁻¹B."""
        return self.enclose(B, self._solver.solve(B.mid)) if B.mid.shape[1] else B

    def refine(self, B: Extended, X: Array) -> Extended:
        """E⁻¹B as X and an enclosure of its error."""
        return Extended(X, self.solve(fine_residual(self._scaled(), B, X)))
