"""The public Lyapunov solver."""

from typing import Any

from ..backend import Array, checks
from .adi import SlowAdiError
from .pencil import Pencil, check_solver, make_pencil, may_fall_back
from .scaling import unscale_rows


def solve_lyapunov(A: Any, B: Any, *, E: Any = None, trans: bool = False, solver: str = "auto") -> Array:
    """Return a factor Z with A Z Zᵀ Eᵀ + E Z Zᵀ Aᵀ + B Bᵀ = 0.

    `trans` puts Aᵀ and Eᵀ for A and E: pass Cᵀ as B for the observability Gramian. `solver` is
    "dense" (the sign iteration), "sparse" (low-rank ADI) or "auto", which takes ADI for a sparse A
    above order 600 with at most a tenth of its entries filled.

    >>> Z = solve_lyapunov([[-2.0]], [[2.0]])
    >>> (Z @ Z.T).round(12)
    array([[1.]])
    """
    solver = check_solver(solver)
    backend = checks.place_of(A, B, E)
    A = checks.square("A", A, backend)
    E = None if E is None else checks.square("E", E, backend, A.shape[0])
    B = checks.columns("B", B, backend, A.shape[0])
    if trans:
        A, E = A.T, None if E is None else E.T
    pencil = make_pencil(A, E, "A" if E is None else "the pencil (A, E)", backend, solver)
    try:
        return _solve(pencil, B)
    except SlowAdiError:
        if not may_fall_back(pencil, solver):
            raise
    return _solve(make_pencil(A, E, pencil.name, backend, "dense"), B)


def _solve(pencil: Pencil, B: Array) -> Array:
    factor = pencil.factor(pencil.input_matrix(B) if B.shape[1] else B)
    return unscale_rows(factor.rows.T, pencil.weights)  # the mixing has orthonormal columns
