"""Models whose algebraic equations are zero rows of E, as ordinary ones. Nothing here rests on a threshold (Lemma 29).

After a Laplace transform the model is (sE − A) x = start x0 + B u. Multiplying an algebraic equation or
state by s + λ keeps its solution, adds a pole at −λ, and moves its coefficients from A to E.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from ..backend import HOST
from ..equations.constraints import (
    constraint_energies,
    entries,
    equation_order,
    has_full_pattern,
    reached,
    row_factors,
    typical_rate,
)
from ..errors import SingularError
from ..proof.arithmetic.rounding import Ball
from ..proof.arithmetic.sparse import SparseBall
from ..proof.kinds.maps import Explicit, LinearMap, Product, Sum
from ..proving.inverse import UNCHECKED, sparse_inverse
from ..proving.pencil import Pencil, dense_ball
from .form import Form

_FEW_DIFFERENTIAL = 1000  # up to this many differential states, the algebraic ones are eliminated
_ELIMINATION_ENTRIES = 2e7


@dataclass(frozen=True)
class _Equations:
    """(sE − A) ξ = start x0 + B u and y = C ξ + D u, where ξ are the user's states `kept`; the others are zero."""

    A: SparseBall
    E: SparseBall
    start: SparseBall
    B: Ball
    C: Ball
    D: Ball
    kept: np.ndarray

    @property
    def algebraic(self) -> np.ndarray:
        return entries(self.E.magnitude(), 1) == 0

    @property
    def is_driven(self) -> np.ndarray:
        """Which equations have a right-hand side."""
        return (entries(self.start.magnitude(), 1) > 0) | self.B.magnitude().any(axis=1)

    @property
    def selection(self) -> SparseBall:
        return SparseBall.of(sp.eye_array(self.start.mid.shape[1], format="csr")[self.kept])

    def part(self, rows: np.ndarray, columns: np.ndarray) -> "_Equations":
        A, E, start = self.A.part(rows, columns), self.E.part(rows, columns), self.start
        start = start.part(rows, np.arange(start.mid.shape[1]))
        return _Equations(A, E, start, self.B.part(rows), self.C.part(columns=columns), self.D, self.kept[columns])


def semi_explicit_form(form: Form, solver: str, is_discrete: bool) -> Form:
    """Raises SingularError if the model has none of the structures that are recognised."""
    (A, E), C = form.pencil.sparse(), form.C.to(HOST)
    states = np.arange(form.pencil.order)
    B = form.B.to(HOST) if form.B else Ball(np.zeros((len(states), 0)))
    model = _without_fixed_states(_Equations(A, E, E, B, C, form.feedthrough(C.mid), states))
    if not len(model.kept) or (order := equation_order(model.A.mid, model.E.mid)) is None:
        raise SingularError("the nonzero rows of E are dependent")
    model = model.part(order, np.arange(len(order)))
    if not model.algebraic.any():
        found = _already_ordinary(model)
    else:
        found = (solver != "sparse" and _eliminated(model)) or _regularised(model, is_discrete)
    return found if form.B else replace(found, B=None, D=None)


def _without_fixed_states(model: _Equations) -> _Equations:
    """Solve each equation 0 = a ξⱼ + right-hand side for its one state, where no derivative of that is then needed."""
    while True:
        A, is_derived = sp.csr_array(model.A.mid != 0), entries(model.E.magnitude(), 0) > 0
        rows = np.flatnonzero(model.algebraic & (entries(model.A.magnitude(), 1) == 1) & (np.diff(A.indptr) == 1))
        columns = A.indices[A.indptr[rows]]
        is_fixed = ~(is_derived[columns] & model.is_driven[rows])
        rows, columns = rows[is_fixed], columns[is_fixed]
        if not len(rows) or len(np.unique(columns)) < len(columns):
            return model
        other_rows, other_columns = (np.setdiff1d(np.arange(A.shape[0]), chosen) for chosen in (rows, columns))
        fixed, rest = model.part(rows, columns), model.part(other_rows, other_columns)
        solve = SparseBall.of(sp.diags_array(-1 / fixed.A.mid.diagonal())).times(1.0)  # with the division's rounding
        coupling = model.A.part(other_rows, columns).after(solve)
        model = replace(
            rest,
            start=rest.start + coupling.after(fixed.start),
            B=rest.B + coupling @ fixed.B,
            D=rest.D + fixed.C @ (solve @ fixed.B),
        )


def _already_ordinary(model: _Equations) -> Form:
    """The entry E⁻¹ start is the selection, and a jump that the removed states cause."""
    selection, inverse = model.selection, sparse_inverse(model.E, "E")
    jump = model.start.between(np.ones(len(model.kept)), entries(selection.mid, 0) == 0)
    entry: LinearMap = Explicit(selection)
    if has_jump := bool(jump.magnitude().count_nonzero()):
        entry = Sum(entry, Product(inverse, Explicit(jump)))
    assumption, removed = UNCHECKED if has_jump and not inverse.proved else "", np.diff(selection.mid.shape)[0]
    pencil, words = Pencil(model.A, model.E), f"{removed:,} fixed states"
    return Form(pencil, model.B, model.C, model.D, entry, Explicit(selection.T), assumption, True, words)


