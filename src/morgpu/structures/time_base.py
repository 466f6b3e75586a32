"""Continuous and discrete time, and the damping that makes any model stable (Lemmas 27 and 28).

Solvers and proofs see only stable continuous models. A time base takes a model there, and its results back.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from ..backend import Array, backend_of
from ..backend.linalg import add_to_diagonal, inv
from ..equations.energy import Energy
from ..equations.mass import DenseMass
from ..equations.stability import undecided, unstable
from ..errors import GrowthError, SingularError, StabilityError, UndecidedError
from ..integration.steps import steps_before
from ..proof.arithmetic.rounding import Ball
from ..proof.expansions.error_map import ResponseMap
from ..proof.time.flow import amplification
from ..proving.horizon import on_horizon
from ..proving.inverse import UNCHECKED, sparse_inverse
from ..proving.mass import CheckedMass
from ..proving.pencil import Pencil, dense_ball
from .form import Form

_MARGIN = 1.5  # over the horizon, the damping exceeds the model's own growth by e to this power
_LEAST_MARGIN = 0.01  # likewise; a damping with less to spare leaves a pole too near the axis
_MOST_GROWTH = 130.0  # e to this power is 3e56
_TINY = 1e-300  # stands for zero in a logarithm or a divisor
_FAR_POLE = 1e150  # far out on either axis is the place of z = −ρ

Matrices = tuple[Array, Array | None, Array, Array | None]  # A, B, C, D


@dataclass(frozen=True)
class Continuous:
    """Continuous time, with every signal multiplied by e^{−rate t}."""

    rate: float = 0.0
    dt = None

    def length(self, horizon: float) -> float:
        return horizon

    def growth_rate(self, poles: np.ndarray) -> float:
        """Of a model with these poles, in the user's time."""
        return float(poles.real.max())

    def user_pole(self, pole: complex) -> complex:
        return pole + self.rate

    def stable_form(self, form: Form, name: str) -> Form:
        if self.rate == 0:
            return form
        return replace(form, pencil=form.pencil.shifted(self.rate))

    def as_input(self, states: Array, times: Callable[[Array], Array]) -> Array:
        """The input matrix that stands for these initial states; `times` is the product with the stable A."""
        return states

    def restore(self, A: Array, B: Array | None, C: Array, D: Array | None) -> Matrices:
        """The model in the user's time that has this stable form, and the same states."""
        if self.rate == 0:
            return A, B, C, D
        return add_to_diagonal(A, self.rate), B, C, D

    def growth(self, horizon: float | None) -> float:
        """A bound on the factor that undoes the damping, up to the horizon."""
        length = 0.0 if horizon is None else horizon
        return amplification(self.rate * length)

    def restrict(self, response: ResponseMap, horizon: float, harmless: float) -> ResponseMap:
        return on_horizon(response, Fraction(horizon), self.rate, harmless, is_discrete=False)


