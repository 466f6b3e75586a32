"""A + factor E for matrices in balls, with exactly the rounding that took place (Lemmas 27 and 28)."""

from typing import Any, NamedTuple

import scipy.sparse as sp

from ..arithmetic.rounding import Ball
from ..arithmetic.sparse import SparseBall
from ..arithmetic.splitting import two_sum

Matrix = Ball | SparseBall


class RoundedSum(NamedTuple):
    """The exact sum is `mid` plus a member of `remainder`. Entries that only one term has stay exact."""

    mid: Any
    remainder: Matrix

    def ball(self) -> Matrix:
        return type(self.remainder)(self.mid, self.remainder.magnitude())


def rounded_sum(A: Matrix, E: Matrix, factor: float, *, is_identity: bool) -> RoundedSum:
    """Both are dense or both sparse. The product with the factor is exact if that is ±1, or if E `is_identity`."""
    term: Matrix
    if is_identity or abs(factor) == 1:
        term = E.scaled(factor)
    elif isinstance(E, SparseBall):  # entries that are powers of two stay exact, as the ones of a structure's E
        term = E.after(SparseBall.of(factor * sp.eye_array(E.mid.shape[1])))
    else:
        term = E.times(factor)
    mid, carry = two_sum(A.mid, term.mid)
    if isinstance(A, SparseBall):
        return RoundedSum(mid, SparseBall(carry, A.radius + term.radius))
    return RoundedSum(mid, Ball(carry).widened(A.radius).widened(term.radius))
