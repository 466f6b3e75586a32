"""A dense pencil, brought to the scaled standard form ẋ = A x."""

from functools import cached_property

from ..backend import EPS, Array, backend_of
from ..backend.linalg import add_to_diagonal, inv, largest, norm, power_of_two, solve
from ..backend.superlu import shifted_name
from ..errors import SingularError
from .decay import Decay
from .expansion import Expansion, Factor, expand_dense
from .products import accurate_sum, split_pair
from .scaling import balancing_weights, combined, mass_weights, scale_rows, similar
from .sign import SignIteration, require_room


def singular_mass() -> SingularError:
    return SingularError(
        "E is singular to working precision, so this is a differential-algebraic model; "
        "eliminate its algebraic states to get a regular E"
    )


class DensePencil:
    """E⁻¹A in the coordinates `weights * x`, in which all methods take and return states."""

    is_sparse = False

    def __init__(self, A: Array, E: Array | None, name: str, weights: Array | None = None) -> None:
        self.backend, self.name, self.order = backend_of(A), name, A.shape[0]
        self._mass = None if E is None else _Mass(E)
        error = None
        if self._mass is not None:
            A, error = self._mass.solve_with_error(A)
        if weights is None:
            weights = None if E is None else mass_weights(self.backend.xp.linalg.diagonal(E))
            weights = combined(weights, balancing_weights(similar(A, weights)))
        self.weights = weights
        self.A = similar(A, self.weights)
        self._defect = 0.0 if error is None else 2 * norm(similar(error, self.weights))

    @cached_property
    def sign(self) -> SignIteration:
        return SignIteration(self.A, self.name)

    @cached_property
    def decay(self) -> Decay:
        return Decay(self.A, self.sign, self._defect, self.name)

    def require_stable(self) -> None:
        _ = self.sign

    def times(self, V: Array) -> Array:
        return self.A @ V

    def input_matrix(self, B: Array) -> Array:
        """E⁻¹B, scaled."""
        return scale_rows(B if self._mass is None else self._mass.solve_with_error(B)[0], self.weights)

    def resolve(self, shift: complex, V: Array | None, W: Array | None) -> tuple[Array, Array]:
        """(A − shift)⁻¹V and (A − shift)⁻ᵀW, each None where its argument is."""
        M, name = add_to_diagonal(self.A, -shift), shifted_name(shift)
        return (None if V is None else solve(M, V, name), None if W is None else solve(M.T, W, name))

    def factor(self, B: Array, *, transposed: bool = False) -> Factor:
        """The Gramian of (A, B), or of (Aᵀ, B)."""
        return Factor(self.sign.factor(B, transposed=transposed).T)

    def expand(self, C: Array, factor: Factor | None = None) -> Expansion:
        factor = factor or self.factor(C.T, transposed=True)
        return expand_dense(self.A, C, factor.rows.T, self.decay, self._defect)


class _Mass:
    """Solves with a dense mass matrix, equilibrated so that mere units do not make it look singular."""

    def __init__(self, E: Array) -> None:
        backend = backend_of(E)
        xp = backend.xp
        require_room(E, E.shape[0])
        self._rows = self._columns = backend.zeros(E.shape[0], 1) + 1.0
        for _ in range(8):
            rows = power_of_two(xp.max(xp.abs(E), axis=1, keepdims=True) ** 0.5)
            columns = power_of_two(xp.max(xp.abs(E), axis=0, keepdims=True) ** 0.5)
            E, self._rows, self._columns = E / rows / columns, self._rows * rows, self._columns * columns.T
        try:
            self._E, self._inverse = E, inv(E, "E")
        except SingularError:
            raise singular_mass() from None
        condition = largest(xp.sum(xp.abs(E), axis=0)) * largest(xp.sum(xp.abs(self._inverse), axis=0))
        if not condition * EPS * (E.shape[0] + 8) < 0.25:
            raise singular_mass()
        self._is_delicate = condition > 1e3

    def _residual(self, B: Array, X: Array) -> tuple[Array, Array]:
        return accurate_sum(*(split_pair(-self._E, X) if self._is_delicate else [(-self._E, X)]), start=B)

    def solve_with_error(self, B: Array) -> tuple[Array, Array]:
        """E⁻¹B after a step of refinement, and the size of its error, entry by entry."""
        xp = backend_of(B).xp
        B = B / self._rows
        X = solve(self._E, B, "E")
        X = X + self._inverse @ self._residual(B, X)[0]
        residual, doubt = self._residual(B, X)
        error = xp.abs(self._inverse @ residual) + xp.abs(self._inverse) @ doubt
        return X / self._columns, error / self._columns
