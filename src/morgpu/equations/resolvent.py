"""(iω − S)⁻¹F for many ω at once, on the host: coordinates that make it cheap, and its Taylor series in them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..backend.linalg import solve

_WELL_CONDITIONED = 1e3  # a pole with a smaller condition number is split off, at the price of that many roundings
_WORTH_SPLITTING = 0.1  # of the poles: splitting off fewer costs more than it saves
_CONVERGENT = 0.6  # a series is worth making if its radius is below this share of the distance to the pole


class Decoupled(NamedTuple):
    """S V ≈ V T and V B ≈ F. T is diag(`poles`), plus the strictly upper triangular `coupling` in its first corner."""

    V: np.ndarray
    poles: np.ndarray
    coupling: np.ndarray
    B: np.ndarray


def triangular(S: np.ndarray, F: np.ndarray) -> Decoupled:
    """The Schur form, in which all states are coupled."""
    T, U = scipy.linalg.rsf2csf(*scipy.linalg.schur(S))
    return Decoupled(U, np.diagonal(T).copy(), np.triu(T, 1), U.conj().T @ F)


def split_off_modes(schur: Decoupled) -> Decoupled:
    """With an eigenvector for each well-conditioned pole. Clustered and repeated poles stay in a triangle."""
    T = schur.coupling + np.diag(schur.poles)
    poles, left, right = scipy.linalg.eig(T, left=True)
    is_single = np.abs(np.einsum("ij,ij->j", left.conj(), right)) * _WELL_CONDITIONED > 1
    is_in_order = np.array_equal(poles, schur.poles)  # LAPACK leaves the poles of a triangle as they are
    if is_single.mean() < _WORTH_SPLITTING or not is_in_order:
        return schur
    sorted_T, Q, _, coupled, *_ = scipy.linalg.lapack.ztrsen(~is_single, T, np.eye(len(T), dtype=complex), job="N")
    corner = sorted_T[:coupled, :coupled]
    vectors = np.hstack([Q[:, :coupled], right[:, is_single]])
    return Decoupled(
        V=schur.V @ vectors,
        poles=np.append(np.diagonal(corner), poles[is_single]),
        coupling=np.triu(corner, 1),
        B=solve(vectors, schur.B, "the matrix of eigenvectors"),
    )


def taylor_states(
    poles: np.ndarray, coupling: np.ndarray, B: np.ndarray, centres: np.ndarray, radii: np.ndarray, terms: int
) -> Iterator[np.ndarray]:
    """The coefficients of (iω − T)⁻¹B in t, for ω = centre + t radius. Each has the shape (states, centres, inputs).

    States whose series would not converge for |t| ≤ 1 are left at zero.
    """
    coupled = len(coupling)
    gaps = 1j * centres - poles[:, None]
    converges = radii < _CONVERGENT * np.abs(gaps)
    converges[:coupled] = converges[:coupled].all(axis=0)
    inverse_gaps = np.where(converges, 1 / gaps, 0.0)[:, :, None]
    source = B[:, None, :]
    for _ in range(terms):
        X = source * inverse_gaps
        _substitute(coupling, inverse_gaps[:coupled], X[:coupled])
        yield X
        source = X * (-1j * radii[:, None])


def _substitute(coupling: np.ndarray, inverse_gaps: np.ndarray, X: np.ndarray) -> None:
    """Turn X, which solves the diagonal part, into the solution with the coupling. By halves, so BLAS does the work."""
    half = len(X) // 2
    if not half:
        return
    _substitute(coupling[half:, half:], inverse_gaps[half:], X[half:])
    later = X[half:].reshape(len(X) - half, -1)
    X[:half] += (coupling[:half, half:] @ later).reshape(X[:half].shape) * inverse_gaps[:half]
    _substitute(coupling[:half, :half], inverse_gaps[:half], X[:half])
