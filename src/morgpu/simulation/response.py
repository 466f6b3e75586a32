"""The output of a model as a function of time: which integrator runs on what."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import checks
from ..backend import Array, Backend, backend_of, is_array
from ..errors import InputError
from ..integration.recurrence import Recurrence
from ..integration.signal import Signal
from ..models import LTISystem, ReducedModel
from ..models.dynamics import Dynamics
from ..models.system import home, solutions
from ..structures.protocol import Output, Times
from .inputs import as_signal, as_steps

Model = LTISystem | ReducedModel


@dataclass(frozen=True)
class Scenario:
    """Checked arguments. Work is done on `backend`, and results go `home`."""

    t: np.ndarray
    x0: Array | None
    signal: Signal | None
    backend: Backend
    home: Backend
    dt: float | None

    @property
    def samples(self) -> int:
        return 1 if self.x0 is None else int(self.x0.shape[1])

    @property
    def times(self) -> Times:
        return Times(float(np.median(np.diff(self.t))) if len(self.t) > 1 else float(self.t[0]), float(self.t[-1]))


def parts(model: Model) -> tuple[LTISystem, LTISystem | None, int]:
    """The free system, the forced one, and the length of an initial state."""
    if isinstance(model, ReducedModel):
        return model.free, model.forced, model.state_map.shape[1]
    if not isinstance(model, LTISystem):
        raise InputError(f"the model must be an LTISystem or a ReducedModel, not {type(model).__name__}")
    return model, model if model.inputs else None, model.order


def scenario(model: Model, t: np.ndarray, x0: Any, u: Any) -> Scenario:
    free, forced, order = parts(model)
    results = backend_of(x0) if is_array(x0) else home(free)
    backend = home(free) if results.is_numpy else results
    if u is not None and forced is None:
        raise InputError("u is given, but the model has no input")
    states = None if x0 is None else checks.columns("x0", x0, backend, order)
    signal = None
    if u is not None and forced is not None:
        if free.dt is None:
            signal = as_signal(u, t, forced.inputs)
        else:
            signal = as_steps(u, t, forced.inputs, free.dt)
    return Scenario(t, states, signal, backend, results, free.dt)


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
        from_state = _free_output(dynamics, dynamics.entered(X), case)
    if (signal := case.signal) is not None and forced is not None:
        from_input = _forced_output(_dynamics(forced, case), signal, case)
    return from_state, from_input


def _dynamics(system: LTISystem, case: Scenario) -> Dynamics:
    shared = solutions(system).dynamics
    structure = shared.structure if case.dt else shared.structure.for_times(case.times)
    return shared if structure is shared.structure else Dynamics(structure, shared.form, shared.base)


def _free_output(dynamics: Dynamics, X: Array, case: Scenario) -> Output:
    """With more samples than outputs, the outputs' adjoint is propagated and the samples only multiply."""
    adjoint = X.shape[1] > dynamics.C.shape[0]
    structure, C = dynamics.structure, dynamics.C
    if case.dt is None:
        output = structure.free_response(C, X, case.times, adjoint=adjoint)
    else:
        steps = Recurrence(structure.times_transposed, X.T, C.T) if adjoint else Recurrence(structure.times, C, X)
        output = _at_times(steps, case.dt)
    return (lambda times: dynamics.backend.xp.matrix_transpose(output(times))) if adjoint else output


def _at_times(recurrence: Recurrence, dt: float) -> Output:
    return lambda times: recurrence.at(np.round(times / dt).astype(np.int64))


def _forced_output(dynamics: Dynamics, signal: Signal, case: Scenario) -> Output:
    structure, backend, D = dynamics.structure, dynamics.backend, dynamics.D
    assert dynamics.B is not None
    if dynamics.form.is_proper is False:
        raise InputError("the model is improper: its output follows derivatives of its input; simulate it without u")
    if case.dt is None:
        states = structure.forced_response(dynamics.C, dynamics.B, signal, case.times)
    else:
        forcing = dynamics.B, backend.asarray(signal.derivatives[:, 0])
        states = _at_times(Recurrence(structure.times, dynamics.C, backend.zeros(structure.order, 1), forcing), case.dt)
        signal = Signal(signal.starts - case.dt / 2, signal.derivatives)  # so that rounding never picks another step
    if D is None:
        return states
    return lambda times: states(times) + (dynamics.backend.asarray(signal.at(times)) @ D.T)[:, :, None]


def require_finite(y: Array) -> Array:
    xp = backend_of(y).xp
    if not bool(xp.all(xp.isfinite(y))):
        raise InputError(
            "the output overflows: the model is unstable, or its states are too large; shorten the time grid"
        )
    return y
