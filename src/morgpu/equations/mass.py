"""Solves with a dense mass matrix."""

import numpy as np

from ..backend import EPS, Array, backend_of
from ..backend.linalg import inv, largest, power_of_two, solve
from ..errors import SingularError
from ..proof.arithmetic.splitting import split_pair, split_sum
from .sign import require_room

_SWEEPS = 8  # of equilibration; each about halves the exponents of the rows and columns
_SINGULAR = 0.25  # a relative error of the inverse at which refinement cannot be trusted to converge
_SPARE_ROUNDINGS = 8  # beside one for each term of a sum, so that small orders keep a margin too
_DELICATE = 1e3  # above this condition, the digits that a plain residual loses are worth a split product


def singular_mass() -> SingularError:
    return SingularError(
        "E is singular to working precision; only a full model may have a singular E, "
        "so eliminate the algebraic states to get a regular one"
    )


class DenseMass:
    """E = diag(rows) `scaled` diag(columns), equilibrated so that mere units do not make it look singular."""

    def __init__(self, E: Array) -> None:
        backend = backend_of(E)
        order = E.shape[0]
        require_room(E, order)
        self.diagonal = _as_diagonal(E)
        if self.diagonal is not None:
            self.rows = power_of_two(abs(self.diagonal))
            self.columns = backend.zeros(order, 1) + 1.0
            self.scaled = E / self.rows
            self.inverse = backend.eye(order) * (self.rows / self.diagonal)
            self.is_delicate = False
            return
        self.rows, self.scaled, self.columns = _equilibrated(E)
        try:
            self.inverse = inv(self.scaled, "E")
        except SingularError:
            raise singular_mass() from None
        condition = _one_norm(self.scaled) * _one_norm(self.inverse)
        if not condition * EPS * (order + _SPARE_ROUNDINGS) < _SINGULAR:
            raise singular_mass()
        self.is_delicate = condition > _DELICATE

    def _negated_product(self, X: Array) -> list[tuple[Array, Array]]:
        """Pairs whose products sum to −scaled @ X, split as finely as the condition of E asks."""
        if self.is_delicate:
            return split_pair(-self.scaled, X)
        return [(-self.scaled, X)]

    def solve(self, B: Array) -> Array:
        """E⁻¹B, after a step of refinement."""
        if self.diagonal is not None:
            return B / self.diagonal
        B = B / self.rows
        X = solve(self.scaled, B, "E")
        correction = self.inverse @ split_sum(*self._negated_product(X), start=B).value
        return (X + correction) / self.columns


def _equilibrated(E: Array) -> tuple[Array, Array, Array]:
    """The factors in E = diag(rows) scaled diag(columns). The outer two are columns of powers of two."""
    backend = backend_of(E)
    xp = backend.xp
    rows = backend.zeros(E.shape[0], 1) + 1.0
    columns = rows
    scaled = E
    for _ in range(_SWEEPS):
        left = power_of_two(xp.max(xp.abs(scaled), axis=1, keepdims=True) ** 0.5)
        right = power_of_two(xp.max(xp.abs(scaled), axis=0, keepdims=True) ** 0.5)
        scaled = scaled / left / right
        rows = rows * left
        columns = columns * right.T
    return rows, scaled, columns


def _one_norm(M: Array) -> float:
    xp = backend_of(M).xp
    return largest(xp.sum(xp.abs(M), axis=0))


def _as_diagonal(E: Array) -> Array | None:
    """As a column, if E is a host matrix with a full diagonal and nothing else."""
    if isinstance(E, np.ndarray) and np.count_nonzero(E) == np.count_nonzero(E.diagonal()) == len(E):
        return E.diagonal()[:, None].copy()
    return None
