"""Dense Lyapunov equations in the eigenvectors of A, on the host.

Many lightly damped poles give Gramians of full rank, and the sign iteration twice its usual steps.
In modal coordinates a factor costs N² operations, and decoupled blocks make the eigenvectors free.
"""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ..backend import EPS, Array
from ..backend.linalg import inv, norm, norm_from_sums, r_factor, unit_scale
from ..backend.threads import single_threaded
from ..errors import SingularError
from .sign import SignIteration, require_room

_LIGHT = 0.02  # the mean damping over the root mean square frequency
_LEAST_ORDER = 400
_CONDITION = 1e4  # of the eigenvectors, per state
_MOST_COLUMNS = 64


def is_lightly_damped(A: Any, mass: np.ndarray | None = None) -> bool:
    """By the traces of A and A², which are the sums of the poles and of their squares."""
    A = A if mass is None else sp.diags_array(1 / mass) @ A
    order, squares = A.shape[0], float((A * A.T).sum())
    return order >= _LEAST_ORDER and squares < 0 and abs(A.diagonal().sum()) < _LIGHT * math.sqrt(-squares * order)


class ModalForm:
    """A = V J diag(poles) Jᴴ V⁻¹ with a real V; the unitary J joins the columns of each conjugate pair."""

    def __init__(self, A: np.ndarray, name: str) -> None:
        """Raises SingularError unless A is clearly stable, with well-conditioned eigenvectors."""
        require_room(A, len(A))
        self._A, self._name = A, name
        labels = connected_components(sp.csr_array(A != 0), directed=False)[1]
        order = np.argsort(labels, kind="stable")
        blocks = [_real_modes(A[np.ix_(part, part)]) for part in np.split(order, np.cumsum(np.bincount(labels))[:-1])]
        self._poles, back = np.concatenate([poles for poles, _, _ in blocks]), np.argsort(order)
        self._V: Any = blocks[0][1]
        self._inverse: Any = blocks[0][2]
        if len(blocks) > 1:
            self._V = sp.csr_array(sp.block_diag([V for _, V, _ in blocks]))[back]
            self._inverse = sp.csr_array(sp.block_diag([inverse for _, _, inverse in blocks]))[:, back]
            if self._V.nnz > 0.05 * A.size:
                self._V, self._inverse = self._V.toarray(), self._inverse.toarray()
        sizes = np.abs(self._poles)
        if not self._poles.real.max() < -1e4 * EPS * sizes.max():
            raise SingularError("the poles are too near to the axis")
        self.condition = float(sizes.max() / sizes.min())
        first, second = 1.0 * (self._poles.imag > 0), 1.0 * (self._poles.imag < 0)
        J = sp.diags_array([1j * first[:-1], first - 1j * second, first[:-1]], offsets=[-1, 0, 1]) / math.sqrt(2)
        self._J = sp.csr_array(J + sp.diags_array(1 - first - second))

    def factor(self, B: Array, *, transposed: bool = False, by_row: bool = True) -> Array:
        """As `SignIteration.factor`."""
        if B.shape[1] > _MOST_COLUMNS:
            return SignIteration(self._A, self._name).factor(B, transposed=transposed, by_row=by_row)
        into, out, J = (self._V.T, self._inverse.T, self._J) if transposed else (self._inverse, self._V, self._J.conj())
        size = unit_scale(B)
        with single_threaded():
            rows = _gramian_rows(self._poles, (J.T @ (into @ (B / size))).T, sp.csr_array(J.conj()))
        return np.asarray(out @ (r_factor(rows) if len(rows) > len(B) else rows).T) * size

    def solve_transposed(self, M: Array) -> Array:
        """H with Aᵀ H + H A + M = 0, for a symmetric M."""
        V, inverse, J, poles = self._V, self._inverse, self._J, self._poles
        modal = J.conj().T @ (V.T @ M @ V) @ J / -(poles.conj()[:, None] + poles)
        H = inverse.T @ np.ascontiguousarray((J @ modal @ J.conj().T).real) @ inverse
        return np.asarray(H + H.T) / 2


def _real_modes(A: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """LAPACK puts each pole with a positive imaginary part just before its conjugate."""
    poles, vectors = np.linalg.eig(A)
    V = np.where(poles.imag < 0, -vectors.imag, vectors.real)
    inverse = inv(V, "the matrix of eigenvectors")
    if not norm_from_sums(V) * norm_from_sums(inverse) < _CONDITION * len(A):
        raise SingularError("the eigenvectors are ill-conditioned")
    return poles.astype(complex), V, inverse


def _gramian_rows(poles: np.ndarray, C: np.ndarray, conjugate_J: Any) -> np.ndarray:
    """Zᵀ of the observability Gramian of (diag(poles), C) in real coordinates, by Cholesky's method with pivoting.

    The Gramian is never formed: what each step leaves of it is that of an updated C (Hammarling).
    """
    C, rates, rows, floor = np.array(C, order="C"), np.sqrt(-2 * poles.real), [np.zeros((0, len(poles)))], 0.0
    while (sizes := np.linalg.norm(C, axis=0) / rates).max() > floor:
        k, floor, pair = int(np.argmax(sizes)), floor or EPS * norm(sizes), []
        for j in {k, k + int(np.sign(poles[k].imag))}:
            direction = C[:, j] / (np.linalg.norm(C[:, j]) or 1.0)
            pair.append(direction.conj() @ C * rates[j] / -(poles[j].conj() + poles))
            C -= np.outer(direction * rates[j], pair[-1])
            C[:, j] = 0
        real = conjugate_J @ np.array(pair).T  # the two rows of a pair span a real plane
        _, sigma, Vt = np.linalg.svd(np.hstack([real.real, real.imag]).T, full_matrices=False)
        rows.append((sigma[:, None] * Vt)[sigma > floor])
    return np.concatenate(rows)
