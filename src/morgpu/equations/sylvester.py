"""Sylvester equations A X + X B = C."""

import logging
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from .. import checks
from ..backend import EPS, Array, backend_of, to_host
from ..backend.arrays import on_own_device
from ..backend.linalg import add_to_diagonal, frobenius, inv, norm, norms, power_of_two, solve, unit_scale
from ..backend.sparse import norm_bound
from ..errors import InputError, SingularError
from ..factorisation import shifted_solver
from .matrices import as_dense, prefers_sparse
from .sign import MAX_STEPS, newton_step, require_room

_FEW_COLUMNS = 8  # up to here, a solve for each column is cheaper than the sign iteration
_REDUCED_SIZE = 200  # a matrix up to this order may go to the host for its Schur form
_HESSENBERG_ORDER = 400  # from here on, one reduction is cheaper than an LU factorisation for each pole
_GRADED = 1e6
_NEARLY_SINGULAR = 5e11  # a condition number that leaves about four digits

log = logging.getLogger("morgpu")
ShiftedSolve = Callable[[complex, Array], Array]


@on_own_device
def solve_sylvester(A: Any, B: Any, C: Any) -> Array:
    """Return X with A X + X B = C, as `scipy.linalg.solve_sylvester` does. A may be sparse.

    Raises SingularError where an eigenvalue of A is (nearly) minus one of B.

    >>> solve_sylvester([[-1.0]], [[-3.0]], [[8.0]])
    array([[-2.]])
    """
    backend = checks.place_of(A, B, C)
    A, B = checks.square("A", A, backend), checks.square("B", B, backend)
    C = checks.dense("C", C, backend)
    if tuple(C.shape) != (A.shape[0], B.shape[0]):
        raise InputError(f"C has shape {tuple(C.shape)}, but A and B make it ({A.shape[0]}, {B.shape[0]})")
    flipped = B.shape[0] > A.shape[0]
    if flipped:
        A, B, C = B.T, A.T, C.T
    B, scale = as_dense(B, backend), unit_scale(C)
    size = (norm_bound(A) if sp.issparse(A) else norm(A) / math.sqrt(A.shape[0])) + norm(B) / math.sqrt(B.shape[0])
    # A second, random right-hand side shows a singular equation even where C lies in its range.
    sides = backend.xp.stack([C / scale, backend.random(*C.shape)])
    try:
        X, growth = _solve(A, B, sides)
    except SingularError:
        X, growth = C, math.inf
    if not (growth * size < _NEARLY_SINGULAR and math.isfinite(norm(X))):
        raise SingularError(
            "the Sylvester equation is singular or nearly singular: "
            "an eigenvalue of A is minus an eigenvalue of B, to working precision; shift A or B"
        )
    return (X.T if flipped else X) * scale


def _solve(A: Any, B: Array, sides: Array) -> tuple[Array, float]:
    """The solution for the first of `sides`, and an estimate of the norm of the inverse operator."""
    backend = backend_of(sides)
    if prefers_sparse(A, None):
        solver = shifted_solver(A, sp.eye_array(A.shape[0]), backend)
        both = solve_by_schur(lambda q, rhs: solver.factor(-q, keep=False).solve(rhs), B, sides)
    else:
        A = as_dense(A, backend)
        require_room(A, A.shape[0], 12)
        separated = _solve_by_sign(A, B, sides[0, ...]) if B.shape[0] > _FEW_COLUMNS else None
        if separated is not None:
            return separated
        if B.shape[0] <= _REDUCED_SIZE:
            both = solve_by_schur(dense_shifted_solve(A), B, sides)
        else:
            log.info("the spectra of A and −B interlace and both are large: Schur forms on the host")
            both = backend.asarray(_bartels_stewart(to_host(A), to_host(B), to_host(sides)))
    return both[0, ...], norm(both[1, ...])


def dense_shifted_solve(A: Array) -> ShiftedSolve:
    return lambda q, rhs: solve(add_to_diagonal(A, q), rhs, "A + qI")


