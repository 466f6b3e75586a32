"""The linear time-invariant system."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .. import checks
from .._cache import cached
from ..backend import HOST, Array, Backend, backend_of, to_host
from ..backend.arrays import frozen, guarded, on_own_device
from ..backend.linalg import norm
from ..backend.selection import PAYS_DENSE, PAYS_SPARSE, select
from ..equations.matrices import as_sparse
from ..errors import InputError
from ..proof.arithmetic.assumptions import processor_fault
from ..structures.choice import check_solver
from ..structures.form import Form, mapped
from .solutions import Solutions

_SMALL_FOR_GPU = 500  # states


class Source(NamedTuple):
    """The file that a system was read from, and how."""

    path: str
    names: dict[str, str | None]
    dt: float | None
    variables: dict[str, str]  # by role
    notices: list[str]
    states: str  # the variable with an initial state, if there is one


class LTISystem:
    """E ẋ = A x + B u, y = C x + D u; with a sampling time `dt`, E x[k+1] = A x[k] + B u[k].

    A and E may be dense or SciPy sparse; B, D and E may be None, and E singular. The matrices are copied as
    float64 and cannot be changed afterwards, since Gramians and factorisations are computed once.

    `solver` is "dense" (the sign iteration), "sparse" (low-rank ADI) or "auto", which takes the
    sparse solvers for a sparse A above order 600 with at most a tenth of its entries filled.

    >>> LTISystem([[-1, 0], [1, -2]], [1, 0], [0, 1])
    LTISystem(order=2, inputs=1, outputs=1, dense, on numpy)
    """

    _source: Source | None = None

    @on_own_device
    def __init__(
        self, A: Any, B: Any, C: Any, D: Any = None, E: Any = None, *, solver: str = "auto", dt: float | None = None
    ) -> None:
        self._build((A, B, C, D, E), checks.place_of(A, B, C, D, E), check_solver(solver), checks.sampling_time(dt))

    @classmethod
    @on_own_device
    def second_order(
        cls,
        M: Any,
        damping: Any,
        K: Any,
        B: Any,
        Cp: Any = None,
        Cv: Any = None,
        D: Any = None,
        *,
        solver: str = "auto",
    ) -> "LTISystem":
        """M q̈ + damping q̇ + K q = B u, y = Cp q + Cv q̇ + D u, with the states [q; q̇]. A and E are sparse.

        >>> LTISystem.second_order([[2]], [[0.1]], [[8]], [1], [1])
        LTISystem(order=2, inputs=1, outputs=1, sparse, with E, on numpy)
        """
        backend = checks.place_of(M, damping, K, B, Cp, Cv, D)
        M = checks.square("M", M, backend)
        n, xp = M.shape[0], backend.xp
        if damping is None:
            raise InputError("damping is None; pass a matrix, such as a * M + b * K, or zeros")
        G, K = (as_sparse(checks.square(*given, backend, n, like="M")) for given in (("damping", damping), ("K", K)))
        B = _input_matrix(B, backend, n)
        Cp, Cv = (C if C is None else _output_matrix(C, backend, n, name) for name, C in (("Cp", Cp), ("Cv", Cv)))
        shapes = {tuple(C.shape) for C in (Cp, Cv) if C is not None}
        if len(shapes) != 1:
            raise InputError(
                f"Cp and Cv have shapes {sorted(shapes)}" if shapes else "there is no output; pass Cp or Cv"
            )
        C = xp.concat([backend.zeros(*min(shapes)) if C is None else C for C in (Cp, Cv)], axis=1)
        B, identity = None if B is None else xp.concat([xp.zeros_like(B), B]), sp.eye_array(n)
        A, E = sp.block_array([[None, identity], [-K, -G]]), sp.block_diag([identity, as_sparse(M)])
        return cls(A, B, C, D, E, solver=solver)

    def _build(self, matrices: tuple[Any, ...], backend: Backend, solver: str, dt: float | None = None) -> None:
        A, B, C, D, E = matrices
        self._backend, self._solver, self._dt = backend, solver, dt
        self._A = checks.square("A", A, backend, copy=True)
        self._E = None if E is None else checks.square("E", E, backend, self.order, copy=True)
        self._B = _input_matrix(B, backend, self.order)
        self._C = _output_matrix(C, backend, self.order)
        self._D = _feedthrough(D, backend, (self.outputs, self.inputs))
        self._A, self._B, self._C, self._D, self._E = map(frozen, (self._A, self._B, self._C, self._D, self._E))
        self._solutions = Solutions(given_form(self), dt, backend, solver)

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
    def dt(self) -> float | None:
        """The sampling time, or None in continuous time."""
        return self._dt

    @property
    def order(self) -> int:
        return int(self._A.shape[0])

    @property
    def inputs(self) -> int:
        return 0 if self._B is None else int(self._B.shape[1])

    @property
    def outputs(self) -> int:
        return int(self._C.shape[0])

    @on_own_device
    def consistent(self, X: Any) -> Array:
        """The states that the free response starts from: X itself for a regular E, else X after its jump at time 0.

        >>> LTISystem([[-1, 0], [1, -1]], None, [0, 1], E=[[1, 0], [0, 0]]).consistent([2, 7])
        array([2., 2.])
        """
        X, form = checks.real_array("states", X), self._solutions.dynamics.form
        states = checks.columns("states", X, backend_of(X), self.order, copy=True)
        states = mapped(form.exit, mapped(form.entry, states))
        return states[:, 0] if X.ndim == 1 else states

    @property
    def __backend__(self) -> Backend | None:
        return vars(self).get("_backend")

    def to(self, backend: str | Backend) -> "LTISystem":
        """This system on "numpy", "cupy", "torch" or "auto". Sparse matrices stay SciPy matrices."""
        target = select(backend, pays=self.order >= (PAYS_SPARSE if sp.issparse(self._A) else PAYS_DENSE))
        return self if target == self._backend else self._on_host if target.is_numpy else self._moved(target)

    @cached
    def _on_host(self) -> "LTISystem":
        return self._moved(HOST)

    def _moved(self, target: Backend) -> "LTISystem":
        given = (self._A, self._B, self._C, self._D, self._E)
        moved, matrices = (
            object.__new__(LTISystem),
            tuple(M if M is None or sp.issparse(M) else to_host(M) for M in given),
        )
        with target.current():
            moved._build(matrices, target, self._solver, self._dt)
        moved._source = self._source
        if self._backend.is_numpy:
            moved._on_host = self
        return moved

    @cached
    def _fingerprint(self) -> np.ndarray:
        """The norm and a random projection of each matrix: enough to tell this system from another."""
        marks = []
        for M in (self._A, self._B, self._C, self._D, self._E):
            place = HOST if M is None or sp.issparse(M) else self._backend
            y = np.zeros(1) if M is None else to_host(M @ place.random(M.shape[1]))
            marks.append([norm(y), float(y @ HOST.random(y.shape[0], seed=1))])
        return np.array(marks)

    def __getstate__(self) -> tuple[Any, ...]:
        return (self.A, self.B, self.C, self.D, self.E), self._backend, self._solver, self._dt

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self._build(*state)

    def __repr__(self) -> str:
        storage = ("sparse" if sp.issparse(self.A) else "dense") + ("" if self.E is None else ", with E")
        storage += "" if self.dt is None else f", dt={self.dt:g}"
        sizes = f"order={self.order}, inputs={self.inputs}, outputs={self.outputs}"
        return f"LTISystem({sizes}, {storage}, on {self._backend.name})"


def home(system: LTISystem) -> Backend:
    """Where the system's dense matrices live."""
    return system._backend


