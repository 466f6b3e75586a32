"""Solves with a dense mass matrix."""

import numpy as np

from ..backend import EPS, Array, backend_of
from ..backend.linalg import inv, largest, power_of_two, solve
from ..errors import SingularError
from ..proof.arithmetic.splitting import split_pair, split_sum
from .sign import require_room


def singular_mass() -> SingularError:
    return SingularError(
        "E is singular to working precision; only a full model may have a singular E, "
        "so eliminate the algebraic states to get a regular one"
    )


class DenseMass:
    """E = diag(rows) `scaled` diag(columns), equilibrated so that mere units do not make it look singular."""

    def __init__(self, E: Array) -> None:
        backend = backend_of(E)
        xp = backend.xp
        require_room(E, E.shape[0])
        self.rows = self.columns = backend.zeros(E.shape[0], 1) + 1.0
        self.diagonal = _as_diagonal(E)
        if self.diagonal is not None:
            self.rows = power_of_two(abs(self.diagonal))
            self.scaled, self.inverse = E / self.rows, backend.eye(E.shape[0]) * (self.rows / self.diagonal)
            self._is_delicate = False
            return
        for _ in range(8):
            rows = power_of_two(xp.max(xp.abs(E), axis=1, keepdims=True) ** 0.5)
            columns = power_of_two(xp.max(xp.abs(E), axis=0, keepdims=True) ** 0.5)
            E, self.rows, self.columns = E / rows / columns, self.rows * rows, self.columns * columns.T
        try:
            self.scaled, self.inverse = E, inv(E, "E")
        except SingularError:
            raise singular_mass() from None
        condition = largest(xp.sum(xp.abs(E), axis=0)) * largest(xp.sum(xp.abs(self.inverse), axis=0))
        if not condition * EPS * (E.shape[0] + 8) < 0.25:
            raise singular_mass()
        self._is_delicate = condition > 1e3

    def negated_product(self, X: Array) -> list[tuple[Array, Array]]:
        """Pairs whose products sum to −scaled @ X, split as finely as the condition of E asks."""
        return split_pair(-self.scaled, X) if self._is_delicate else [(-self.scaled, X)]

    def solve(self, B: Array) -> Array:
        """E⁻¹B, after a step of refinement."""
        if self.diagonal is not None:
            return B / self.diagonal
        B = B / self.rows
        X = solve(self.scaled, B, "E")
        return (X + self.inverse @ split_sum(*self.negated_product(X), start=B).value) / self.columns


def _as_diagonal(E: Array) -> Array | None:
    """As a column, if E is a host matrix with a full diagonal and nothing else."""
    if isinstance(E, np.ndarray) and np.count_nonzero(E) == np.count_nonzero(E.diagonal()) == len(E):
        return E.diagonal()[:, None].copy()
    return None