class Projector:
    """Solves (S ⊗ I)ᵀ X + X A + R = 0 for matrices A with about this many poles.

    For R = GᵀC, X holds the coefficients of C e^{At} along G e^{St}.
    """

    def __init__(self, S: Array, poles: int) -> None:
        self._S, self._xp = S, backend_of(S).xp
        self._rates = self._xp.sqrt(self._xp.sum(abs(S * S.T), axis=1, keepdims=True))
        self._hessenberg: tuple[np.ndarray, np.ndarray] | None = None
        is_large = isinstance(S, np.ndarray) and len(S) >= _HESSENBERG_ORDER and poles > 4
        is_even = is_large and self._rates.max() < _GRADED * self._rates.min()
        self._is_triangular = is_even and _is_real_schur_form(S)
        if is_even and not self._is_triangular:
            H, Q = scipy.linalg.hessenberg(S.T, calc_q=True, check_finite=False)
            band = np.zeros((len(S) + 2, len(S)), order="F")  # LAPACK's layout, with a row to spare for pivoting
            for j in range(len(S)):
                band[len(S) - j : len(S) + min(2, len(S) - j), j] = H[: j + 2, j]
            self._hessenberg = band, Q

    def __call__(self, R: Array, A: Array) -> Array:
        xp, size, order = self._xp, self._S.shape[0], A.shape[0]
        if size == 0:
            return R
        sides = xp.permute_dims(xp.reshape(-R, (size, -1, order)), (1, 0, 2))
        if self._is_triangular:
            T, Q = scipy.linalg.schur(A.T, check_finite=False)
            X = np.stack([solve_triangular_sylvester(self._S, T, side @ Q, transposed=True) @ Q.T for side in sides])
        elif self._hessenberg is None:
            X = solve_by_schur(self._by_scaling, A, sides)
        else:
            band, Q = self._hessenberg
            X = Q @ solve_by_schur(partial(_solve_hessenberg, band), A, Q.T @ sides)
        return xp.reshape(xp.permute_dims(X, (1, 0, 2)), (-1, order))

    def _by_scaling(self, q: complex, rhs: Array) -> Array:
        """S is graded, and pivoting must not mistake that for weight."""
        scale = 1 / power_of_two(self._xp.sqrt(self._rates + abs(q)))
        return solve(add_to_diagonal(self._S.T, q) * (scale * scale.T), rhs * scale, "A + qI") * scale


def _is_real_schur_form(S: np.ndarray) -> bool:
    pairs = np.diagonal(S, -1) != 0
    return scipy.linalg.bandwidth(S)[0] <= 1 and not (pairs[1:] & pairs[:-1]).any()


def _solve_hessenberg(band: np.ndarray, q: complex, rhs: np.ndarray) -> np.ndarray:
    band = band.astype(complex if q.imag else float, order="F")
    band[-2] += q if q.imag else q.real
    gbsv = scipy.linalg.get_lapack_funcs("gbsv", (band,))
    *_, X, info = gbsv(1, band.shape[1] - 1, band, rhs, overwrite_ab=True)
    if info:
        raise SingularError("A + qI is singular")
    return np.asarray(X)


def solve_by_schur(shifted: ShiftedSolve, B: Array, sides: Array) -> Array:
    """X[i] with A X[i] + X[i] B = sides[i], where `shifted(q, R)` is (A + qI)⁻¹R and B is small.

    In the real Schur form of B the columns of X follow one by one; a conjugate pair takes one solve.
    """
    backend = backend_of(sides)
    xp = backend.xp
    T, Q = scipy.linalg.schur(to_host(B), check_finite=False)
    coupling, rotation = backend.asarray(T), backend.asarray(Q)
    X = xp.permute_dims(sides @ rotation, (2, 0, 1))  # column, side, state
    shape = tuple(X.shape)
    X = xp.reshape(X, (shape[0], -1), copy=True)

    def remaining(column: int, known: int) -> Array:
        return xp.reshape(X[column, :] - coupling[:known, column] @ X[:known, :], shape[1:]).T

    j = 0
    while j < len(T):
        if j + 1 == len(T) or T[j + 1, j] == 0:
            X[j, :] = xp.reshape(shifted(complex(T[j, j]), remaining(j, j)).T, (-1,))
            j += 1
            continue
        # The block [[a, b], [c, a]] has the eigenvector (u, iv) for a + i√(−bc).
        u, v = math.copysign(math.sqrt(abs(T[j, j + 1])), T[j, j + 1]), math.sqrt(abs(T[j + 1, j]))
        rhs = remaining(j, j) * u + xp.astype(remaining(j + 1, j), xp.complex128) * (1j * v)
        pair = xp.reshape(shifted(complex(T[j, j], abs(u) * v), rhs).T, (-1,))
        X[j, :], X[j + 1, :] = xp.real(pair) / u, xp.imag(pair) / v
        j += 2
    return xp.permute_dims(xp.reshape(X, shape), (1, 2, 0)) @ rotation.T


