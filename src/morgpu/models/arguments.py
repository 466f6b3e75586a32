"""The matrices B, C and D of a system, checked and copied from what a user may pass for them."""

import math
from typing import Any

from .. import checks
from ..backend import Array, Backend
from ..errors import InputError


def input_matrix(B: Any, backend: Backend, order: int) -> Array | None:
    """B with a column for each input, or None if there is no input."""
    if B is None:
        return None
    B = checks.real_array("B", B)
    if tuple(B.shape) in ((0,), (0, 0), (order, 0)):
        return None
    return checks.columns("B", B, backend, order, copy=True)


def output_matrix(C: Any, backend: Backend, order: int, name: str = "C") -> Array:
    """C with a row for each output."""
    if C is None:
        raise InputError("C is None, but the error is measured in the output y = C x; pass C")
    C = checks.dense(name, C, backend, copy=True)
    shape = tuple(C.shape)
    if len(shape) not in (1, 2) or shape[-1] != order or 0 in shape:
        hint = f"; pass {name}.T" if len(shape) == 2 and shape[0] == order else ""
        raise InputError(f"{name} has shape {shape}, but the model has {order} states and expects (p, {order}){hint}")
    return C[None, :] if C.ndim == 1 else C


def second_order_output_matrix(Cp: Any, Cv: Any, backend: Backend, order: int) -> Array:
    """[Cp Cv], with zeros for the one that is None. `order` is the number of positions."""
    if Cp is None and Cv is None:
        raise InputError("there is no output; pass Cp or Cv")
    if Cp is not None:
        Cp = output_matrix(Cp, backend, order, "Cp")
    if Cv is not None:
        Cv = output_matrix(Cv, backend, order, "Cv")
    if Cp is None:
        Cp = backend.zeros(*Cv.shape)
    if Cv is None:
        Cv = backend.zeros(*Cp.shape)
    if Cp.shape != Cv.shape:
        shapes = sorted([tuple(Cp.shape), tuple(Cv.shape)])
        raise InputError(f"Cp and Cv have shapes {shapes}")
    return backend.xp.concat([Cp, Cv], axis=1)


def feedthrough(D: Any, backend: Backend, outputs: int, inputs: int) -> Array | None:
    """D of shape (outputs, inputs), or None if there is none."""
    if D is None:
        return None
    xp = backend.xp
    D = checks.dense("D", D, backend, copy=True)
    found = tuple(D.shape)
    expected = (outputs, inputs)
    is_fitting_vector = D.ndim < 2 and 1 in expected and math.prod(found) == outputs * inputs
    if found == expected or is_fitting_vector:
        return xp.reshape(D, expected) if inputs else None
    may_be_placeholder = found in ((), (1, 1)) or 0 in found or inputs == 0  # MATLAB's D = 0 or D = []
    if may_be_placeholder and not bool(xp.any(D != 0)):
        return None
    raise InputError(f"D has shape {found}, but {outputs} outputs and {inputs} inputs make it {expected}")
