"""The output of a model as a function of time: which integrator runs on what."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..backend import Array, Backend, backend_of, checks, is_array
from ..backend.linalg import largest
from ..equations.matrices import as_sparse
from ..errors import InputError
from ..models import LTISystem, ReducedModel
from ..models.dynamics import Dynamics
from ..structures.dense import DenseStructure
from ..structures.sparse import SparseStructure
from .dense import ForcedResponse, FreeResponse
from .inputs import Signal, as_signal
from .krylov import KrylovResponse

Model = LTISystem | ReducedModel
Output = Callable[[np.ndarray], Array]  # ascending times → (times, outputs, samples)
_KRYLOV_COLUMNS = 4  # the projected model's cost is cubic in the width of its block


@dataclass(frozen=True)
class Scenario:
    """Checked arguments. Work is done on `backend`, and results go `home`."""

    t: np.ndarray
    x0: Array | None
    signal: Signal | None
    backend: Backend
    home: Backend

    @property
    def samples(self) -> int:
        return 1 if self.x0 is None else int(self.x0.shape[1])

    @property
    def typical_step(self) -> float:
        return float(np.median(np.diff(self.t))) if len(self.t) > 1 else float(self.t[0])


def parts(model: Model) -> tuple[LTISystem, LTISystem | None, int]:
    """The free system, the forced one, and the length of an initial state."""
    if isinstance(model, ReducedModel):
        return model.free, model.forced, model.state_map.shape[1]
    if not isinstance(model, LTISystem):
        raise InputError(f"the model must be an LTISystem or a ReducedModel, not {type(model).__name__}")
    return model, model if model.inputs else None, model.order


def scenario(model: Model, t: np.ndarray, x0: Any, u: Any) -> Scenario:
    free, forced, order = parts(model)
    home = backend_of(x0) if is_array(x0) else free._backend
    backend = free._backend if home.is_numpy else home
    if u is not None and forced is None:
        raise InputError("u is given, but the model has no input")
    states = None if x0 is None else checks.columns("x0", x0, backend, order)
    return Scenario(t, states, None if u is None or forced is None else as_signal(u, t, forced.inputs), backend, home)


def outputs(model: Model, case: Scenario) -> tuple[Output, Output]:
    """The free and the forced output. The forced one has a single sample, which all share."""
    model = model.to(case.backend)
    free, forced, _ = parts(model)

    def silence(samples: int) -> Output:
        return lambda times: case.backend.zeros(len(times), free.outputs, samples)

    from_state, from_input = silence(case.samples), silence(1)
    if case.x0 is not None and case.samples:
        X = model.state_map @ case.x0 if isinstance(model, ReducedModel) else case.x0
        dynamics = _dynamics(free, case)
        from_state = _free_output(dynamics, dynamics.scaled(X), case)
    if (signal := case.signal) is not None and forced is not None:
        from_input = _forced_output(_dynamics(forced, case), forced.D, signal, case)
    return from_state, from_input


def _dynamics(system: LTISystem, case: Scenario) -> Dynamics:
    """The system's own, unless a sparse one is scaled for times far beyond the grid: Krylov errors are normwise."""
    shared = system._with_dynamics(lambda dynamics: dynamics)
    weights = shared.structure.weights
    if (
        not isinstance(shared.structure, SparseStructure)
        or weights is None
        or largest(weights) * largest(1 / weights) < 1e3
    ):
        return shared
    E = None if system.E is None else as_sparse(system.E)
    pencil = SparseStructure(
        as_sparse(system.A), E, shared.structure.name, shared.backend, 1 / (float(case.t[-1]) or 1.0)
    )
    return Dynamics(pencil, system.B, system.C)


def _free_output(dynamics: Dynamics, X: Array, case: Scenario) -> Output:
    """With more samples than outputs, the outputs' adjoint is propagated and the samples only multiply."""
    pencil, xp, longest = dynamics.structure, dynamics.backend.xp, float(case.t[-1])
    adjoint = X.shape[1] > dynamics.C.shape[0]
    start, observer = (dynamics.C.T, X.T) if adjoint else (X, dynamics.C)
    blocks: list[Output]
    if isinstance(pencil, DenseStructure):
        response = FreeResponse(pencil.A.T if adjoint else pencil.A, start, case.typical_step, longest)
        blocks = [partial(response.at, observer=observer)]
    else:
        assert isinstance(pencil, SparseStructure)
        if adjoint:
            start, observer = pencil.solve_mass(start, transposed=True), pencil.mass(X).T
        groups = np.array_split(np.arange(start.shape[1]), -(-start.shape[1] // _KRYLOV_COLUMNS))
        columns = (start[:, int(group[0]) : int(group[-1]) + 1] for group in groups)
        blocks = [KrylovResponse(pencil, observer, block, longest, transposed=adjoint).at for block in columns]

    def output(times: np.ndarray) -> Array:
        y = blocks[0](times) if len(blocks) == 1 else xp.concat([block(times) for block in blocks], axis=2)
        return xp.matrix_transpose(y) if adjoint else y

    return output


def _forced_output(dynamics: Dynamics, D: Array | None, signal: Signal, case: Scenario) -> Output:
    pencil, backend, longest = dynamics.structure, dynamics.backend, float(case.t[-1])
    rest = backend.zeros(pencil.order, 1)
    states: Output
    if isinstance(pencil, DenseStructure):
        response = ForcedResponse(pencil.A, dynamics.B, rest, signal, case.typical_step, longest)
        states = partial(response.at, observer=dynamics.C)
    else:
        assert isinstance(pencil, SparseStructure)
        states = KrylovResponse(pencil, dynamics.C, rest, longest, forcing=(dynamics.B, signal)).at
    if D is None:
        return states
    return lambda times: states(times) + (backend.asarray(signal.at(times)) @ D.T)[:, :, None]


def require_finite(y: Array) -> Array:
    xp = backend_of(y).xp
    if not bool(xp.all(xp.isfinite(y))):
        raise InputError(
            "the output overflows: the model is unstable, or its states are too large; shorten the time grid"
        )
    return y
