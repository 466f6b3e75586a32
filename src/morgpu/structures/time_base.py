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
from ..errors import InputError, SingularError, StabilityError, UndecidedError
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
_LEAST_MARGIN = 0.01
_MOST_GROWTH = 130.0  # e to this power is 3e56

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
        return replace(form, pencil=form.pencil.shifted(self.rate)) if self.rate else form

    def as_input(self, states: Array, times: Callable[[Array], Array]) -> Array:
        """The input matrix that stands for these initial states; `times` is the product with the stable A."""
        return states

    def restore(self, A: Array, B: Array | None, C: Array, D: Array | None) -> Matrices:
        """The model in the user's time that has this stable form, and the same states."""
        return add_to_diagonal(A, self.rate) if self.rate else A, B, C, D

    def growth(self, horizon: float | None) -> float:
        """A bound on the factor that undoes the damping, up to the horizon."""
        return amplification(self.rate * (horizon or 0.0))

    def restrict(self, response: ResponseMap, horizon: float) -> ResponseMap:
        return on_horizon(response, Fraction(horizon), self.rate, is_discrete=False)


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
        return math.log(max(np.abs(poles).max(), 1e-300)) / self.dt

    def user_pole(self, pole: complex) -> complex:
        return self.radius * (1 + pole) / ((1 - pole) or 1e-300)

    def stable_form(self, form: Form, name: str) -> Form:
        """With ρ the radius: the pencil (A − ρE, A + ρE), √2 B, √2 ρ C (A + ρE)⁻¹E, and D − C (A + ρE)⁻¹B."""
        pencil, rho, assumption = form.pencil, self.radius, form.assumption
        mass = pencil.combination(rho)
        try:
            if isinstance(mass, Ball):
                backend, energies = backend_of(mass.mid), tuple[Energy, ...]()
                Y = CheckedMass(mass.T, DenseMass(mass.mid.T)).solve(form.C.T.to(backend))
                C = Y if pencil.E is None else dense_ball(pencil.E, backend).T @ Y
            else:
                inverse, energies = sparse_inverse(mass.T, "A + E"), (Energy([mass.mid]),)  # ‖E x‖² falls at each step
                Y, assumption = inverse @ form.C.T, assumption or ("" if inverse.proved else UNCHECKED)
                C = pencil.sparse()[1].T @ Y
        except SingularError:
            error = undecided(name, 0j)
            error.culprit = name, 1e150  # far out on either axis is the place of z = −ρ
            raise error from None
        B = form.B and form.B.to(backend_of(Y.mid))
        return replace(
            form,
            pencil=Pencil(pencil.combination(-rho), mass, energies, pencil.has_constraints),
            B=B and B.times(math.sqrt(2), 1),
            C=C.T.times(math.sqrt(2) * rho, 2),
            D=B and form.feedthrough(Y.mid) - Y.T @ B,
            assumption=assumption,
        )

    def as_input(self, states: Array, times: Callable[[Array], Array]) -> Array:
        return (states - times(states)) / math.sqrt(2)

    def restore(self, A: Array, B: Array | None, C: Array, D: Array | None) -> Matrices:
        backend, rho = backend_of(A), self.radius
        N = inv(backend.eye(A.shape[0]) - A, "I − A")
        C = C @ N * math.sqrt(2)
        if B is not None:
            through = C @ B / math.sqrt(2)
            B, D = N @ B * (rho * math.sqrt(2)), through if D is None else D + through
        return add_to_diagonal(2 * (N @ A), 1.0) * rho, B, C, D

    def growth(self, horizon: float | None) -> float:
        return amplification(0 if horizon is None else self.steps(horizon) * math.log(self.radius))

    def restrict(self, response: ResponseMap, horizon: float) -> ResponseMap:
        return on_horizon(response, Fraction(self.steps(horizon)), self.radius, is_discrete=True)


TimeBase = Continuous | Discrete


def time_base(dt: float | None) -> TimeBase:
    return Continuous() if dt is None else Discrete(dt)


def damped(base: TimeBase, growth_rate: float, horizon: float) -> TimeBase:
    """The base in which a model that grows at this rate is stable, at a small price over the horizon."""
    length = base.length(horizon)
    if not growth_rate * length <= _MOST_GROWTH:
        raise InputError(
            f"over this horizon the model grows by about 1e{growth_rate * length / math.log(10):.0f}, which double "
            f"precision cannot carry; choose a horizon below {_MOST_GROWTH / growth_rate:.3g}"
        )
    return replace(base, rate=max(growth_rate, 0.0) + _MARGIN / length)


def is_enough(base: TimeBase, growth_rate: float, horizon: float) -> bool:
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
        raise (undecided if isinstance(error, UndecidedError) else unstable)(name, base.user_pole(pole)) from None
