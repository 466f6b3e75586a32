"""x"""

from collections.abc import Callable
from contextlib import nullcontext
from typing import TypeVar

from ..backend import Array, backend_of
from ..backend.linalg import largest, power_of_two, row_norms
from ..equations.scaling import balancing_weights
from ..equations.sign import SignIteration
from ..equations.sylvester import Projector
from ..errors import if_possible
from ..proof.arithmetic.extended import Extended
from ..proof.arithmetic.rounding import Ball
from ..proof.decay.dense import DenseDecay
from ..proof.expansions.basis import Basis
from ..proof.expansions.comparison import Comparison, _graded, _residual
from ..proof.expansions.expansion import expand_dense

NAME = "the reduced model"
T = TypeVar("T")


def compare(basis: Basis, A: Ball, C: Ball, judge: Callable[[Comparison], tuple[float, T]], enough: float) -> T:
    """What `judge` makes of the comparison with C e^{At}, in the scaling of the states where its cost is least.

    The bounds are normwise, so they are usually tightest where each reduced state is equally
    observable. If that costs more than `enough`, the scaling that balances A is tried too.
    """
    balancing = balancing_weights(A.mid)
    balancing = backend_of(A.mid).zeros(A.mid.shape[0]) + 1.0 if balancing is None else balancing
    balanced, output = A.scaled(balancing[:, None] / balancing), C.scaled(1 / balancing)
    sign, project, G = SignIteration(balanced.mid, NAME), Projector(basis.S.mid, A.mid.shape[0]), basis.G.mid
    first = Extended.of(project(G.T @ output.mid, balanced.mid))
    correction = project(_residual(basis, balanced, output, first).mid, balanced.mid)
    X = (first + Extended.of(correction)).center().scaled(balancing)
    seen = row_norms(sign.factor(output.mid.T, transposed=True)) * balancing

    def in_scaling(weights: Array, sign: SignIteration | None = None) -> tuple[float, T]:
        scaled, output, coefficients = (
            A.scaled(weights[:, None] / weights),
            C.scaled(1 / weights),
            X.scaled(1 / weights),
        )
        sign = sign or SignIteration(scaled.mid, NAME)
        R = (Extended.of(output) - _graded(Extended.of(basis.G), coefficients)).ball()
        rest = expand_dense(scaled, R, sign.factor(R.mid.T, transposed=True), DenseDecay(scaled, sign, NAME))
        residual = _residual(basis, scaled, output, coefficients).magnitude()
        return judge(Comparison(basis, weights, Ball(coefficients.high, abs(coefficients.low.mid)), residual, rest))

    found = []
    with if_possible():
        found.append(in_scaling(power_of_two(seen + 1e-9 * largest(seen))))
    if not found or found[0][0] > enough:
        with if_possible() if found else nullcontext():
            found.append(in_scaling(balancing, sign))
    return min(found, key=lambda pair: pair[0])[1]
