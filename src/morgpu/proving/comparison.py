"""The search for a reduced model's projection on a basis, and for the scaling of its states that suits the check."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

from ..backend import Array, backend_of
from ..backend.linalg import largest, row_norms
from ..equations.scaling import balancing_weights
from ..equations.sign import SignIteration
from ..equations.sylvester import Projector
from ..errors import if_possible
from ..proof.arithmetic.extended import Extended
from ..proof.arithmetic.rounding import Ball
from ..proof.expansions.basis import Basis
from ..proof.expansions.comparison import Comparison, check_comparison, projection_residual
from ..proof.expansions.expansion import Expansion
from .decay import DenseDecay
from .expansion import expand_dense

NAME = "the reduced model"
T = TypeVar("T")
_LEAST_SEEN = 1e-9  # of the most observable state: the weight of one that the output does not see


def compare(basis: Basis, A: Ball, C: Ball, judge: Callable[[Comparison], tuple[float, T]], enough: float) -> T:
    """`judge` gives a cost and a result for a comparison with C e^{At}. Return the result of the least cost.

    The bounds are normwise, so they are usually tightest where each reduced state is equally
    observable. If that costs more than `enough`, the scaling that balances A is tried too.
    """
    balancing = balancing_weights(A.mid)
    if balancing is None:
        balancing = backend_of(A.mid).zeros(A.mid.shape[0]) + 1.0
    balanced_A = A.scaled(balancing[:, None] / balancing)
    balanced_C = C.scaled(1 / balancing)
    balanced_sign = SignIteration(balanced_A.mid, NAME)
    X = _projection(basis, balanced_A, balanced_C).scaled(balancing)
    observability = row_norms(balanced_sign.factor(balanced_C.mid.T, transposed=True)) * balancing

    def judged(scaling: Array, sign: SignIteration | None) -> tuple[float, T]:
        return judge(check_comparison(basis, A, C, X, scaling, partial(_expand, sign=sign)))

    trials = []
    with if_possible():
        trials.append(judged(observability + _LEAST_SEEN * largest(observability), None))
    if not trials:
        trials.append(judged(balancing, balanced_sign))
    elif trials[0][0] > enough:
        with if_possible():
            trials.append(judged(balancing, balanced_sign))
    _, result = min(trials, key=lambda trial: trial[0])
    return result


def _projection(basis: Basis, A: Ball, C: Ball) -> Extended:
    """X with Sᵀ X + X A + Gᵀ C = 0, after one correction."""
    project = Projector(basis.S.mid, A.mid.shape[0])
    first = Extended.of(project(basis.G.mid.T @ C.mid, A.mid))
    correction = project(projection_residual(basis, A, C, first).mid, A.mid)
    return (first + Extended.of(correction)).center()


def _expand(A: Ball, C: Ball, sign: SignIteration | None) -> Expansion:
    """With the sign iteration of this A, if it is at hand."""
    solver = SignIteration(A.mid, NAME) if sign is None else sign
    return expand_dense(A, C, solver.factor(C.mid.T, transposed=True), DenseDecay(A, solver, NAME))
