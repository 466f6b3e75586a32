"""What every sparse solver supplies."""

from typing import NamedTuple, Protocol

from ..backend import Array


class SparseFactor(Protocol):
    """The factors of one matrix M."""

    @property
    def entries(self) -> int: ...

    @property
    def nbytes(self) -> int: ...

    @property
    def is_reentrant(self) -> bool:
        """Whether several threads can solve with it side by side."""

    def solve(self, rhs: Array, transposed: bool = False) -> Array:
        """M⁻¹ rhs or M⁻ᵀ rhs, on the back end of `rhs`."""


class Use(NamedTuple):
    """What the next factors will mostly be asked for."""

    transposed: bool = False
    columns: int = 1


class ShiftedSolver(Protocol):
    """Factors of A − qE for one pair of matrices."""

    budget: float  # bytes for the factors that are kept
    expected: Use
    solves_both_ways: bool  # without a second factorisation

    def mass_factor(self) -> SparseFactor:
        """Those of E."""

    def factor(self, shift: complex, *, keep: bool = True) -> SparseFactor:
        """Those of A − shift E. With `keep` they stay for the next call, if the budget allows."""


def shifted_name(shift: complex) -> str:
    """What messages call A − shift E."""
    return f"A − ({complex(shift):.6g}) E" if shift else "A"
