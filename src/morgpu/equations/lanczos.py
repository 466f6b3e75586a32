"""Block Lanczos on K⁻¹M, and the small structure that its vectors give. All of it is on the host."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..backend.linalg import column_norms
from ..backend.memory import require_memory

_EXHAUSTED = 1e-11  # of a new vector: if no more is outside the basis, that is rounding
_DEPENDENT = 1e-14  # a smaller eigenvalue of a block's Gram matrix with unit diagonal is rounding
_MASSLESS = 1e-14  # of the largest modal mass, for unit stiffness: a smaller one is rounding
_PROPORTIONAL = 1e-7  # of a row of the damping: what files with eight digits leave of αM + βK
_FITS = 4  # of α and β, each without the rows that the last one fitted worst


class SmallStructure(NamedTuple):
    """ż = A z + N Zᵀp and y = C z, where Z is K times the next block of vectors.

    With the basis V, the states are z = `positions`ᵀV K q + `velocities`ᵀV M p. Their norm is the root of the energy.
    """

    A: np.ndarray
    C: np.ndarray
    N: np.ndarray
    positions: np.ndarray
    velocities: np.ndarray
    damping_ratios: np.ndarray  # from the lowest frequency up


class Lanczos:
    """Rows of `V` with V K Vᵀ = I that span K⁻¹`loads`, K⁻¹M times that, and so on. `KV` holds V K.

    The first `size` rows are the basis. The rows after them are the next block, and there are none once it is complete.
    """

    def __init__(
        self, M: Any, G: Any, K: Any, solve: Callable[[np.ndarray], np.ndarray], loads: np.ndarray, most: int
    ) -> None:
        self._M = M
        self._G = G
        self._K = K
        self._solve = solve
        capacity = most + 2 * loads.shape[1]
        require_memory(2 * 8 * capacity * K.shape[0], "the Lanczos vectors", "use a coarser mesh")
        self._V, self._KV = np.empty((2, capacity, K.shape[0]))
        self._mass, self._damping = np.zeros((2, capacity, capacity))
        self.size = 0
        self._count = 0
        self._loads = loads
        self._add_block()

    @property
    def V(self) -> np.ndarray:
        return self._V[: self._count]

    @property
    def KV(self) -> np.ndarray:
        return self._KV[: self._count]

    @property
    def is_complete(self) -> bool:
        return self._count == self.size

    def grow(self, size: int) -> None:
        """To at least this many vectors, which must not exceed `most`; or until the basis is complete."""
        while self.size < size and not self.is_complete:
            self.size = self._count
            self._add_block()

    def _add_block(self) -> None:
        X = self._solve(self._loads)
        X = X / np.sqrt(np.abs((X * self._loads).sum(axis=0)))
        X, KX = self._orthonormal(X, least=_EXHAUSTED)
        X, KX = self._orthonormal(X, least=0.5)  # the second pass removes what the first one's rounding left
        new = slice(self._count, self._count + X.shape[1])
        self._V[new] = X.T
        self._KV[new] = KX.T
        self._count = new.stop
        self._loads = self._M @ X
        products = np.hsplit(self.V @ np.hstack([self._loads, self._G @ X]), 2)
        for gram, columns in zip((self._mass, self._damping), products, strict=True):
            gram[: new.stop, new] = columns
            gram[new, : new.stop] = columns.T

    def _orthonormal(self, X: np.ndarray, least: float) -> tuple[np.ndarray, np.ndarray]:
        """A basis of the part of X outside V, and K times it. Directions of a norm below `least` are left out."""
        X = X - ((X.T @ self.KV.T) @ self.V).T
        KX = self._K @ X
        squares, vectors = np.linalg.eigh(X.T @ KX)
        is_kept = squares > max(least**2, _DEPENDENT * squares.max(initial=0.0))
        mixing = vectors[:, is_kept] / np.sqrt(squares[is_kept])
        return X @ mixing, KX @ mixing

    def structure(self, Cq: np.ndarray, Cp: np.ndarray, *, is_proportional: bool) -> SmallStructure:
        """The Galerkin projection in its own undamped modes, for y = Cq q + Cp p."""
        basis = slice(self.size)
        block = slice(self.size, self._count)
        masses, Q = np.linalg.eigh(self._mass[basis, basis])
        masses = masses[::-1]
        Q = Q[:, ::-1]
        frequencies = masses[masses > _MASSLESS * masses[0]] ** -0.5
        damping = Q.T @ self._damping[basis, basis] @ Q
        if is_proportional:  # the modes are then independent, which makes all later work cheap
            damping = np.diag(damping.diagonal())
        A = _state_matrix(frequencies, damping)

        V = self.V[basis]
        positions = Q @ np.eye(self.size, len(A))
        velocities = -positions @ A.T
        C = (Cq @ V.T) @ positions + ((Cp @ V.T) @ positions) @ A
        mass_coupling = self._mass[block, basis] @ velocities
        damping_coupling = self._damping[block, basis] @ velocities
        N = -(A @ mass_coupling.T + damping_coupling.T)
        damping_ratios = damping.diagonal()[: len(frequencies)] * frequencies / 2
        return SmallStructure(A, C, N, positions, velocities, damping_ratios)


def _state_matrix(frequencies: np.ndarray, damping: np.ndarray) -> np.ndarray:
    """For modes of unit stiffness, of which the first have these frequencies and the others no mass.

    The states are all positions, and then the velocity over the frequency of each mode with mass.
    """
    modes = len(damping)
    massive = slice(len(frequencies))
    massless = slice(len(frequencies), modes)
    positions = np.eye(modes, modes + len(frequencies))
    rates = np.zeros_like(positions)
    rates[massive, modes:] = np.diag(frequencies)
    other_forces = positions[massless] + damping[massless, massive] @ rates[massive]
    rates[massless] = -np.linalg.solve(damping[massless, massless], other_forces)
    forces = positions[massive] + damping[massive] @ rates
    return np.vstack([rates, -frequencies[:, None] * forces])


def dashpot_rows(M: Any, G: Any, K: Any, most: int) -> np.ndarray | None:
    """The rows in which G is not αM + βK, for the α and β that fit the others. None if there are more than `most`."""
    x = np.random.default_rng(0).standard_normal(K.shape[0])
    sizes = abs(G) @ np.abs(x)
    target = G @ x / sizes
    terms = np.column_stack([M @ x, K @ x]) / sizes[:, None]
    terms /= column_norms(terms)
    fitted = np.arange(len(x))
    for _ in range(_FITS):
        factors, *_ = np.linalg.lstsq(terms[fitted], target[fitted])
        misfits = np.abs(target - terms @ factors)
        fitted = np.argsort(misfits)[: max(len(x) - 2 * most, len(x) // 2)]
    rows = np.flatnonzero(misfits > _PROPORTIONAL)
    return rows if len(rows) <= most else None
