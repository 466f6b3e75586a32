"""The equations of motion M q̈ + damping q̇ + K q = B u that a system's pencil stands for."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..backend import Array, to_host
from ..equations.energy import symmetriser
from ..equations.matrices import as_sparse
from ..errors import InputError, SingularError
from .bases import dual_rows_in_any_units
from .system import LTISystem

_SYMMETRIC = 1e-5  # of the diagonal; a file with six digits may round the two triangles apart by less


@dataclass(frozen=True, eq=False)
class SecondOrder:
    """M η̈ + damping η̇ + K η = B u, y = Cp η + Cv η̇ + D u, where the full model's positions are about `shapes` η."""

    M: Array
    damping: Array
    K: Array
    B: Array | None
    Cp: Array
    Cv: Array
    shapes: Array


@dataclass(frozen=True, eq=False)
class Mechanics:
    """The matrices of a full model, on the host, with the first three sparse. Its states are [q; speeds ∘ q̇]."""

    M: Any
    damping: Any
    K: Any
    B: np.ndarray | None
    Cp: np.ndarray
    Cv: np.ndarray
    speeds: np.ndarray

    @property
    def unknowns(self) -> int:
        return len(self.speeds)

    @property
    def is_symmetric(self) -> bool:
        """Whether M and K are. The damping may be anything."""
        return _is_symmetric(self.M) and _is_symmetric(self.K)

    def with_row_factors(self, factors: np.ndarray) -> "Mechanics":
        """With each equation times its factor."""
        rows = sp.diags_array(factors)
        B = None if self.B is None else rows @ self.B
        return replace(self, M=rows @ self.M, damping=rows @ self.damping, K=rows @ self.K, B=B)

    def displacements(self, states: np.ndarray) -> np.ndarray:
        """The q of these states, and then their q̇, as columns."""
        positions, velocities = np.split(states, 2)
        return np.hstack([positions, velocities / self.speeds[:, None]])

    def projected(self, shapes: np.ndarray, D: Array | None) -> tuple[LTISystem, np.ndarray]:
        """The Galerkin projection with the states [η; η̇], and its state map, which is orthogonal in the mass."""
        try:
            rows = dual_rows_in_any_units(self.M.T @ shapes, shapes)
        except SingularError:
            raise SingularError(
                "ΦᵀMΦ is singular: the shapes are dependent, or a combination of them moves no mass; drop columns"
            ) from None
        zero = np.zeros((len(rows), len(rows)))
        identity = np.eye(len(rows))
        A = np.block([[zero, identity], [-_galerkin(self.K, shapes), -_galerkin(self.damping, shapes)]])
        E = np.block([[identity, zero], [zero, _galerkin(self.M, shapes)]])
        B = None
        if self.B is not None:
            forces = shapes.T @ self.B
            B = np.vstack([np.zeros_like(forces), forces])
        C = np.hstack([self.Cp @ shapes, self.Cv @ shapes])
        nothing = np.zeros_like(rows)
        state_map = np.block([[rows, nothing], [nothing, rows / self.speeds]])
        return LTISystem(A, B, C, None if D is None else to_host(D), E), state_map


def mechanics(fom: LTISystem) -> Mechanics:
    """Those of a system whose states are all positions, then all velocities; an InputError for any other.

    Equations are scaled so that M and K are symmetric, if that is possible, and so that the mass is positive.
    """
    if fom.dt is not None:
        raise _not_second_order("it is in discrete time")
    if fom.order % 2:
        raise _not_second_order(f"its order {fom.order} is odd")
    found = _from_pencil(fom)
    if found.M.diagonal().sum() < 0:
        found = found.with_row_factors(-np.ones(found.unknowns))
    if not found.is_symmetric:  # as when each equation was divided by its lumped mass
        scaled = found.with_row_factors(symmetriser(found.K))
        if scaled.is_symmetric:
            return scaled
    return found


def _from_pencil(fom: LTISystem) -> Mechanics:
    """One half of the equations must say that the velocities belong to the positions. The other holds the forces."""
    n = fom.order // 2
    A = sp.csr_array(as_sparse(fom.A))
    E = sp.eye_array(2 * n, format="csr") if fom.E is None else sp.csr_array(as_sparse(fom.E))
    first = slice(0, n)
    second = slice(n, 2 * n)
    for kinematic, dynamic in ((first, second), (second, first)):
        speeds = _speeds(A[kinematic], E[kinematic])
        if speeds is None:
            continue
        B = None
        if fom.B is not None:
            if to_host(fom.B)[kinematic].any():
                raise _not_second_order("its input drives the positions, where only forces may act")
            B = to_host(fom.B)[dynamic]
        to_states = sp.diags_array(speeds)
        C = to_host(fom.C)
        return Mechanics(
            M=E[dynamic, second] @ to_states,
            damping=E[dynamic, first] - A[dynamic, second] @ to_states,
            K=-A[dynamic, first],
            B=B,
            Cp=C[:, first],
            Cv=C[:, second] * speeds,
            speeds=speeds,
        )
    raise _not_second_order("no half of its equations says that the later states are the velocities of the earlier")


def _speeds(A: Any, E: Any) -> np.ndarray | None:
    """The s with which these rows say v = s ∘ q̇: they are F q̇ = F v, or have diagonal blocks. Else None."""
    n = A.shape[0]
    if A[:, :n].count_nonzero() or E[:, n:].count_nonzero():
        return None
    of_positions = E[:, :n]
    of_velocities = A[:, n:]
    if not (of_positions.diagonal().all() and of_velocities.diagonal().all()):
        return None
    are_diagonal = of_positions.count_nonzero() == of_velocities.count_nonzero() == n
    if are_diagonal or (of_positions - of_velocities).count_nonzero() == 0:
        return np.asarray(of_positions.diagonal() / of_velocities.diagonal())
    return None


def _not_second_order(reason: str) -> InputError:
    return InputError(
        f"modes and shapes need a model of second order with the states [q; q̇], but {reason}; "
        'build it with LTISystem.second_order, or use a method such as "bt"'
    )


def _is_symmetric(S: Any) -> bool:
    sizes = np.sqrt(np.abs(S.diagonal()))
    skew = sp.coo_array(S - S.T)
    return bool((np.abs(skew.data) <= _SYMMETRIC * sizes[skew.row] * sizes[skew.col]).all())


def _galerkin(S: Any, shapes: np.ndarray) -> np.ndarray:
    """ΦᵀSΦ. Its symmetric and skew parts are formed apart, so that rounding makes no symmetric matrix gyroscopic."""
    symmetric = shapes.T @ ((S + S.T) @ shapes)
    skew = shapes.T @ ((S - S.T) @ shapes)
    return np.asarray((symmetric + symmetric.T) + (skew - skew.T)) / 4
