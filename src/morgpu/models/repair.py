"""A mass or a stiffness matrix that rounding has made indefinite: how far it is, and its repair.

No bound rests on this. A repaired model is another model, which is certified like any other.
"""

from bisect import bisect_left
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..errors import InputError, SingularError
from ..factorisation import Analysis

# All of these are shares of a matrix's diagonal.
_NOISE = 1e-13  # double precision cannot tell a smaller eigenvalue from zero
_MOST_ROUNDING = 1e-5  # what entries with six digits can lose
_SHARES = [float(f"{digit}e{exponent}") for exponent in range(-13, -5) for digit in (2, 5, 10)]  # between those two
_LEAST_ADDED_MASS = 1e-6  # less leaves poles so fast that the solvers lose the slow ones

_HOW = "pass repair=True to LTISystem.second_order or load_system (--repair)"


@dataclass(frozen=True)
class Repair:
    """The shares of their own diagonals that were added to M and to K."""

    mass: float
    stiffness: float

    def __str__(self) -> str:
        shares = {"M": self.mass, "K": self.stiffness}
        return " and ".join(f"{name} + {share:g} diag({name})" for name, share in shares.items() if share)


class _Symmetric:
    """A matrix with the `sizes` of its diagonal. An entry that is not positive counts as the median."""

    def __init__(self, matrix: Any) -> None:
        matrix = sp.csr_array(matrix)
        diagonal = matrix.diagonal()
        magnitudes = np.abs(diagonal[diagonal != 0])
        median = float(np.median(magnitudes)) if len(magnitudes) else 1.0
        self.sizes = np.where(diagonal > 0, diagonal, median)
        self.is_used = np.asarray(abs(matrix).sum(axis=1) > 0)
        unit = sp.diags_array(self.sizes**-0.5)
        scaled = sp.csr_array(unit @ matrix @ unit)
        # Definiteness says nothing of another matrix, such as that of a follower force.
        self._is_judged = bool(self.is_used.any() and abs(scaled - scaled.T).max() <= _MOST_ROUNDING)
        self._scaled = sp.csr_array((scaled + scaled.T) * 0.5)[self.is_used][:, self.is_used]

    def is_definite_with(self, share: float) -> bool:
        """Whether it looks so on its nonzero rows, once this share of `sizes` is added. If not symmetric, it passes."""
        if not self._is_judged:
            return True
        shifted = sp.csr_array(self._scaled + share * sp.eye_array(self._scaled.shape[0]))
        analysis = Analysis(shifted)
        if analysis.is_fast:
            return analysis.has_cholesky_factor(shifted)
        try:
            return analysis.lu(shifted, "the matrix", pivoting=False).symmetric_factors() is not None
        except SingularError:
            return False

    def negative_part(self) -> float | None:
        """The least of `_SHARES` that makes it definite; 0 if it is semidefinite, and None if none does."""
        if self.is_definite_with(_NOISE):
            return 0.0
        if not self.is_definite_with(_MOST_ROUNDING):
            return None
        return _SHARES[bisect_left(_SHARES, True, hi=len(_SHARES) - 1, key=self.is_definite_with)]


def diagnosis(M: Any, K: Any) -> str:
    """A sentence on those that are indefinite by no more than rounding explains, with the remedy; else ""."""
    parts = {"M": _Symmetric(M).negative_part(), "K": _Symmetric(K).negative_part()}
    found = [f"{name} is indefinite by up to {part:g} of its diagonal" for name, part in parts.items() if part]
    if not found or None in parts.values():
        return ""
    return f"{' and '.join(found)}, as a file's rounding can cause; to certify a slightly changed model, {_HOW}"


def repaired(M: Any, K: Any) -> tuple[Any, Any, Repair | None]:
    """A definite M and a semidefinite K, both sparse, and what was added to them; None if nothing was.

    M is repaired if it is singular too, unless zero rows show all of that: only rounding decides on which side of
    zero such an eigenvalue falls. Its zero rows then get mass as well, so that the model has no algebraic states.
    """
    mass = _Symmetric(M)
    stiffness = _Symmetric(K)
    added_mass = 0.0
    if not mass.is_definite_with(-_NOISE):
        added_mass = max(2 * _repairable_part("M", mass), _LEAST_ADDED_MASS)
        M = M + sp.diags_array(added_mass * mass.sizes)
    added_stiffness = _repairable_part("K", stiffness)  # and no more, since it holds a free structure like a spring
    if added_stiffness:
        K = K + sp.diags_array(added_stiffness * stiffness.sizes * stiffness.is_used)
    if not added_mass and not added_stiffness:
        return M, K, None
    return M, K, Repair(mass=added_mass, stiffness=added_stiffness)


def _repairable_part(name: str, matrix: _Symmetric) -> float:
    part = matrix.negative_part()
    if part is None:
        raise InputError(
            f"{name} is indefinite by more than {_MOST_ROUNDING:g} of its diagonal, which is far beyond rounding, so "
            "it is not repaired; check its signs and units, or export it with more digits"
        )
    return part
