"""The peak gain of a small system on the host, and the Riccati equation whose solution bounds it."""

import math

import numpy as np
import scipy.linalg

from ..backend.linalg import inv, norm
from ..errors import SingularError
from .sign import MAX_STEPS, newton_step

_PEAKS = 4  # the highest on the grid are refined; more cost solves, and fewer may miss the true one
_ZOOMS = 5  # each narrows the interval about a peak to a third
_ZOOM_POINTS = 7  # six intervals, of which the two beside the highest point are kept
_POINTS_PER_DECADE = 10  # for the smooth part of the response; resonances get points of their own
_MOST_POINTS = 400  # limits the cost where the poles span very many decades
_MARGIN = 10  # the grid reaches this factor beyond the poles, where the response is nearly flat
_TINY = 1e-100  # stands in for a zero that would be divided by
_CONVERGED = 1e-7  # a relative change; convergence is quadratic, so about its square is left
_NEARLY_CONVERGED = 1e-3  # below this, a change that stops falling is taken for rounding


class FrequencyResponse:
    """C (iωI − A)⁻¹B + D, through the Schur form of A."""

    def __init__(self, A: np.ndarray, B: np.ndarray, C: np.ndarray, D: np.ndarray) -> None:
        T, self._U = scipy.linalg.rsf2csf(*scipy.linalg.schur(A))
        self.poles = np.diagonal(T).copy()
        self._T = np.asfortranarray(-T)  # becomes iωI − T by a change of its diagonal
        self._B = self._U.conj().T @ B
        self._C = C
        self._D = D

    def states(self, frequencies: np.ndarray) -> np.ndarray:
        """(iωI − A)⁻¹B, stacked."""
        solved = []
        for omega in frequencies:
            gaps = 1j * omega - self.poles
            np.fill_diagonal(self._T, np.where(gaps == 0, _TINY, gaps))
            X, _ = scipy.linalg.lapack.ztrtrs(self._T, self._B)
            solved.append(X)
        side_by_side = self._U @ np.hstack(solved)
        return np.stack(np.split(side_by_side, len(solved), axis=1))

    def gains(self, states: np.ndarray) -> np.ndarray:
        """The largest singular value of the response, for each of the stacked `states`."""
        responses = np.nan_to_num(self._C @ states + self._D)
        return np.asarray(np.linalg.norm(responses, 2, axis=(1, 2)))

    def samples(self) -> tuple[np.ndarray, np.ndarray]:
        """The gains and states on a grid that follows the poles, refined about its highest points."""
        grid = self._grid()
        states = [self.states(grid)]
        gains = [self.gains(states[0])]
        for peak in _highest_peaks(gains[0]):
            points = grid
            best = peak
            for _ in range(_ZOOMS):
                below = points[max(best - 1, 0)]
                above = points[min(best + 1, len(points) - 1)]
                points = np.linspace(below, above, _ZOOM_POINTS)
                states.append(self.states(points))
                gains.append(self.gains(states[-1]))
                best = np.argmax(gains[-1])
        return np.concatenate(gains), np.concatenate(states)

    def _grid(self) -> np.ndarray:
        """Zero, a logarithmic sweep, and the centre and both flanks of each resonance."""
        sizes = np.maximum(np.abs(self.poles), _TINY)
        low = sizes.min() / _MARGIN
        high = sizes.max() * _MARGIN
        count = min(int(_POINTS_PER_DECADE * math.log10(high / low)), _MOST_POINTS)
        sweep = np.geomspace(low, high, count)
        resonant = self.poles[self.poles.imag > -2 * self.poles.real]
        near = resonant.imag[:, None] + resonant.real[:, None] * [-1, 0, 1]
        return np.unique(np.concatenate([[0.0], sweep, near.ravel()]))


def _highest_peaks(gains: np.ndarray) -> np.ndarray:
    """The indices of the highest local maxima."""
    padded = np.pad(gains, 1)
    peaks = np.flatnonzero((gains >= padded[:-2]) & (gains >= padded[2:]))
    return peaks[np.argsort(-gains[peaks])[:_PEAKS]]


def solve_riccati(A: np.ndarray, R: np.ndarray, Q: np.ndarray) -> np.ndarray | None:
    """The stabilising P with AᵀP + PA + PRP + Q = 0, from the sign of the Hamiltonian; None if none is found."""
    order = len(A)
    try:
        Z = _matrix_sign(np.block([[A, R], [-Q, -A.T]]))
        if Z is None:
            return None
        # The columns of [I; P] span the stable subspace, which is the kernel of sign + I.
        Z += np.eye(2 * order)
        basis, triangle = np.linalg.qr(Z[:, order:])
        P = -scipy.linalg.solve_triangular(triangle, basis.T @ Z[:, :order])
    except (SingularError, ValueError):
        return None
    return np.asarray(P + P.T) / 2


def _matrix_sign(Z: np.ndarray) -> np.ndarray | None:
    """By Newton's iteration; None if that does not settle."""
    last_change = math.inf
    for _ in range(MAX_STEPS):
        previous = Z
        inverse = inv(Z, "the Hamiltonian")
        Z = newton_step(Z, inverse, np.sqrt(norm(Z) / norm(inverse)))
        change = norm(Z - previous) / norm(Z)
        has_stalled = last_change <= change < _NEARLY_CONVERGED
        if has_stalled or not change > _CONVERGED:
            return Z
        last_change = change
    return None
