"""Iterative refinement of the solve in one ADI step on Aᵀ."""

import math
from collections.abc import Callable

import numpy as np

from ..backend import EPS, Array, backend_of
from ..backend.linalg import norm, norms
from ..factorisation import SparseFactor
from ..proof.arithmetic.splitting import two_sum
from ..proof.expansions.adi_step import step_model
from .sparse import SparsePencil

_MOST_PASSES = 10  # a solve that gains two digits a pass has reached rounding by then
_ROUNDING = 8 * EPS  # a relative residual that rounding R would leave anyway


def refine_solve(
    pencil: SparsePencil,
    shift: complex,
    factor: SparseFactor,
    solved: list[Array],
    R: Array,
    unweighted: Callable[[Array], Array],
) -> list[Array]:
    """Improve the blocks of `solved` in place by accurate residuals, and return what is left below their rounding."""
    S, g = step_model(shift)
    low = [pencil.backend.xp.zeros_like(Y) for Y in solved]
    reference = g[0] * norm(unweighted(R))
    if reference == 0:
        reference = 1.0
    previous = math.inf
    for _ in range(_MOST_PASSES):
        products = [pencil.split_transpose.times(*pair).value for pair in zip(solved, low, strict=True)]
        rows = [pencil.mass_transposed(Y) for Y in solved]
        residuals = _step_residuals(S, float(g[0]), products, R, rows)
        size = norms(*map(unweighted, residuals)).sum() / reference
        if not _ROUNDING < size < previous / 2:
            break
        for i, change in enumerate(_changes(shift, factor, residuals)):
            high, carry = two_sum(solved[i], change)
            solved[i], low[i] = two_sum(high, carry + low[i])
        if size**2 < EPS:  # each pass gains as many digits as the first solve had
            break
        previous = size
    return low


def _step_residuals(S: np.ndarray, g: float, products: list[Array], R: Array, rows: list[Array]) -> list[Array]:
    """The blocks of AᵀY + X S + R g, written over the `products` AᵀY."""
    products[0] += g * R
    for j, i in zip(*np.nonzero(S), strict=True):
        products[i] += float(S[j, i]) * rows[j]
    return products


def _changes(shift: complex, factor: SparseFactor, residuals: list[Array]) -> list[Array]:
    """What to add to each block of the solution to cancel these residuals."""
    if shift.imag == 0:
        return [factor.solve(-residuals[0], True)]
    xp = backend_of(residuals[0]).xp
    # S has the eigenvector (q, |q|) for −q, so one complex solve serves both blocks.
    combined = xp.astype(residuals[0], xp.complex128) * -shift - residuals[1] * abs(shift)
    z = factor.solve(combined, True)
    first = xp.imag(z) / shift.imag
    second = (xp.real(z) - shift.real * first) / abs(shift)
    return [first, second]
