"""A free response written in orthonormal functions of time.

If S + Sᵀ + GᵀG = 0, the columns of G e^{St} are orthonormal in L2. An observability factor Z
gives such a pair with C e^{At} x0 ≈ G e^{St} Zᵀx0, and the residuals of that identity bound its
error however Z was computed. Every certificate rests on this check; see docs/method.md.
"""

from dataclasses import dataclass

from ..backend import EPS, UNIT, Array, backend_of, to_host
from ..backend.linalg import norm, norms
from .allowance import Allowance
from .decay import Decay
from .products import accurate_sum, blockwise

_NEGLIGIBLE = 1e-11  # an allowance below this share of ‖Z‖ is not worth sharpening


@dataclass(frozen=True)
class Factor:
    """A Gramian factor Zᵀ = mixing @ rows. `missing` is the norm of the residual factor."""

    rows: Array
    mixing: Array | None = None
    missing: float = 0.0

    def combine(self, X: Array) -> Array:
        """mixing @ X."""
        return X if self.mixing is None else self.mixing @ X

    def pull(self, M: Array) -> Array:
        """M @ mixing."""
        return M if self.mixing is None else M @ self.mixing


@dataclass(frozen=True)
class Expansion:
    """‖C e^{At} x0 − G e^{(S ⊗ I)t} Zᵀx0‖ ≤ allowance(x0) in L2, with I of order `copies`.

    `doubt` bounds, entry by entry, the distance of S from a matrix that is exactly output-normal.
    `reach`, where known, is the L2 gain to the output from an input to each state of S.
    `static` is the part of the allowance that is an error in Z itself, and `accuracy` an estimate of
    the relative error that stopping an iteration left.
    """

    S: Array
    G: Array
    copies: int
    factor: Factor
    allowance: Allowance
    proved: bool
    doubt: Array
    reach: Array | None = None
    static: float = 0.0
    accuracy: float = 0.0

    def full_S(self) -> Array:
        """S ⊗ I."""
        return blockwise(self.S, backend_of(self.S).eye(self.S.shape[0] * self.copies))


def normality_defect(S: Array, G: Array) -> Array:
    """Entry by entry, how far rounding leaves S from one with S + Sᵀ + GᵀG = 0 exactly."""
    xp = backend_of(S).xp
    return UNIT * (xp.abs(S) + (G.shape[0] + 2) * (xp.abs(G).T @ xp.abs(G)))


def expand_dense(A: Array, C: Array, Z: Array, decay: Decay, defect: float) -> Expansion:
    """The checked expansion of C e^{At}, from a factor Z of its observability Gramian."""
    backend = backend_of(A)
    U, sigma = Z, backend.zeros(0)
    if Z.shape[1]:
        U, sigma, _ = backend.xp.linalg.svd(Z, full_matrices=False)
    host = to_host(sigma)
    top = float(host[0]) if host.size else 0.0
    projected, outputs = U.T @ A @ U, C @ U

    def attempt(rank: int) -> tuple[float, float, Array, Array, Array]:
        s, xp = sigma[:rank], backend.xp
        rows, G = (U[:, :rank] * s).T, outputs[:, :rank] / s
        # Of each pair of entries, take from A the one that is not amplified by σᵢ/σⱼ.
        lower, gram = xp.tril(s[:, None] * projected[:rank, :rank] / s, k=-1), G.T @ G
        S = lower - lower.T - xp.triu(gram, k=1) - 0.5 * (gram * backend.eye(rank))
        state, state_doubt = accurate_sum((rows, A), (-S, rows))
        output, output_doubt = accurate_sum((-G, rows), start=C)
        skew = xp.triu(normality_defect(S, G)) * s
        rho, r, more = norms(abs(state) + state_doubt, abs(output) + output_doubt, skew)
        return float(rho + more + top * defect), float(r), S, G, rows

    # Directions at the level of the factor's own error harm the residual: cut where it is least.
    best = None
    for rank in dict.fromkeys(int((host > cut * EPS * top).sum()) for cut in (1, 8, 64, 1e3, 1e4, 1e5, 1e6)):
        trial = attempt(rank)
        if best is not None and trial[0] > 0.7 * best[0]:
            break
        best = trial
    assert best is not None
    rho, r, S, G, rows = best
    allowance = Allowance(decay.l2 * r) + forcing_allowance(decay, rho, norm(rows))
    return Expansion(S, G, 1, Factor(rows), allowance, True, normality_defect(S, G))


def forcing_allowance(decay: Decay, rho: float, size: float) -> Allowance:
    """The output that a stray term ρx in ẇ = Sw can cause: at most ∫|ρx| dt, since S is output-normal."""
    return decay.l1(_NEGLIGIBLE * size / rho) * rho if rho else Allowance(0.0)
