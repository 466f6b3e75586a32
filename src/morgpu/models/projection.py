"""A system's dynamics, projected on a basis."""

from dataclasses import dataclass

from ..backend import Array
from .bases import dual_rows
from .dynamics import Dynamics
from .reduced import on_host
from .system import LTISystem


@dataclass(frozen=True)
class Projection:
    """A reduced pair (A, C), and the rows that take the system's scaled states to its own."""

    A: Array
    C: Array
    rows: Array

    def system(self, dynamics: Dynamics) -> tuple[LTISystem, Array]:
        """The reduced system in its stable form, and its state map for the user's states."""
        B = None if dynamics.B is None else self.rows @ dynamics.B
        return on_host(self.A, B, self.C, dynamics.D), dynamics.pulled(self.rows)


def project(dynamics: Dynamics, V: Array, Wt: Array) -> Projection:
    """The projection on V along W. The bases need not be bi-orthogonal."""
    rows = dual_rows(Wt, V)
    return Projection(A=rows @ dynamics.structure.times(V), C=dynamics.C @ V, rows=rows)
