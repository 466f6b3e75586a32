"""Sparse shifted solves on the device, with cuDSS: plan once, refactorise for each shift."""

import math
import weakref
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..backend.arrays import Array
from ..errors import SingularError
from .analysis import factorise
from .protocol import SparseFactor, shifted_name

_WIDTH = 16  # a solver's right-hand side has a fixed width, so others are padded or cut to it
_RESIDUAL = 1e-10


def why_unusable() -> str | None:
    try:
        import nvmath.bindings.cudss
        import nvmath.sparse.advanced

        nvmath.bindings.cudss.get_property(0)  # loads the library
    except Exception as error:
        return " ".join(str(error).split())[:200] or type(error).__name__
    return None


class _Plan:
    """The solver for A − qE in one dtype. The matrix keeps its pattern and its buffers, which keeps the plan."""

    def __init__(self, A: Any, E: Any, dtype: type) -> None:
        import cupy
        import cupyx.scipy.sparse
        import nvmath.sparse.advanced

        both = sp.csr_matrix(A + 1j * E)  # one sorted pattern for the two
        both.sort_indices()
        self._a, self._e = cupy.asarray(both.data.real.copy()), cupy.asarray(both.data.imag.copy())
        self._matrix = cupyx.scipy.sparse.csr_matrix(
            sp.csr_matrix((np.ones(both.nnz, dtype), both.indices, both.indptr), both.shape)
        )
        self._rhs = cupy.zeros((both.shape[0], _WIDTH), dtype=dtype, order="F")
        self._solver = nvmath.sparse.advanced.DirectSolver(self._matrix, self._rhs)
        weakref.finalize(self, self._solver.free)  # it has no finaliser of its own
        self._solver.plan()
        self._shift: complex | None = None
        self.entries = 0

    def factorise(self, shift: complex, name: str) -> None:
        if shift == self._shift:
            return
        self._shift = None
        self._matrix.data[...] = self._a - (shift if shift.imag else shift.real) * self._e
        result = self._solver.factorize()
        if result.info != 0:  # factorize() does not look at it
            raise SingularError(f"{name} is singular")
        self._shift, self.entries = shift, int(result.lu_nnz)

    def _sweep(self, rhs: Array) -> Array:
        import cupy

        parts = []
        for start in range(0, rhs.shape[1], _WIDTH):
            part = rhs[:, start : start + _WIDTH]
            self._rhs[...] = 0
            self._rhs[:, : part.shape[1]] = part
            parts.append(self._solver.solve()[:, : part.shape[1]].copy())
        return cupy.concatenate(parts, axis=1) if parts else rhs

    def solve(self, rhs: Array, name: str) -> Array:
        """cuDSS replaces tiny pivots in silence, so the residual decides whether the solve stands."""
        import cupy

        X = self._sweep(rhs)
        for _ in range(3):
            residual = rhs - self._matrix @ cupy.asfortranarray(X)
            if float(cupy.linalg.norm(residual) - _RESIDUAL * cupy.linalg.norm(rhs)) <= 0:
                return X
            X = X + self._sweep(residual)
        # An ill-conditioned matrix leaves a large residual too, but one that refinement does not feed.
        if not float(cupy.linalg.norm(residual) - 1e-4 * cupy.linalg.norm(rhs)) <= 0:
            raise SingularError(f"{name} is singular")
        return X


class CudssShiftedSolver:
    """There is one set of factors for each dtype and orientation, so no budget applies."""

    budget = math.inf

    def __init__(self, A: Any, E: Any) -> None:
        self._A, self._E = A, E
        self._plans: dict[tuple[bool, bool], _Plan] = {}

    def factor(self, shift: complex, *, keep: bool = True) -> "_Factor":
        return _Factor(self, shift)

    def mass_factor(self) -> SparseFactor:
        return factorise(self._E, "E")

    def plan(self, shift: complex, transposed: bool, name: str) -> _Plan:
        key = bool(shift.imag), transposed
        if key not in self._plans:  # cuDSS has no transposed solve
            A, E = (self._A.T, self._E.T) if transposed else (self._A, self._E)
            self._plans[key] = _Plan(A, E, np.complex128 if shift.imag else np.float64)
        self._plans[key].factorise(shift, name)
        return self._plans[key]


class _Factor:
    is_reentrant, nbytes = False, 1

    def __init__(self, solver: CudssShiftedSolver, shift: complex) -> None:
        self._solver, self._shift, self._name = solver, shift, shifted_name(shift)

    @property
    def entries(self) -> int:
        return self._solver.plan(self._shift, False, self._name).entries

    def solve(self, rhs: Array, transposed: bool = False) -> Array:
        plan = self._solver.plan(self._shift, transposed, self._name)
        if rhs.dtype.kind == "c" and not self._shift.imag:  # a real solver would drop the imaginary part
            return plan.solve(rhs.real, self._name) + 1j * plan.solve(rhs.imag, self._name)
        return plan.solve(rhs, self._name)
