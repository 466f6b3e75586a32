"""Nearly triangular forms on the host, in which a shifted solve costs N² operations."""

import numpy as np
import scipy.linalg

from ..errors import SingularError


class Hessenberg:
    """M = Q H Qᵀ, for an orthogonal Q and an H with one diagonal below its main one."""

    def __init__(self, M: np.ndarray) -> None:
        H, self.Q = scipy.linalg.hessenberg(M, calc_q=True, check_finite=False)
        order = len(M)
        # LAPACK's band layout, with a row to spare for pivoting: H[i, j] goes to the row order + i − j.
        self._band = np.zeros((order + 2, order), order="F")
        for j in range(order):
            column = H[: j + 2, j]
            top = order - j
            self._band[top : top + len(column), j] = column

    def solve(self, q: complex, rhs: np.ndarray) -> np.ndarray:
        """(H + qI)⁻¹ rhs."""
        order = self._band.shape[1]
        band = self._band.astype(complex if q.imag else float, order="F")
        band[order] += q if q.imag else q.real
        gbsv = scipy.linalg.get_lapack_funcs("gbsv", (band,))
        _, _, X, info = gbsv(1, order - 1, band, rhs, overwrite_ab=True)
        if info:
            raise SingularError("A + qI is singular")
        return np.asarray(X)


def is_real_schur_form(S: np.ndarray) -> bool:
    """Whether S is upper triangular but for 2 × 2 blocks on its diagonal."""
    below, _ = scipy.linalg.bandwidth(S)
    starts_pair = np.diagonal(S, -1) != 0
    pairs_overlap = (starts_pair[1:] & starts_pair[:-1]).any()
    return below <= 1 and not pairs_overlap
