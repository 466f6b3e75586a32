"""The variables of a model of second order: M q̈ + damping q̇ + K q = B u, y = Cp q + Cv q̇ + D u."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from .. import checks
from ..backend import HOST
from ..errors import InputError
from ..models import LTISystem
from .entry import listing
from .matrices import as_columns, default_output, input_count, take_square
from .variables import Variables, option

_DAMPING_NAMES = ("DAMP", "DAMPING", "E")  # unlike C and D, these can mean nothing else here


def read_second_order(found: Variables, solver: str, repair: bool) -> LTISystem:
    M = take_square(found, "M", "M")
    K = take_square(found, "K", "K")
    if M is None or K is None:
        raise InputError(f"a model of second order needs M and K; it holds {listing(found.found)}")
    n = M.shape[0]
    B = as_columns(found.take("B", "B"), n)

    if _is_mechss(found, n):
        found.notice(
            f"has F, so it is read like MATLAB's mechss: C is the damping, and y = F q + G q̇ + D u; "
            f"else pass {option(F=None)}"
        )
        damping = take_square(found, "damping", "C")
        Cp = found.take("Cp", "F")
        Cv = found.take("Cv", "G")
    else:
        damping = _damping(found, n, input_count(B))
        Cp = found.take("C") if found.is_named("C") else found.take("Cp", "CP", "C")
        Cv = found.take("Cv", "CV")
    if damping is None:
        damping = sp.csr_array(M.shape)
    if Cp is None and Cv is None:
        Cp = default_output(found, B, n)
    Cp, Cv = _checked_outputs(Cp, Cv, n)
    D = found.take("D", "D")
    return LTISystem.second_order(M, damping, K, B, Cp, Cv, D, solver=solver, repair=repair)


def _has_clear_damping(found: Variables) -> bool:
    return found.is_settled("damping") or found.has_filled(*_DAMPING_NAMES)


def _is_mechss(found: Variables, n: int) -> bool:
    """Whether F fits as an output and C as the damping. Either may be empty."""
    if _has_clear_damping(found):
        return False
    if not found.has("F") or not found.has("C"):
        return False
    shape_of_f = found.shape("F")
    f_fits = shape_of_f is None or shape_of_f[1] == n
    c_fits = found.shape("C") in (None, (n, n))
    return f_fits and c_fits


def _damping(found: Variables, n: int, inputs: int) -> Any:
    """Without a clear name it is D, as long as C cannot be meant. None for an undamped model."""
    if _has_clear_damping(found):
        return take_square(found, "damping", *_DAMPING_NAMES)
    has_square_c = found.shape("C") == (n, n)
    if found.shape("D") != (n, n):
        message = "there are M and K but no damping matrix (D, E or Damp; C is the output). "
        if has_square_c:
            message += f"If C is the damping, pass {option(damping='C')}. "
        message += f"For a heat model M ẋ = −K x, pass {option(E='M', A='-K')}. "
        message += f"For an undamped structure, which needs a horizon, pass {option(damping=None)}"
        raise InputError(message)
    if has_square_c and inputs == n:  # D fits as a feedthrough too
        either = f"pass {option(damping='D')} or {option(damping='C')}"
        if abs(found.peek("D")).sum() == 0:
            raise InputError(f"D is zero, so either the model is undamped or C is its damping; {either}")
        found.notice(
            f"D is read as the damping and C as the output, but C could be the damping; to settle it, {either}"
        )
    return take_square(found, "damping", "D")


def _checked_outputs(Cp: Any, Cv: Any, n: int) -> tuple[Any, Any]:
    """Dense matrices of one shape (p, n), of which one may be None. A lone matrix of 2n columns is [Cp, Cv]."""
    Cp = _dense_rows(Cp)
    Cv = _dense_rows(Cv)
    if Cv is None and Cp.shape[1] == 2 * n:
        Cv = Cp[:, n:]
        Cp = Cp[:, :n]
    if Cp is not None and _is_scalar_zero(Cv):  # MATLAB's G = 0
        Cv = None
    shapes = sorted({C.shape for C in (Cp, Cv) if C is not None})
    if len(shapes) > 1 or shapes[0][1] != n:
        raise InputError(f"the output matrices have shapes {shapes}, but M makes them (p, {n})")
    return Cp, Cv


def _dense_rows(C: Any) -> Any:
    if C is None:
        return None
    return np.atleast_2d(checks.dense("C", C, HOST))


def _is_scalar_zero(C: Any) -> bool:
    return C is not None and C.shape == (1, 1) and not C.any()
