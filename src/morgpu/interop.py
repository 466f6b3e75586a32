"""Conversion from and to python-control, scipy.signal and pyMOR."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ._extras import require
from .backend import HOST
from .backend.memory import require_memory
from .errors import InputError
from .models import LTISystem, ReducedModel
from .models.reduced import as_one_system, standard_form
from .models.system import solutions

__all__ = ["from_model", "to_control", "to_pymor", "to_scipy"]


def from_model(model: Any, *, solver: str = "auto") -> LTISystem:
    """The system of a python-control, scipy.signal or pyMOR model."""
    packages = {kind.__module__.partition(".")[0] for kind in type(model).__mro__}
    if not packages & {"control", "scipy", "pymor"} or sp.issparse(model):
        raise InputError(f"{type(model).__name__} is not a model of python-control, scipy.signal or pyMOR")
    dt = getattr(model, "sampling_time" if "pymor" in packages else "dt", None)
    if dt is True:  # discrete, with a time that is not stated
        dt = 1.0
    try:
        A, B, C, D, E = _matrices_of(model, packages)
    except Exception as error:
        raise InputError(f"this {type(model).__name__} has no fixed state-space matrices ({error})") from error
    return LTISystem(A, B, C, D, E, solver=solver, dt=dt)


def _matrices_of(model: Any, packages: set[str]) -> tuple[Any, ...]:
    """A, B, C, D and E of a model whose classes come from `packages`."""
    if "pymor" in packages:
        first_order = model if hasattr(model, "to_abcde_matrices") else model.to_lti()
        return tuple(first_order.to_abcde_matrices())
    if "scipy" in packages:
        space = model.to_ss()
    else:
        space = require("control", "bench", "from_model").ss(model)
    return space.A, space.B, space.C, space.D, None


def to_control(model: LTISystem | ReducedModel) -> Any:
    """A dense `control.StateSpace`. A split reduced model becomes one system with the free states first."""
    control = require("control", "bench", "to_control")
    A, B, C, D = _dense_matrices(model)
    return control.StateSpace(A, B, C, D, model.dt or 0)


def to_scipy(model: LTISystem | ReducedModel) -> Any:
    """A dense `scipy.signal.StateSpace`, laid out as by `to_control`."""
    import scipy.signal

    A, B, C, D = _dense_matrices(model)
    if model.dt:
        return scipy.signal.StateSpace(A, B, C, D, dt=model.dt)
    return scipy.signal.StateSpace(A, B, C, D)


def to_pymor(model: LTISystem | ReducedModel) -> Any:
    """A pyMOR `LTIModel`, which keeps sparse matrices and E; laid out as by `to_control`."""
    system = as_one_system(model)[0].to(HOST)
    A, B, C, D, E = map(_pymor_copy, (system.A, _inputs(system), system.C, system.D, system.E))
    iosys = require("pymor.models.iosys", "bench", "to_pymor")
    return iosys.LTIModel.from_matrices(A, B, C, D, E, sampling_time=system.dt or 0)


def _pymor_copy(M: Any) -> Any:
    if M is None:
        return None
    if sp.issparse(M):
        return sp.csc_array(M, copy=True)
    return M.copy()


def _inputs(system: LTISystem) -> np.ndarray:
    """B, or one input without effect: the other packages need at least one."""
    return np.zeros((system.order, 1)) if system.B is None else system.B


def _dense_matrices(model: LTISystem | ReducedModel) -> tuple[np.ndarray, ...]:
    system = as_one_system(model)[0].to(HOST)
    require_memory(24 * system.order**2, f"a dense model of order {system.order:,}", "reduce it first")
    if system.E is not None and solutions(system).dynamics.form.entry is not None:
        raise InputError("python-control and SciPy have no models with a singular E; reduce it first, or use to_pymor")
    system = standard_form(system)
    B = _inputs(system)
    D = np.zeros((system.outputs, B.shape[1])) if system.D is None else system.D
    return tuple(M.copy() for M in (system.A, B, system.C, D))
