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


class _Staircase(NamedTuple):
    """Qᵀ(sE − A)Z is block lower triangular, with the finite poles first. A, E and B are the transformed ones."""

    A: np.ndarray
    E: np.ndarray
    B: np.ndarray
    Z: np.ndarray
    finite: int  # the number of finite poles
    stairs: int  # the index of the pencil


def finite_part(A: np.ndarray, E: np.ndarray, B: np.ndarray) -> FinitePart:
    """The ordinary model within E ẋ = A x + B u. Raises SingularError if the pencil looks singular."""
    rows, columns = equilibrium(sp.csr_array(_relative_sizes(E) + _relative_sizes(A)))
    A = A * rows[:, None] * columns
    E = E * rows[:, None] * columns
    B = B * rows[:, None]
    threshold = _ROUNDINGS * len(A) * EPS
    floor_A = threshold * float(np.linalg.norm(A, 2))
    floor_E = threshold * float(np.linalg.norm(E, 2))
    form = _staircase(A, E, B, floor_A, floor_E)
    X, direct = _other_states(form)
    n = form.finite
    back = columns[:, None] * form.Z
    return FinitePart(
        A=form.A[:n, :n],
        E=form.E[:n, :n],
        B=form.B[:n],
        entry=form.Z[:, :n].T / columns,
        exit=back[:, :n] + back[:, n:] @ X,
        direct=[back[:, n:] @ term for term in direct],
        threshold=threshold,
        time=floor_E / floor_A if floor_A > 0 else 1.0,
    )


def _relative_sizes(M: np.ndarray) -> np.ndarray:
    sizes = np.abs(M)
    return np.asarray(sizes / (sizes.max() or 1.0))


def _staircase(A: np.ndarray, E: np.ndarray, B: np.ndarray, floor_A: float, floor_E: float) -> _Staircase:
    """Overwrites A, E and B. Singular values up to the floors count as zero."""
    n = len(A)
    Z = np.eye(n)
    stairs = 0
    while n > 0:
        _, values_E, Vt = np.linalg.svd(E[:n, :n])
        rank = int((values_E > floor_E).sum())
        if rank == n:
            break
        for M in (A, E, Z):  # the kernel of E goes to the last columns
            M[:, :n] = M[:, :n] @ Vt.T
        U, values_A, _ = np.linalg.svd(A[:n, rank:n])
        if not values_A[-1] > floor_A:
            raise singular_pencil()
        for M in (A, E, B):  # what A makes of that kernel goes to the last rows
            M[:n] = U[:, ::-1].T @ M[:n]
        E[:n, rank:n] = 0.0
        A[:rank, rank:n] = 0.0
        n = rank
        stairs += 1
    return _Staircase(A=A, E=E, B=B, Z=Z, finite=n, stairs=stairs)


def _other_states(form: _Staircase) -> tuple[np.ndarray, list[np.ndarray]]:
    """X and the Dₖ for which the states beyond the finite ones ξ are X ξ + Σₖ Dₖ dᵏu/dtᵏ.

    With ξ̇ = F ξ + G u, the last rows ask for A₂₂ X = (E₂₁ + N X) F − A₂₁, where N = E₂₂.
    A₂₂⁻¹N is nilpotent, so both recursions end after as many steps as there are stairs.
    """
    n = form.finite
    standard = np.linalg.solve(form.E[:n, :n], np.hstack([form.A[:n, :n], form.B[:n]]))
    F = standard[:, :n]
    G = standard[:, n:]
    A21 = form.A[n:, :n]
    A22 = form.A[n:, n:]
    E21 = form.E[n:, :n]
    N = form.E[n:, n:]
    X = np.zeros(A21.shape)
    for _ in range(form.stairs):
        X = np.linalg.solve(A22, (E21 + N @ X) @ F - A21)
    direct = [np.linalg.solve(A22, (E21 + N @ X) @ G - form.B[n:])]
    for _ in range(form.stairs - 1):
        direct.append(np.linalg.solve(A22, N @ direct[-1]))
    return X, direct
