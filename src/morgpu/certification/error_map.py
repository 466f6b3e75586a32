"""The matrix F with ‖F x0‖ = the L2 error of the free response, before it is compressed.

The full response is known in orthonormal functions G e^{St}. The reduced response splits into its
projection X x̂0 on them and an orthogonal remainder with the output matrix R:

    Sᵀ X + X Â + Gᵀ Ĉ = 0,    R = Ĉ − G X,    error² = |Zᵀx0 − X x̂0|² + ‖R e^{Ât} x̂0‖².

For an ADI factor this is the replay of its shifts on the reduced model. The remainder has its own
dense factor, so it does not matter how far the reduced poles lie from the shifts.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from ..backend import UNIT, Array, backend_of
from ..backend.linalg import block_diagonal, column_squares, largest, norm, power_of_two, row_norms
from ..equations.allowance import Allowance
from ..equations.dense import DensePencil
from ..equations.expansion import Expansion, forcing_allowance
from ..equations.products import accurate_sum
from ..equations.scaling import scale_rows, unscale_rows
from ..equations.sylvester import dense_shifted_solve, solve_by_schur
from ..errors import MorgpuError

NAME = "the reduced model"


@dataclass(frozen=True)
class ResponseMap:
    """A response that is within allowance(x0), in L2, of G e^{St} F x0, with (S, G) output-normal.

    F is `coefficients` times the stacked `blocks`.
    """

    coefficients: Array
    blocks: list[Array]
    allowance: Allowance
    model: Callable[[], tuple[Array, Array]]  # S and G, which are large and only a horizon needs

    def spreads(self, coefficients: Array | None = None) -> Array:
        """For each stacked row, the most it can contribute: the size at which products with F round."""
        xp = backend_of(self.coefficients).xp
        sizes = xp.concat([row_norms(block) for block in self.blocks])
        return xp.sqrt(column_squares(self.coefficients if coefficients is None else coefficients)) * sizes


def output_map(full: Expansion) -> ResponseMap:
    """The full model's free response."""
    rows = full.factor.rows
    mixing = backend_of(rows).eye(rows.shape[0]) if full.factor.mixing is None else full.factor.mixing
    return ResponseMap(mixing, [rows], full.allowance, lambda: (full.full_S(), full.G))


def projection(S: Array, G: Array, A: Array, C: Array, defect: Array | None = None) -> Array:
    """X with (S ⊗ I)ᵀ X + X A + Gᵀ C = 0: the coefficients of C e^{At}. With a `defect`, its correction."""
    xp, size, order = backend_of(A).xp, S.shape[0], A.shape[0]
    rhs = -(G.T @ C if defect is None else defect)
    if size == 0:
        return rhs
    sides = xp.permute_dims(xp.reshape(rhs, (size, -1, order)), (1, 0, 2))
    X = solve_by_schur(dense_shifted_solve(S.T), A, sides)
    return xp.reshape(xp.permute_dims(X, (1, 0, 2)), (-1, order))


def _refined_projection(full: Expansion, A: Array, C: Array) -> Array:
    X = projection(full.S, full.G, A, C)
    return X + projection(full.S, full.G, A, C, _defect(full, A, C, X)[0])


def _defect(full: Expansion, A: Array, C: Array, X: Array) -> tuple[Array, Array]:
    """The residual of the Sylvester equation, and a bound on its error."""
    xp, shape = backend_of(A).xp, tuple(X.shape)
    folded = xp.reshape(X, (full.S.shape[0], full.copies * shape[1]))
    first, doubt = accurate_sum((full.S.T, folded))
    defect, more = accurate_sum((X, A), (full.G.T, C), start=xp.reshape(first, shape))
    doubt = xp.reshape(doubt + full.doubt.T @ abs(folded), shape)
    return defect, doubt + more + UNIT * (abs(full.G.T) @ abs(C))


def error_map(full: Expansion, A: Array, C: Array, state_map: Array) -> ResponseMap:
    """The full model's free response less C e^{At} state_map x0."""
    output = output_map(full)
    balanced = DensePencil(A, None, NAME)
    scaled_C = unscale_rows(C.T, balanced.weights).T
    Z = balanced.factor(scaled_C.T, transposed=True).rows
    X = scale_rows(_refined_projection(full, balanced.A, scaled_C).T, balanced.weights).T
    # The bounds are normwise, so they are tightest where each reduced state is equally observable.
    seen = scale_rows(row_norms(Z.T)[:, None], balanced.weights)[:, 0]
    even = DensePencil(A, None, NAME, power_of_two(seen + 1e-9 * largest(seen)))
    best = None
    with suppress(MorgpuError):
        best = _join(full, output, even, C, X, state_map)
    if best is None or best.allowance.worst() > 4 * full.allowance.worst():
        other = _join(full, output, balanced, C, X, state_map)
        best = other if best is None or other.allowance.worst() < best.allowance.worst() else best
    return best


def _join(full: Expansion, output: ResponseMap, pencil: DensePencil, C: Array, X: Array, M: Array) -> ResponseMap:
    backend, weights = pencil.backend, pencil.weights
    xp, G = backend.xp, full.G
    C, X, M = unscale_rows(C.T, weights).T, unscale_rows(X.T, weights).T, scale_rows(M, weights)
    defect, doubt = _defect(full, pencil.A, C, X)
    defect, decay = abs(defect) + doubt, pencil.decay
    reduced = forcing_allowance(decay, norm(defect), 1e-3 * norm(X))
    if full.reach is not None and X.shape[0]:
        by_state = row_norms(xp.reshape(defect, (full.S.shape[0], -1)))
        reduced = min(reduced, Allowance(decay.l2 * float(full.reach @ by_state)), key=Allowance.worst)
    R, doubt = accurate_sum((-G, X), start=C)
    rest = pencil.expand(R)
    skew = 8 * (C.shape[0] + 2) * UNIT  # the mixing of an ADI factor's outputs is orthogonal only to rounding
    reduced += rest.allowance + Allowance(decay.l2 * norm(doubt + UNIT * (abs(G) @ abs(X))) + skew * norm(X))
    size = G.shape[1]
    coefficients = block_diagonal(output.coefficients, rest.factor.rows)
    coefficients[:size, output.coefficients.shape[1] :] = -X

    def model() -> tuple[Array, Array]:
        S = block_diagonal(full.full_S(), rest.S)
        if rest.S.shape[0]:
            S[:size, size:] = G.T @ rest.G
        return S, xp.concat([G, -rest.G], axis=1)

    allowance = (full.allowance + reduced.after(M).compact()).compact()
    return ResponseMap(coefficients, [*output.blocks, M], allowance, model)