@dataclass(frozen=True)
class Discrete:
    """Steps of length dt, with every signal divided by radiusᵏ, and seen through z = radius (1 + s)/(1 − s)."""

    dt: float
    rate: float = 0.0

    @property
    def radius(self) -> float:
        return math.exp(self.rate * self.dt)

    def steps(self, horizon: float) -> int:
        return steps_before(horizon, self.dt)

    def length(self, horizon: float) -> float:
        return self.steps(horizon) * self.dt

    def growth_rate(self, poles: np.ndarray) -> float:
        return math.log(max(np.abs(poles).max(), _TINY)) / self.dt

    def user_pole(self, pole: complex) -> complex:
        divisor = _TINY if pole == 1 else 1 - pole
        return self.radius * (1 + pole) / divisor

    def stable_form(self, form: Form, name: str) -> Form:
        """With ρ the radius: the pencil (A − ρE, A + ρE), √2 B, √2 ρ C (A + ρE)⁻¹E, and D − C (A + ρE)⁻¹B."""
        pencil = form.pencil
        rho = self.radius
        assumption = form.assumption
        mass = pencil.combination(rho)
        energies: tuple[Energy, ...] = ()
        try:  # Y = (A + ρE)⁻ᵀCᵀ
            if isinstance(mass, Ball):
                backend = backend_of(mass.mid)
                Y = CheckedMass(mass.T, DenseMass(mass.mid.T)).solve(form.C.T.to(backend))
                EtY = Y if pencil.E is None else dense_ball(pencil.E, backend).T @ Y
            else:
                inverse = sparse_inverse(mass.T, "A + E")
                energies = (Energy([mass.mid]),)  # ‖E x‖² falls at each step
                Y = inverse @ form.C.T
                if not assumption and not inverse.proved:
                    assumption = UNCHECKED
                _, E = pencil.sparse()
                EtY = E.T @ Y
        except SingularError:
            error = undecided(name, 0j)
            error.culprit = (name, _FAR_POLE)
            raise error from None
        B = None
        D = None
        if form.B is not None:
            given_B = form.B.to(backend_of(Y.mid))
            B = given_B.times(math.sqrt(2), 1)
            D = form.feedthrough(Y.mid) - Y.T @ given_B
        return replace(
            form,
            pencil=Pencil(pencil.combination(-rho), mass, energies, pencil.has_constraints),
            B=B,
            C=EtY.T.times(math.sqrt(2) * rho, 2),
            D=D,
            assumption=assumption,
        )

    def as_input(self, states: Array, times: Callable[[Array], Array]) -> Array:
        return (states - times(states)) / math.sqrt(2)

    def restore(self, A: Array, B: Array | None, C: Array, D: Array | None) -> Matrices:
        """The inverse of `stable_form`, for a model without E."""
        rho = self.radius
        N = inv(backend_of(A).eye(A.shape[0]) - A, "I − A")
        users_A = add_to_diagonal(2 * (N @ A), 1.0) * rho
        users_C = C @ N * math.sqrt(2)
        if B is None:
            return users_A, None, users_C, D
        users_B = N @ B * (rho * math.sqrt(2))
        through = users_C @ B / math.sqrt(2)
        users_D = through if D is None else D + through
        return users_A, users_B, users_C, users_D

    def growth(self, horizon: float | None) -> float:
        if horizon is None:
            return amplification(0)
        return amplification(self.steps(horizon) * math.log(self.radius))

    def restrict(self, response: ResponseMap, horizon: float, harmless: float) -> ResponseMap:
        return on_horizon(response, Fraction(self.steps(horizon)), self.radius, harmless, is_discrete=True)


TimeBase = Continuous | Discrete


def time_base(dt: float | None) -> TimeBase:
    return Continuous() if dt is None else Discrete(dt)


def damped(base: TimeBase, growth_rate: float, horizon: float) -> TimeBase:
    """The base in which a model that grows at this rate is stable, at a small price over the horizon."""
    length = base.length(horizon)
    if not growth_rate * length <= _MOST_GROWTH:
        raise GrowthError(
            f"over this horizon the model grows by about 1e{growth_rate * length / math.log(10):.0f}, which double "
            f"precision cannot carry; choose a horizon below {_MOST_GROWTH / growth_rate:.3g}"
        )
    return replace(base, rate=max(growth_rate, 0.0) + _MARGIN / length)


def is_enough(base: TimeBase, growth_rate: float, horizon: float) -> bool:
    """Whether the damping of `base` makes a model that grows at this rate stable, with some to spare."""
    return growth_rate < base.rate - _LEAST_MARGIN / base.length(horizon)


@contextmanager
def users_poles(base: TimeBase) -> Iterator[None]:
    """Let an error name the pole of the user's model, and not that of its stable form."""
    try:
        yield
    except StabilityError as error:
        if error.culprit is None or base == Continuous():
            raise
        name, pole = error.culprit
        make_error = undecided if isinstance(error, UndecidedError) else unstable
        raise make_error(name, base.user_pole(pole)) from None