def with_source(system: LTISystem, source: Source) -> LTISystem:
    """`system`, which must be new, with its file noted on it."""
    system._source = source
    return system


def source_of(system: LTISystem) -> Source | None:
    return system._source


def given_form(system: LTISystem) -> Form:
    return Form.of(system._A, system._B, system._C, system._D, system._E)


def require_same_time(first: LTISystem, second: LTISystem, names: tuple[str, str]) -> None:
    if not math.isclose(first.dt or 0.0, second.dt or 0.0, rel_tol=1e-12):
        times = [
            "is in continuous time" if s.dt is None else f"has the sampling time {s.dt:g}" for s in (first, second)
        ]
        raise InputError(f"{names[0]} {times[0]}, but {names[1]} {times[1]}; give both the same dt")


def for_solving(system: LTISystem) -> LTISystem:
    """The system where its Gramians are computed fastest: a GPU would spend its time on launches for a small one."""
    return system.to(HOST) if system._backend.is_gpu and system.order < _SMALL_FOR_GPU else system


def fingerprint(system: LTISystem) -> np.ndarray:
    return system._fingerprint


def solutions(system: LTISystem) -> Solutions:
    """What the system computes once. Every use comes through here, so a wrong mode of the processor is noted."""
    if fault := processor_fault():
        system._solutions.spoiled = fault
    return system._solutions


def require_system(name: str, value: Any) -> LTISystem:
    if not isinstance(value, LTISystem):
        raise InputError(
            f"{name} must be an LTISystem, not {type(value).__name__}; "
            "use LTISystem(A, B, C), load_system or morgpu.interop.from_model"
        )
    return value


def _input_matrix(B: Any, backend: Backend, order: int) -> Array | None:
    if B is None or tuple((B := checks.real_array("B", B)).shape) in ((0,), (0, 0), (order, 0)):
        return None
    return checks.columns("B", B, backend, order, copy=True)


def _output_matrix(C: Any, backend: Backend, order: int, name: str = "C") -> Array:
    if C is None:
        raise InputError("C is None, but the error is measured in the output y = C x; pass C")
    C = checks.dense(name, C, backend, copy=True)
    shape = tuple(C.shape)
    if len(shape) not in (1, 2) or shape[-1] != order or 0 in shape:
        hint = f"; pass {name}.T" if len(shape) == 2 and shape[0] == order else ""
        raise InputError(f"{name} has shape {shape}, but the model has {order} states and expects (p, {order}){hint}")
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


def with_output_units(system: LTISystem, units: np.ndarray) -> LTISystem:
    """With each output times its unit. Powers of two make that exact."""
    backend, scaled = system._backend, object.__new__(LTISystem)
    C, D = (None if M is None else M * backend.asarray(units[:, None]) for M in (system._C, system._D))
    scaled._build((system._A, system._B, C, D, system._E), backend, system._solver, system._dt)
    return scaled
