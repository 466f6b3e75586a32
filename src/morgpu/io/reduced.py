"""Reduced models that were made elsewhere: their matrices, or their projection bases."""

from pathlib import Path
from typing import Any

import scipy.linalg
import scipy.sparse as sp

from .. import checks
from ..backend import HOST
from ..backend.linalg import solve
from ..certification import load_certifier
from ..certification.offline.storage import is_certifier
from ..errors import InputError
from ..models import LTISystem, ReducedModel
from .conventions import sampling_time
from .entry import listing
from .systems import naming
from .variables import Names, Variables

_ENDINGS = ("R", "_R", "HAT", "_HAT", "RED", "_RED", "")
_ROLES = ("A", "B", "C", "D", "E", "V", "W", "state_map", "dt")
_ANCHORS = ("V", *(f"A{ending}" for ending in _ENDINGS))


def load_reduced(path: Path, fom: LTISystem, names: Names | None = None) -> ReducedModel:
    """A model of `fom`. Matrices in the file are taken as they stand; bases alone are projected on."""
    if is_certifier(path):
        return load_certifier(path).rom
    found, fom = Variables(path, names, _ROLES, _ANCHORS), fom.to(HOST)
    with naming(path):
        V, W = (_basis(role, found.take(role, role, f"{role}R"), fom) for role in "VW")
        system, state_map = _matrices(found, fom), found.take("state_map", "STATE_MAP")
        if system is None and V is not None:
            rom = ReducedModel.from_projection(fom, V, W)
        elif system is None or all(M is None for M in (state_map, V, W)):
            raise InputError(
                "a reduced model is a basis V (and W), or matrices A, B, C (or Ar, Br, Cr) with what gives their "
                f"initial state: state_map, or the bases. The file holds {listing(found.found)}; "
                "--rom-name V=NAME picks a variable"
            )
        else:
            state_map = _state_map(fom, system, V, W) if state_map is None else state_map
            rom = ReducedModel(system, system if system.inputs else None, state_map)
        if W is None and "state_map" not in found.used:
            found.notice("has no W, so W = V is used")
    found.announce()
    return rom


def _basis(name: str, V: Any, fom: LTISystem) -> Any:
    """One vector a column. A basis for the positions of a model of second order serves its velocities too."""
    if V is None:
        return None
    V = checks.dense(name, V, HOST)
    V = V[:, None] if V.ndim == 1 else V.T if V.ndim == 2 and V.shape[0] < V.shape[1] else V
    return checks.columns(name, scipy.linalg.block_diag(V, V) if 2 * len(V) == fom.order else V, HOST, fom.order)


def _matrices(found: Variables, fom: LTISystem) -> LTISystem | None:
    """A workspace may hold the full model too, which its order gives away."""
    shapes = {ending: found.shape(f"A{ending}") for ending in _ENDINGS}
    endings = [
        ending
        for ending, shape in shapes.items()
        if shape and (ending or shape[0] != fom.order or found.has("STATE_MAP"))
    ]
    if len(endings) > 1 and not found.is_settled("A"):
        raise InputError(
            f"it holds several reduced models ({listing(found.found)}); pick with --rom-name A=NAME, B and C alike"
        )
    ending = endings[0] if len(endings) == 1 else ""
    if (A := found.take("A", *(f"A{ending}" for ending in endings))) is None:
        return None
    B, C, D, E = (found.take(role, role + ending) for role in "BCDE")
    B = B.T if B is not None and B.shape == (1, A.shape[0]) else B
    if D is None and ending and B is not None and fom.D is not None:
        found.notice(f"has no D{ending.lower()}, so the full model's D is used")
        D = fom.D
    dt = sampling_time(found, None)
    return LTISystem(A, B, C, D, E, dt=dt if "dt" in found.used else fom.dt)


def _state_map(fom: LTISystem, system: LTISystem, V: Any, W: Any) -> Any:
    if V is not None:
        return ReducedModel.from_projection(fom, V, W).state_map
    rows = W.T if fom.E is None else (fom.E.T @ W).T
    if system.E is None or len(rows) != system.order:
        return rows
    return solve(system.E.toarray() if sp.issparse(system.E) else system.E, rows, "the reduced E")
