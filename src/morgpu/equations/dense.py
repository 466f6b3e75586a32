"""A dense pencil, brought to the scaled standard form ẋ = A x."""

from contextlib import suppress
from typing import Any

import numpy as np

from .._cache import cached
from ..backend import Array, backend_of
from ..backend.linalg import add_to_diagonal, scale_rows, solve
from ..errors import SingularError
from ..factorisation import shifted_name
from .mass import DenseMass
from .modal import ModalForm, is_lightly_damped
from .scaling import balancing_weights, combined, mass_weights, similar
from .sign import LyapunovSolver, SignIteration


class DensePencil:
    """E⁻¹A in the coordinates `weights * x`, in which all methods take and return states."""

    def __init__(self, A: Array, E: Array | None, name: str, weights: Array | None = None) -> None:
        self.backend, self.name, self.order = backend_of(A), name, A.shape[0]
        self.mass = None if E is None else DenseMass(E)
        A = A if self.mass is None else self.mass.solve(A)
        if weights is None:
            weights = None if E is None else mass_weights(self.backend.xp.linalg.diagonal(E))
            weights = combined(weights, balancing_weights(similar(A, weights)))
        self.weights = weights
        self.A = similar(A, self.weights)

    @cached
    def sign(self) -> LyapunovSolver:
        if self.backend.is_numpy and is_lightly_damped(self.A):
            with suppress(SingularError, np.linalg.LinAlgError):
                return ModalForm(self.A, self.name)
        return SignIteration(self.A, self.name)

    def times(self, V: Array) -> Array:
        return self.A @ V

    def times_transposed(self, V: Array) -> Array:
        return self.A.T @ V

    def input_matrix(self, B: Array) -> Array:
        """E⁻¹B, scaled."""
        return scale_rows(B if self.mass is None else self.mass.solve(B), self.weights)

    def resolve(self, shift: complex, V: Array | None, W: Array | None) -> tuple[Any, Any]:
        """(A − shift)⁻¹V and (A − shift)⁻ᵀW, each None where its argument is."""
        M, name = add_to_diagonal(self.A, -shift), shifted_name(shift)
        return (None if V is None else solve(M, V, name), None if W is None else solve(M.T, W, name))
