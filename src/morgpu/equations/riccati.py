"""The peak gain of a small system on the host, and the Riccati equation whose solution bounds it."""

import math

import numpy as np
import scipy.linalg

from ..backend.linalg import inv, norm
from ..errors import SingularError
from .sign import MAX_STEPS, newton_step

_PEAKS = 4
_ZOOMS = 5


class FrequencyResponse:
    """C (iωI − A)⁻¹B + D, through the Schur form of A."""

    def __init__(self, A: np.ndarray, B: np.ndarray, C: np.ndarray, D: np.ndarray) -> None:
        T, self._U = scipy.linalg.rsf2csf(*scipy.linalg.schur(A))
        self._T, self.poles = np.asfortranarray(-T), np.diagonal(T).copy()
        self._B, self._C, self._D = self._U.conj().T @ B, C, D

    def states(self, frequencies: np.ndarray) -> np.ndarray:
        """(iωI − A)⁻¹B, stacked."""
        solved = []
        for omega in frequencies:
            gaps = 1j * omega - self.poles
            np.fill_diagonal(self._T, np.where(gaps == 0, 1e-100, gaps))
            solved.append(scipy.linalg.lapack.ztrtrs(self._T, self._B)[0])
        return np.stack(np.split(self._U @ np.hstack(solved), len(solved), axis=1))

    def gains(self, states: np.ndarray) -> np.ndarray:
        return np.asarray(np.linalg.norm(np.nan_to_num(self._C @ states + self._D), 2, axis=(1, 2)))

    def samples(self) -> tuple[np.ndarray, np.ndarray]:
        """The gains and states on a grid that follows the poles, refined about its highest points."""
        sizes = np.maximum(np.abs(self.poles), 1e-100)
        low, high = sizes.min() / 10, sizes.max() * 10
        resonant = self.poles[self.poles.imag > -2 * self.poles.real]
        near = resonant.imag[:, None] + resonant.real[:, None] * [-1, 0, 1]
        grid = np.geomspace(low, high, min(int(10 * math.log10(high / low)), 400))
        grid = np.unique(np.concatenate([[0.0], grid, near.ravel()]))
        states = [self.states(grid)]
        gains = [self.gains(states[0])]
        padded = np.pad(gains[0], 1)
        peaks = np.flatnonzero((gains[0] >= padded[:-2]) & (gains[0] >= padded[2:]))
        for best in peaks[np.argsort(-gains[0][peaks])[:_PEAKS]]:
            points = grid
            for _ in range(_ZOOMS):
                points = np.linspace(points[max(best - 1, 0)], points[min(best + 1, len(points) - 1)], 7)
                states.append(self.states(points))
                gains.append(self.gains(states[-1]))
                best = np.argmax(gains[-1])
        return np.concatenate(gains), np.concatenate(states)


def solve_riccati(A: np.ndarray, R: np.ndarray, Q: np.ndarray) -> np.ndarray | None:
    """The stabilising P with AᵀP + PA + PRP + Q = 0, from the sign of the Hamiltonian; None if none is found."""
    order = len(A)
    Z, change = np.block([[A, R], [-Q, -A.T]]), math.inf
    try:
        for _ in range(MAX_STEPS):
            inverse = inv(Z, "the Hamiltonian")
            previous, Z = Z, newton_step(Z, inverse, np.sqrt(norm(Z) / norm(inverse)))
            before, change = change, norm(Z - previous) / norm(Z)
            if not change > 1e-7 or before <= change < 1e-3:
                break
        else:
            return None
        Z += np.eye(2 * order)
        basis, triangle = np.linalg.qr(Z[:, order:])
        P = -scipy.linalg.solve_triangular(triangle, basis.T @ Z[:, :order])
    except (SingularError, ValueError):
        return None
    return np.asarray(P + P.T) / 2
