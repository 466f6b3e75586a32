"""Systems from files, and reduced models to MATLAB."""

import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from .. import checks
from .._files import PathLike, atomic_write
from ..backend import HOST, to_host
from ..certification.offline.storage import is_certifier
from ..errors import InputError
from ..models import LTISystem, ReducedModel
from ..models.reduced import as_one_system
from .containers import Entry, entries, fetch, kind_of
from .market import market_entries

log = logging.getLogger("morgpu")
Getter = Callable[..., Any]


def load_system(path: PathLike, *, solver: str = "auto", dt: float | None = None) -> LTISystem:
    """Read a system from a .mat file (v5 or v7.3), a .npz or HDF5 file, or a Matrix Market set.

    The matrices are A, B, C, D and E, in either case, at the top level or in one struct. A missing
    C means Bᵀ. A file with M and K is second order, and its states are [q; q̇].
    """
    path = Path(path)
    if is_certifier(path):
        raise InputError(f"{path} is a saved certifier, not a full model; open it with load_certifier")
    kind = kind_of(path) if path.exists() else None
    found = _model_entries(path, market_entries(path) if kind is None else entries(path, kind))

    def get(*names: str) -> Any:
        """The first of `names` that is there and not empty."""
        present = (name for name in names if name in found and 0 not in found[name].shape)
        return next((fetch(path, name, found[name]) for name in present), None)

    if dt is None and (step := get("TS", "DT")) is not None and np.size(step) == 1:
        dt = abs(float(np.ravel(step)[0]))
    try:
        if "A" in found:
            return LTISystem(*_first_order(get, path), solver=solver, dt=dt)
        return LTISystem.second_order(*_second_order(get, path), solver=solver)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _model_entries(path: Path, found: dict[str, Entry]) -> dict[str, Entry]:
    """The entries beside A (or M and K), by upper-case name; a name in upper case wins over its twin."""
    groups: dict[str, dict[str, Entry]] = {}
    for key in sorted(found):
        group, _, name = key.rpartition("/")
        groups.setdefault(group, {}).setdefault(name.upper(), found[key])
    models = [group for group, members in groups.items() if "A" in members or {"M", "K"} <= set(members)]
    if "" in models or len(models) == 1:
        return groups[min(models)]
    if models:
        raise InputError(f"{path} holds several models ({', '.join(models)}); save the one you want on its own")
    names = ", ".join(filter(None, sorted(found)[:12])) or "no named arrays"
    raise InputError(
        f"{path} has no matrix A, nor M and K (it holds {names}); for a MATLAB ss object, save the results of dssdata"
    )


def _transposed_input(B: Any, path: Path) -> Any:
    if B is None:
        raise InputError("there is neither C nor B, so the model has no output")
    log.warning("%s has no C, so C = Bᵀ is used", path)
    return B.T


def _first_order(get: Getter, path: Path) -> tuple[Any, ...]:
    A, B, C, E = checks.square("A", get("A"), HOST), get("B"), get("C"), get("E")
    if E is None and (M := get("M")) is not None and M.shape == A.shape and A.shape[0] > 1:
        log.warning("%s has no E, so its M is used as the mass matrix", path)
        E = M
    B = _column(B, A.shape[0])
    return A, B, _transposed_input(B, path) if C is None else C, get("D"), E


def _column(B: Any, order: int) -> Any:
    """savemat writes a vector as a row."""
    return B.T if B is not None and B.shape == (1, order) else B


def _second_order(get: Getter, path: Path) -> tuple[Any, ...]:
    """M q̈ + G q̇ + K q = B u, y = Cp q + Cv q̇ + D u, where the damping G is called E, D or Damp."""
    M = checks.square("M", get("M"), HOST)
    n, D, damping = M.shape[0], get("D"), get("DAMP", "DAMPING", "E")
    if damping is None and D is not None and D.shape == M.shape:
        damping, D = D, None
    if damping is None:
        raise InputError(
            "there are M and K but no damping matrix (E, D or Damp; C is the output), "
            "and an undamped model is only marginally stable"
        )
    K, damping = checks.square("K", get("K"), HOST, n), checks.square("the damping matrix", damping, HOST, n)
    B = None if (B := get("B")) is None else checks.columns("B", _column(B, n), HOST, n)
    positions, velocities = get("CP", "C"), get("CV")
    if positions is None and velocities is None:
        positions = _transposed_input(B, path)
    Cp, Cv = (None if C is None else np.atleast_2d(checks.dense("C", C, HOST)) for C in (positions, velocities))
    if Cp is not None and Cv is None and Cp.shape[1] == 2 * n:
        Cp, Cv = Cp[:, :n], Cp[:, n:]
    shapes = {C.shape for C in (Cp, Cv) if C is not None}
    if len(shapes) > 1 or min(shapes)[1] != n:
        raise InputError(f"the output matrices have shapes {sorted(shapes)}, but M makes them (p, {n})")
    log.info("%s is second order: its states are the %d positions, then the velocities", path, n)
    return M, damping, K, B, Cp, Cv, D


def save_mat(path: PathLike, model: LTISystem | ReducedModel) -> None:
    """Write A, B, C, D (and E) for MATLAB; for a reduced model also `state_map`, `free_order` and `alpha`.

    A split model is written as one system with the free states first, so in every case
    `lsim(ss(A, B, C, D), u, t, state_map * x0)` simulates it.
    """
    system, state_map = as_one_system(model)
    system = system.to(HOST)
    variables = {
        "A": system.A,
        "B": np.zeros((system.order, 0)) if system.B is None else system.B,
        "C": system.C,
        "D": np.zeros((system.outputs, system.inputs)) if system.D is None else system.D,
        "E": system.E,
        "Ts": system.dt,
    }
    if isinstance(model, ReducedModel):
        variables |= {"state_map": to_host(state_map), "free_order": float(model.free.order), "alpha": model.alpha}
    with atomic_write(path) as stream:
        scipy.io.savemat(stream, {name: value for name, value in variables.items() if value is not None})
