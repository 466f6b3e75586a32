"""A model as an ordinary one, with a regular E. Every kind is brought to this form before anything is solved."""

from dataclasses import dataclass
from typing import Any

from ..backend import Array, backend_of, to_host
from ..proof.arithmetic.rounding import Ball
from ..proof.kinds.maps import LinearMap
from ..proving.pencil import Pencil


@dataclass(frozen=True, eq=False)
class Form:
    """E ξ̇ = A ξ + B u, y = C ξ + D u from ξ(0) = entry x0, in balls that hold the exact matrices.

    Without input, the user's states are exit ξ. A missing map is the identity. `assumption` says what
    keeps every result from being proved; `is_proper` is None where rounding cannot tell.
    """

    pencil: Pencil
    B: Ball | None
    C: Ball
    D: Ball | None
    entry: LinearMap | None = None
    exit: LinearMap | None = None
    assumption: str = ""
    is_proper: bool | None = True
    constraints: str = ""  # their kind, in words

    @staticmethod
    def of(A: Any, B: Array | None, C: Array, D: Array | None, E: Any | None) -> "Form":
        return Form(
            pencil=Pencil.of(A, E),
            B=None if B is None else Ball(B),
            C=Ball(C),
            D=None if D is None else Ball(D),
        )

    def feedthrough(self, like: Array) -> Ball:
        """D, with zeros where there is none, on the back end of `like`."""
        backend = backend_of(like)
        if self.D is not None:
            return self.D.to(backend)
        inputs = 0 if self.B is None else self.B.mid.shape[1]
        return Ball(backend.zeros(self.C.mid.shape[0], inputs))


def mapped(linear_map: LinearMap | None, X: Array) -> Array:
    """About `linear_map` X, where X lives."""
    if linear_map is None:
        return X
    return backend_of(X).asarray(linear_map.apply(to_host(X)))
