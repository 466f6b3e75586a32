"""A pencil whose entries may have been rounded: balls that hold the exact A and E."""

from dataclasses import dataclass, replace
from typing import Any

import scipy.sparse as sp

from ..backend import Backend, backend_of
from ..equations.energy import Energy
from ..equations.matrices import as_dense, as_sparse
from ..proof.arithmetic.rounding import Ball
from ..proof.arithmetic.sparse import SparseBall
from ..proof.arithmetic.splitting import two_sum

Matrix = Ball | SparseBall


def exactly(M: Any) -> Matrix:
    return SparseBall.of(M) if sp.issparse(M) else Ball(M)


def sparse_ball(M: Matrix) -> SparseBall:
    if isinstance(M, SparseBall):
        return M
    return SparseBall.of(as_sparse(M.mid)) if M.radius is None else SparseBall(as_sparse(M.mid), as_sparse(M.radius))


def dense_ball(M: Matrix, backend: Backend) -> Ball:
    if isinstance(M, Ball):
        return M.to(backend)
    return Ball(as_dense(M.mid, backend), as_dense(M.radius, backend) if M.radius.count_nonzero() else None)


@dataclass(frozen=True, eq=False)
class Pencil:
    """sE − A, where no E means I. `energies` are proposals that only the way it was made can suggest."""

    A: Matrix
    E: Matrix | None
    energies: tuple[Energy, ...] = ()
    has_constraints: bool = False
    start: SparseBall | None = None  # where it is known: E ξ(0) = start x0
    remainder: Matrix | None = None  # holds the exact A less its midpoint, where more is known than its radius

    @staticmethod
    def of(A: Any, E: Any | None) -> "Pencil":
        return Pencil(exactly(A), None if E is None else exactly(E))

    @property
    def order(self) -> int:
        return int(self.A.mid.shape[0])

    @property
    def matrices(self) -> tuple[Any, Any | None]:
        """The midpoints, which are all that solvers see."""
        return self.A.mid, self.E and self.E.mid

    def sparse(self) -> tuple[SparseBall, SparseBall]:
        return sparse_ball(self.A), sparse_ball(self.E or SparseBall.of(sp.eye_array(self.order)))

    def dense(self, backend: Backend) -> tuple[Ball, Ball | None]:
        return dense_ball(self.A, backend), None if self.E is None else dense_ball(self.E, backend)

    def _sum(self, factor: float) -> tuple[Any, Matrix]:
        """The rounded A + factor E, and a ball that holds what the exact one has more."""
        is_exact = self.E is None or abs(factor) == 1
        if isinstance(self.A, SparseBall):
            mass = self.sparse()[1]
            term = mass.scaled(factor) if is_exact else mass.times(factor)
            mid, carry = two_sum(self.A.mid, term.mid)
            return mid, SparseBall(carry, self.A.radius + term.radius)
        backend = backend_of(self.A.mid)
        dense_mass = self.dense(backend)[1] or Ball(backend.eye(self.order))
        dense_term = dense_mass.scaled(factor) if is_exact else dense_mass.times(factor)
        mid, carry = two_sum(self.A.mid, dense_term.mid)
        return mid, Ball(carry).widened(self.A.radius).widened(dense_term.radius)

    def combination(self, factor: float) -> Matrix:
        """A + factor E. The radius is the rounding that took place, so untouched entries stay exact."""
        mid, remainder = self._sum(factor)
        return type(remainder)(mid, remainder.magnitude())

    def shifted(self, rate: float) -> "Pencil":
        """With A − rate E. A small rate is lost in the rounding of large entries, so the remainder is kept too."""
        mid, remainder = self._sum(-rate)
        return replace(self, A=type(remainder)(mid, remainder.magnitude()), remainder=remainder)
