"""What computed poles say of stability, and the wording of its absence. No bound rests on this."""

import numpy as np
import scipy.linalg

from ..backend import EPS, Array, to_host
from ..errors import StabilityError, UndecidedError

_ROUNDING = 4 * EPS  # an estimate for one product or well-conditioned pole
_SAFETY = 4  # the estimate of a pole's error holds only to first order
_TINY = 1e-300  # keeps the error of a defective pole from dividing by zero
_REGULAR = 1e-10  # a ratio of extreme singular values that rounding cannot bring to zero
_LOCATED = 1e-8  # a pole with so small an error is known well enough to be named


def require_stable(A: Array, name: str) -> np.ndarray:
    """The poles of a dense matrix, computed on the host; an error unless all look stable."""
    A = to_host(A)
    plain_poles = np.linalg.eigvals(A)
    if plain_poles.real.max() < -_ROUNDING * np.abs(plain_poles).max():
        return plain_poles
    poles, errors = poles_with_errors(A)
    size = float(np.abs(poles).max())
    for i in np.argsort(errors - poles.real):  # the surest culprit first
        if poles[i].real >= -min(errors[i], _ROUNDING * size):
            require_damped(name, complex(poles[i]), errors[i], looks_discrete=0 < size < 1)
    return poles


def poles_with_errors(A: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The poles and estimates of their errors, from the residuals of their eigenvectors entry by entry."""
    poles, left, right = scipy.linalg.eig(A, left=True, check_finite=False)
    residuals = np.abs(A @ right - right * poles) + _ROUNDING * (np.abs(A) @ np.abs(right))
    overlaps = np.abs(np.sum(left.conj() * right, axis=0))
    with np.errstate(over="ignore"):
        errors = _SAFETY * np.sum(np.abs(left) * residuals, axis=0) / np.maximum(overlaps, _TINY)
    # A multiple pole has no useful eigenvectors. It is still unstable if rounding cannot move a pole to the axis there.
    worst = np.argmax(poles.real)
    if 0 < poles[worst].real <= errors[worst]:
        singular = scipy.linalg.svdvals(A - 1j * poles[worst].imag * np.eye(len(A)))
        if singular[-1] > _REGULAR * singular[0]:
            errors[worst] = poles[worst].real / 2
    return poles, errors


def require_damped(name: str, pole: complex, error: float, *, looks_discrete: bool = False) -> None:
    """An error unless the pole lies further than its `error` to the left of the imaginary axis."""
    if pole.real > error:
        advice = _advice(name)
        if looks_discrete and "reduced" not in name:
            advice = (
                "all its poles lie inside the unit circle, so it looks like a discrete-time model: "
                "give its sampling time with dt= (--dt)"
            )
        raise unstable(name, pole, advice)
    if pole.real < -error:
        return
    is_located = error <= _LOCATED * abs(pole)
    is_at_zero = abs(pole) <= error <= _LOCATED
    if is_located or is_at_zero:
        raise undecided(name, complex(0, pole.imag))
    raise undecided(name)


def unstable(name: str, pole: complex, advice: str | None = None) -> StabilityError:
    """The error for a `pole` that is clearly unstable."""
    error = StabilityError(f"{name} is unstable, with a pole at {_place(pole)}; {advice or _advice(name)}")
    error.culprit = name, pole
    return error


def undecided(name: str, pole: complex | None = None) -> UndecidedError:
    """The error for a `pole` that may lie on the edge of stability, or for poles that cannot be placed at all."""
    if pole is None:
        horizon = ", or pass a horizon (--horizon)" if "model" in name else ""
        return UndecidedError(
            f"rounding cannot decide whether {name} is stable: it may be marginally stable, or its poles are too "
            "sensitive, or too slow beside its fastest ones, for double precision; choose better conditioned states"
            + horizon
        )
    error = UndecidedError(
        f"{name} is marginally stable, with a pole at {_place(pole)}, or so near to that that rounding cannot "
        f"decide; {_advice(name)}"
    )
    error.culprit = name, pole
    return error


def _place(pole: complex) -> str:
    if pole.imag == 0:
        return f"{pole.real:.6g}"
    return f"{pole.real:.6g} ± {abs(pole.imag):.6g}i"


def _advice(name: str) -> str:
    if "reduced" in name:
        return "its error has no L2 norm over all time, so pass a horizon, or try another order or method"
    if "model" in name:
        return "pass horizon=T (--horizon T) to reduce and certify it on [0, T], or check the sign of A"
    return "every pole needs a negative real part: check the sign of A, or split off the unstable part"
