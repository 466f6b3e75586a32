"""What every sparse solver supplies."""

from typing import Protocol

from ..backend import Array


class SparseFactor(Protocol):
    @property
    def entries(self) -> int: ...

    @property
    def nbytes(self) -> int: ...

    @property
    def is_reentrant(self) -> bool:
        """Whether several threads can solve with it side by side."""

    def solve(self, rhs: Array, transposed: bool = False) -> Array: ...


class ShiftedSolver(Protocol):
    """Factors of A − qE for one pair of matrices."""

    budget: float

    def mass_factor(self) -> SparseFactor:
        """Those of E."""

    def factor(self, shift: complex, *, keep: bool = True) -> SparseFactor: ...


def shifted_name(shift: complex) -> str:
    return f"A − ({complex(shift):.6g}) E" if shift else "A"
