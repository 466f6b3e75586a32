"""The finite part of a dense regular pencil, by Van Dooren's staircase. Its ranks rest on a threshold."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..backend import EPS
from ..errors import SingularError
from .scaling import equilibrium

_ROUNDINGS = 20  # times the order: singular values below this many roundings of the matrix count as zero


class FinitePart(NamedTuple):
    """E ξ̇ = A ξ + B u from ξ(0) = entry x0, and x = exit ξ + Σₖ direct[k] dᵏu/dtᵏ."""

    A: np.ndarray
    E: np.ndarray
    B: np.ndarray
    entry: np.ndarray
    exit: np.ndarray
    direct: list[np.ndarray]
    threshold: float  # relative to the equilibrated E
    time: float  # the size of E over that of A


def singular_pencil() -> SingularError:
    return SingularError(
        "the pencil sE − A is singular for every s, so the model does not determine its states: "
        "an equation is missing or repeats others; check A and E"
    )


def finite_part(A: np.ndarray, E: np.ndarray, B: np.ndarray) -> FinitePart:
    """Orthogonal Q and Z make Qᵀ(sE − A)Z block lower triangular, with the finite poles first."""
    rows, columns = equilibrium(
        sp.csr_array(np.abs(E) / (np.abs(E).max() or 1.0) + np.abs(A) / (np.abs(A).max() or 1.0))
    )
    A, E, B, Z = A * rows[:, None] * columns, E * rows[:, None] * columns, B * rows[:, None], np.eye(len(A))
    threshold, n, index = _ROUNDINGS * len(A) * EPS, len(A), 0
    floors = [threshold * np.linalg.norm(M, 2) for M in (A, E)]
    while n:
        _, sigma, Vt = np.linalg.svd(E[:n, :n])
        if (rank := int((sigma > floors[1]).sum())) == n:
            break
        for M in (A, E, Z):
            M[:, :n] = M[:, :n] @ Vt.T
        U, sigma, _ = np.linalg.svd(A[:n, rank:n])
        if not sigma[-1] > floors[0]:
            raise singular_pencil()
        for M in (A, E, B):
            M[:n] = U[:, ::-1].T @ M[:n]
        E[:n, rank:n], A[:rank, rank:n], n, index = 0.0, 0.0, rank, index + 1
    # The other states are X ξ + z, where (sN − A₂₂) z is a multiple of u, and A₂₂⁻¹N is nilpotent.
    standard, N = np.linalg.solve(E[:n, :n], np.hstack([A[:n, :n], B[:n]])), E[n:, n:]
    X = np.zeros((len(A) - n, n))
    for _ in range(index):
        X = np.linalg.solve(A[n:, n:], (E[n:, :n] + N @ X) @ standard[:, :n] - A[n:, :n])
    direct = [np.linalg.solve(A[n:, n:], (E[n:, :n] + N @ X) @ standard[:, n:] - B[n:])]
    for _ in range(index - 1):
        direct.append(np.linalg.solve(A[n:, n:], N @ direct[-1]))
    back = columns[:, None] * Z
    entry, exit = Z[:, :n].T / columns, back[:, :n] + back[:, n:] @ X
    return FinitePart(
        A[:n, :n],
        E[:n, :n],
        B[:n],
        entry,
        exit,
        [back[:, n:] @ z for z in direct],
        threshold,
        floors[1] / (floors[0] or floors[1]),
    )