def _solve_by_sign(A: Array, B: Array, C: Array) -> tuple[Array, float] | None:
    """As `_solve`, if a vertical line separates the spectra of A and −B; else None."""
    backend = backend_of(A)
    xp = backend.xp
    a, b = (float(xp.linalg.trace(M)) / M.shape[0] for M in (A, B))
    side = -1.0 if a + b > 0 else 1.0
    for shift in [0.0] * (a * b > 0) + [(a - b) / 2]:
        left, right = (side * add_to_diagonal(A, -shift), side * add_to_diagonal(B, shift))
        try:
            found = sign_sweep(left, right, side * C)
        except SingularError:
            continue
        if found is None:
            continue
        X, growth = found
        for _ in range(2):  # the sign iteration is not backward stable, so its result is checked
            defect = C - A @ X - X @ B
            error, *sizes = norms(defect, A, B, X)
            if error <= 32 * EPS * (sizes[0] + sizes[1]) * sizes[2]:
                return X, max(growth, float(sizes[2]))
            X = X + (sign_sweep(left, right, side * defect) or (0.0,))[0]
    return None


def sign_sweep(A: Array, B: Array, C: Array) -> tuple[Array, float] | None:
    """The sign iteration on [[A, C], [0, −B]]; None unless A and B both turn out stable."""
    backend = backend_of(A)
    xp, left, right = backend.xp, backend.eye(A.shape[0]), backend.eye(B.shape[0])
    growth = backend.zeros()
    for step in range(MAX_STEPS // 2):
        Ai, Bi = inv(A, "A"), inv(B, "B")
        inverse_size = xp.hypot(frobenius(Ai), frobenius(Bi))
        scale = xp.sqrt(xp.hypot(frobenius(A), frobenius(B)) / inverse_size)
        if step == 0:
            growth = xp.minimum(frobenius(Ai), frobenius(Bi))
        previous = A, B
        A, B, C = newton_step(A, Ai, scale), newton_step(B, Bi, scale), newton_step(C, Ai @ C @ Bi, scale)
        gaps = norms(A + left, B + right, A - previous[0], B - previous[1])
        distance = math.hypot(*gaps[:2])
        if distance < 1e-8:  # with A = D − I and B = F − I, X = −C/2 − (D C + C F)/4 to second order
            return -0.25 * (A @ C + C @ B) - C, float(growth)
        if not math.isfinite(distance) or (distance > 1 and math.hypot(*gaps[2:]) < 1e-3):
            break
    return None


def _bartels_stewart(A: np.ndarray, B: np.ndarray, sides: np.ndarray) -> np.ndarray:
    (S, U), (T, V) = (scipy.linalg.schur(M, check_finite=False) for M in (A, B))
    return np.stack([U @ solve_triangular_sylvester(S, T, U.T @ C @ V) @ V.T for C in sides])


def solve_triangular_sylvester(S: np.ndarray, T: np.ndarray, C: np.ndarray, transposed: bool = False) -> np.ndarray:
    """X with S X + X T = C, or Sᵀ X + X Tᵀ = C, for real Schur forms on the host."""
    trans = "T" if transposed else "N"
    X, scale, info = scipy.linalg.lapack.dtrsyl(S, T, C, trana=trans, tranb=trans)
    if info:
        raise SingularError("the Sylvester equation is singular")
    return np.asarray(X / scale)
