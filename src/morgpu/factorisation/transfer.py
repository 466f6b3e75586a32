"""C (sE − A)⁻¹B at many points s, on the host. The values are rounded, and enter no bound."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from ..backend import to_host
from ..backend.linalg import solve
from ..errors import SingularError
from .host import HostShiftedSolver

Transfer = Callable[[complex], np.ndarray]


def transfer_values(A: Any, B: np.ndarray, C: np.ndarray, E: Any | None, points: np.ndarray) -> np.ndarray:
    """Of shape (points, outputs, inputs), with NaN at a pole. A sparse A is factorised as such."""
    if sp.issparse(A):
        transfer = _sparse(A, B, C, E)
    elif E is None:
        transfer = _triangular(to_host(A), B, C)
    else:
        transfer = _dense(to_host(A), B, C, E.toarray() if sp.issparse(E) else to_host(E))
    values = np.full((len(points), len(C), B.shape[1]), np.nan, dtype=complex)
    for i, point in enumerate(points):
        with suppress(SingularError, np.linalg.LinAlgError):
            values[i] = transfer(complex(point))
    return values


def _sparse(A: Any, B: np.ndarray, C: np.ndarray, E: Any | None) -> Transfer:
    """One analysis of the pattern serves all points."""
    if E is None:
        E = sp.eye_array(A.shape[0])
    solver = HostShiftedSolver(A, sp.csr_array(E if sp.issparse(E) else to_host(E)))
    return lambda point: -C @ solver.factor(point, keep=False).solve(B)


def _triangular(A: np.ndarray, B: np.ndarray, C: np.ndarray) -> Transfer:
    """One Schur form serves all points."""
    balanced, (scale, _) = scipy.linalg.matrix_balance(A, permute=False, separate=True)
    T, U = scipy.linalg.rsf2csf(*scipy.linalg.schur(balanced))
    inputs = U.conj().T @ (B / scale[:, None])
    outputs = (C * scale) @ U
    identity = np.eye(len(A))
    return lambda point: outputs @ scipy.linalg.solve_triangular(point * identity - T, inputs)


def _dense(A: np.ndarray, B: np.ndarray, C: np.ndarray, E: np.ndarray) -> Transfer:
    return lambda point: C @ solve(point * E - A, B, "sE − A")