def _eliminated(model: _Equations) -> Form | None:
    """For index 1 and few differential states: the Schur complement of the algebraic block, which is dense."""
    first, second = np.flatnonzero(~model.algebraic), np.flatnonzero(model.algebraic)
    if len(first) > _FEW_DIFFERENTIAL or len(first) * len(second) > _ELIMINATION_ENTRIES:
        return None
    outer, inner = model.part(first, first), model.part(second, second)
    if entries(model.E.magnitude(), 0)[second].any() or inner.start.magnitude().count_nonzero():
        return None
    if not has_full_pattern(inner.A.mid):
        return None
    inverse, coupling = sparse_inverse(inner.A, "the algebraic block of A"), model.A.part(first, second)
    from_states, from_inputs = -(inverse @ dense_ball(model.A.part(second, first), HOST)), -(inverse @ inner.B)
    A = dense_ball(outer.A, HOST) + coupling @ from_states
    B, C, D = outer.B + coupling @ from_inputs, outer.C + inner.C @ from_states, outer.D + inner.C @ from_inputs
    found = _already_ordinary(outer)
    return replace(
        found,
        pencil=Pencil(A, dense_ball(outer.E, HOST)),
        B=B,
        C=C,
        D=D,
        exit=Sum(Explicit(outer.selection.T), Product(Explicit(inner.selection.T), Explicit(from_states))),
        assumption=found.assumption or ("" if inverse.proved else UNCHECKED),
        constraints=f"{len(second):,} algebraic states, of index 1",
    )


def _lowered(model: _Equations, rate: float) -> _Equations:
    """Differentiate once each constraint a ξ = 0 on positions, whose own equations are eₖ ξ̇ₖ = (A ξ)ₖ.

    s + λ times the constraint, plus Σ (aₖ/eₖ) times those equations, is again algebraic, and ties the velocities.
    """
    A, E, ones = model.A, model.E.magnitude(), np.ones(len(model.kept))
    is_plain = (entries(E, 1) == 1) & (model.E.mid.diagonal() != 0)
    is_position = is_plain & (A.magnitude() @ (entries(E, 0) == 0) == 0)
    rows = model.algebraic & ~model.is_driven & (A.magnitude() @ ~is_position == 0)
    reciprocal = SparseBall.of(sp.diags_array(1 / np.where(is_plain, model.E.mid.diagonal(), 1.0))).times(1.0)
    mix = A.between(rows, ones).after(reciprocal)
    scale = 1 / typical_rate(A.mid, model.E.mid)  # so that the rows keep their size
    mix = mix.scaled(scale)
    A = A.between(np.where(rows, rate * scale, 1.0), ones) + mix.after(A)
    return replace(model, A=A, start=model.start + mix.after(model.start), B=model.B + mix @ model.B)


def _moved(model: _Equations) -> tuple[SparseBall, np.ndarray, np.ndarray]:
    """What s + λ adds to E, and its factor on each algebraic equation and on each multiplier."""
    A, E, algebraic, ones = model.A, model.E.mid, model.algebraic, np.ones(len(model.kept))
    multipliers = (entries(model.E.magnitude(), 0) == 0) & (A.magnitude().T @ algebraic == 0)
    rows, columns = row_factors(A.mid, E, algebraic), row_factors(A.mid.T, E.T, multipliers)
    return -(A.between(rows, ones) + A.between(ones, columns)), rows, columns


def _regularised(model: _Equations, is_discrete: bool) -> Form:
    """The pencil (P₀ + sP₁)(sE − A)(Q₀ + sQ₁), for diagonal P and Q. In discrete time its new poles are at zero."""
    rate, is_lowered = 0.0 if is_discrete else typical_rate(model.A.mid, model.E.mid), False
    moved, rows, columns = _moved(model)
    if not has_full_pattern(model.E.mid + moved.mid):
        model, is_lowered = _lowered(model, rate), True
        moved, rows, columns = _moved(model)
    E, A = model.E + moved, model.A.between(rows == 0, columns == 0) + moved.scaled(-rate)
    inverse = sparse_inverse(E, "the regularised E")

    def diagonal(factors: np.ndarray) -> Explicit:
        return Explicit(SparseBall.of(sp.diags_array(factors)))

    P0, Q0 = (diagonal(np.where(factors, rate * factors, 1.0)) for factors in (rows, columns))
    P1, Q1 = diagonal(rows), diagonal(columns)
    # s (sE − A)⁻¹ = E⁻¹ + (sE − A)⁻¹A E⁻¹, so the factors s move into the ports, and leave terms without dynamics.
    inlet = Sum(P0, Product(Explicit(A), Product(inverse, P1)))
    outlet: LinearMap = Sum(Q0, Product(Q1, Product(inverse, Explicit(A)))) if columns.any() else Q0
    B, direct = inlet @ model.B, inverse @ (P1 @ model.B)
    D = model.D + model.C @ (Q0 @ direct + Q1 @ (inverse @ B))
    slope = model.C @ (Q1 @ direct)
    seen = reached(E.magnitude(), (rows != 0) & model.B.magnitude().any(axis=1)) & (columns != 0)
    is_proper = (
        False if (np.abs(slope.mid) > slope.radii()).any() else None if model.C.magnitude()[:, seen].any() else True
    )
    start = Explicit(model.start)
    has_algebraic_start = entries(model.start.magnitude(), 1)[rows != 0].any()
    energies = tuple(constraint_energies(E.mid, rows != 0, columns != 0))
    index = 3 if is_lowered else 2 if columns.any() else 1
    return Form(
        Pencil(A, E, energies, has_constraints=True, start=None if has_algebraic_start else model.start),
        B,
        (outlet.T @ model.C.T).T,
        D,
        Product(inverse, Product(inlet, start) if has_algebraic_start else start),
        Product(Explicit(model.selection.T), outlet),
        "" if inverse.proved else UNCHECKED,
        is_proper,
        f"{np.count_nonzero(rows):,} algebraic equations, of index {index}",
    )
