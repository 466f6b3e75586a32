"""The linear time-invariant system."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from .. import checks
from ..backend import HOST, Array, Backend
from ..backend.arrays import frozen, guarded
from ..backend.linalg import norm
from ..backend.selection import select
from ..equations.adi import SlowAdiError
from ..errors import InputError
from ..structures.choice import check_solver, make_structure, may_fall_back
from .dynamics import Dynamics


class LTISystem:
    """E ẋ = A x + B u, y = C x + D u, in continuous time.

    A and E may be dense or SciPy sparse; B, D and E may be None. The matrices are copied as
    float64 and cannot be changed afterwards, since Gramians and factorisations are computed once.

    `solver` is "dense" (the sign iteration), "sparse" (low-rank ADI) or "auto", which takes the
    sparse solvers for a sparse A above order 600 with at most a tenth of its entries filled.

    >>> LTISystem([[-1, 0], [1, -2]], [1, 0], [0, 1])
    LTISystem(order=2, inputs=1, outputs=1, dense, on numpy)
    """

    def __init__(self, A: Any, B: Any, C: Any, D: Any = None, E: Any = None, *, solver: str = "auto") -> None:
        self._build((A, B, C, D, E), checks.place_of(A, B, C, D, E), check_solver(solver))

    def _build(self, matrices: tuple[Any, ...], backend: Backend, solver: str) -> None:
        A, B, C, D, E = matrices
        self._backend, self._solver = backend, solver
        self._A = checks.square("A", A, backend, copy=True)
        self._E = None if E is None else checks.square("E", E, backend, self.order, copy=True)
        B = None if B is None else checks.columns("B", B, backend, self.order, copy=True)
        self._B = None if B is None or B.shape[1] == 0 else B
        self._C = _output_matrix(C, backend, self.order)
        self._D = _feedthrough(D, backend, (self.outputs, self.inputs))
        self._A, self._B, self._C, self._D, self._E = map(frozen, (self._A, self._B, self._C, self._D, self._E))
        self._dynamics: Dynamics | None = None
        self._lock = threading.RLock()

    @property
    def A(self) -> Any:
        return guarded(self._A)

    @property
    def B(self) -> Array:
        return guarded(self._B)

    @property
    def C(self) -> Array:
        return guarded(self._C)

    @property
    def D(self) -> Array:
        return guarded(self._D)

    @property
    def E(self) -> Any:
        return guarded(self._E)

    @property
    def order(self) -> int:
        return int(self._A.shape[0])

    @property
    def inputs(self) -> int:
        return 0 if self._B is None else int(self._B.shape[1])

    @property
    def outputs(self) -> int:
        return int(self._C.shape[0])

    def to(self, backend: str | Backend) -> "LTISystem":
        """This system on "numpy", "cupy", "torch" or "auto". Sparse matrices stay SciPy matrices."""
        target = select(backend)
        if target == self._backend:
            return self
        moved = object.__new__(LTISystem)
        moved._build((self._A, self._B, self._C, self._D, self._E), target, self._solver)
        return moved

    @cached_property
    def _fingerprint(self) -> np.ndarray:
        """The norm and a random projection of each matrix: enough to tell this system from another."""
        marks = []
        for M in (self.A, self.B, self.C, self.D, self.E):
            place = HOST if M is None or sp.issparse(M) else self._backend
            y = np.zeros(1) if M is None else M @ place.random(M.shape[1])
            marks.append([norm(y), float(y @ place.random(y.shape[0], seed=1))])
        return np.array(marks)

    def _new_dynamics(self, solver: str) -> Dynamics:
        return Dynamics(make_structure(self._A, self._E, "the full model", self._backend, solver), self._B, self._C)

    def __getstate__(self) -> tuple[Any, ...]:
        return (self.A, self.B, self.C, self.D, self.E), self._backend, self._solver

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self._build(*state)

    def __repr__(self) -> str:
        storage = ("sparse" if sp.issparse(self.A) else "dense") + ("" if self.E is None else ", with E")
        sizes = f"order={self.order}, inputs={self.inputs}, outputs={self.outputs}"
        return f"LTISystem({sizes}, {storage}, on {self._backend.name})"


def home(system: LTISystem) -> Backend:
    """Where the system's dense matrices live."""
    return system._backend


def fingerprint(system: LTISystem) -> np.ndarray:
    return system._fingerprint


def dynamics_of(system: LTISystem) -> Dynamics:
    """The system's shared solver state, for work that needs no Gramian."""
    with system._lock:
        system._dynamics = system._dynamics or system._new_dynamics(system._solver)
        return system._dynamics


@contextmanager
def realised(system: LTISystem) -> Iterator[Dynamics]:
    """The solver state with its realisation, for this thread alone. If an automatic ADI fails, it is a dense one."""
    with system._lock:
        try:
            _ = dynamics_of(system).realisation
        except SlowAdiError:
            if not may_fall_back("the full model", system.order, system._solver):
                raise
            system._dynamics = system._new_dynamics("dense")
        yield dynamics_of(system)


def require_system(name: str, value: Any) -> LTISystem:
    if not isinstance(value, LTISystem):
        raise InputError(
            f"{name} must be an LTISystem, not {type(value).__name__}; "
            "use LTISystem(A, B, C), load_system or morgpu.interop.from_model"
        )
    return value


def _output_matrix(C: Any, backend: Backend, order: int) -> Array:
    if C is None:
        raise InputError("C is None, but the error is measured in the output y = C x; pass C")
    C = checks.dense("C", C, backend, copy=True)
    shape = tuple(C.shape)
    if len(shape) not in (1, 2) or shape[-1] != order or 0 in shape:
        hint = "; pass C.T" if len(shape) == 2 and shape[0] == order else ""
        raise InputError(f"C has shape {shape}, but the model has {order} states and expects (p, {order}){hint}")
    return C[None, :] if C.ndim == 1 else C


def _feedthrough(D: Any, backend: Backend, shape: tuple[int, int]) -> Array | None:
    if D is None:
        return None
    D = checks.dense("D", D, backend, copy=True)
    found, xp = tuple(D.shape), backend.xp
    if found == shape or (D.ndim < 2 and 1 in shape and np.prod(found) == np.prod(shape)):
        return xp.reshape(D, shape) if shape[1] else None
    if (found in ((), (1, 1)) or 0 in found or not shape[1]) and not bool(xp.any(D != 0)):
        return None  # MATLAB's D = 0 or D = []
    raise InputError(f"D has shape {found}, but {shape[0]} outputs and {shape[1]} inputs make it {shape}")
