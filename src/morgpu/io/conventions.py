"""What the variables of a file mean. A second reading, or a matrix that is left out, is an error or a notice."""

import re
from typing import Any

import numpy as np
import scipy.sparse as sp

from .. import checks
from ..backend import HOST
from ..errors import InputError
from ..models import LTISystem
from .entry import listing
from .variables import Variables, is_one_triangle, option

ROLES = ("A", "B", "C", "D", "E", "M", "K", "damping", "Cp", "Cv", "G", "dt")
ANCHORS = ("A", "K", "MA", "MCA", "ABCD")
# Names under which a matrix of a fitting size would change the model.
_TELLING = re.compile(r"[A-GJKM]|C[PV]|M[ABC]|MC[AB]|DAMP(ING)?|MASS|STIFF(NESS)?|(\w+_)?[EM]_?MAT\w*|\w+\.MTX.*")
_TIMES = ("TS", "DT", "TSAM", "SAMPLING_TIME", "SAMPLE_TIME")


def read_system(found: Variables, solver: str, dt: float | None) -> LTISystem:
    is_second_order = found.is_named("K", "damping", "Cp", "Cv") and not found.is_named("A")
    if not is_second_order and (found.is_named("A") or any(map(found.shape, ("A", "MA", "MCA", "ABCD")))):
        A, B, C, D, E = _first_order(found)
        system = LTISystem(A, B, C, D, E, solver=solver, dt=sampling_time(found, dt))
    elif is_second_order or found.is_named("M") or (found.shape("M") and found.shape("K")):
        if dt or found.is_named("dt"):
            raise InputError("a model of second order is in continuous time, so dt does not apply")
        system = LTISystem.second_order(*_second_order(found), solver=solver)
    else:
        raise InputError(
            f"there is no matrix A, nor M and K; it holds {listing(found.found)}. {_suggestion(found, 'ABC')}"
            "Objects of MATLAB's, such as ss, cannot be read: save the results of dssdata"
        )
    system = _constrained(found, system, solver)
    _report_unused(found, system)
    return system


def _suggestion(found: Variables, roles: str, order: int | None = None) -> str:
    """Names that begin like the roles and have fitting shapes."""
    picks: dict[str, str | None] = {}
    for role in roles:
        for key, entry in found.found.items():
            name, shape = key.rpartition("/")[2], entry.shape
            if name[:1].upper() == role and len(shape) == 2 and role not in picks:
                if role == "A" and shape[0] == shape[1]:
                    picks[role], order = name, shape[0]
                elif role != "A" and shape[role == "C"] == order:
                    picks[role] = name
    return f"Say which is which, as with {option(**(picks or dict.fromkeys(roles, 'NAME')))}. "


def _first_order(found: Variables) -> tuple[Any, ...]:
    """E ẋ = A x + B u, y = C x + D u."""
    if not found.is_named("A") and not found.shape("A") and found.shape("ABCD"):
        return _stacked(found)
    is_comsol = not found.is_named("A") and bool(found.shape("MA") or found.shape("MCA"))
    if is_comsol and (found.shape("MC") or found.shape("M") or found.is_named("E") or not found.shape("A")):
        A, B, E = _with_mass_applied(found)
    else:
        A, B = _square(found, "A", "A"), found.take("B", "B")
        E = _square(found, "E", "E") if found.shape("E") == A.shape or found.is_settled("E") else None
        if (
            E is None
            and not found.is_settled("E")
            and (found.is_named("M") or (found.shape("M") == A.shape and A.shape[0] > 1))
        ):
            if not found.is_named("M"):
                found.notice(f"has no E, so its M is used as the mass matrix; if it is not, pass {option(E=None)}")
            E = _square(found, "M", "M")
    B = _column(B, A.shape[0])
    C = _output(found, found.take("C", "C"), B, A.shape[0])
    is_damping = (
        found.shape("D")
        == found.shape("K")
        != (np.atleast_2d(C).shape[0] if np.ndim(C) == 1 else C.shape[0], _width(B))
    )
    return A, B, C, found.take("D", *([] if is_damping else ["D"])), E


def _width(B: Any) -> int:
    return 0 if B is None else 1 if B.ndim == 1 else int(B.shape[1])


def _stacked(found: Variables) -> tuple[Any, ...]:
    """Dymola's [[A, B], [C, D]], with the number of states in nx."""
    M, count = checks.dense("ABCD", found.take("A, B, C, D", "ABCD"), HOST), found.take("the order", "NX")
    if count is None or np.size(count) != 1 or M.ndim != 2 or count.item() not in range(1, min(M.shape) + 1):
        raise InputError(f"ABCD has shape {M.shape}, and needs beside it nx, the number of its states")
    n = int(count.item())
    if len(M) == n:
        raise InputError(
            "ABCD has no rows after its nx states, so the model has no output; declare one and linearise again"
        )
    return M[:n, :n], M[:n, n:], M[n:, :n], M[n:, n:], None


def _with_mass_applied(found: Variables) -> tuple[Any, ...]:
    """COMSOL's Mc ẋ = MA x + MB u. Any A and B beside them must be Mc⁻¹MA and Mc⁻¹MB."""
    A, B, E = _square(found, "A", "MA", "MCA"), found.take("B", "MB", "MCB"), _square(found, "E", "MC", "M")
    if E is None and not found.is_settled("E"):
        raise InputError(f"there is MA but no mass matrix Mc or M; export that too, or pass {option(E=None)}")
    if B is None and not found.is_settled("B") and found.shape("B") and E is not None:
        B = E @ _column(found.take("B", "B"), A.shape[0])
    for name, product in (("A", A), ("B", _column(B, A.shape[0]))):
        if E is not None and product is not None and found.shape(name) == product.shape:
            other, v = found.peek(name), HOST.random(product.shape[1])
            if not np.all(np.abs(E @ (other @ v) - product @ v) <= 1e-5 * (abs(E) @ (abs(other) @ np.abs(v)))):
                raise InputError(
                    f"it holds two models, since the mass matrix times {name} is not M{name}; "
                    f"pass {option(A='MA', B='MB', E=found.used['E'])}, or {option(A='A', B='B', E=None)}"
                )
            found.dismiss(name)
    return A, B, E


def _second_order(found: Variables) -> tuple[Any, ...]:
    """M q̈ + damping q̇ + K q = B u, y = Cp q + Cv q̇ + D u."""
    M, K = _square(found, "M", "M"), _square(found, "K", "K")
    if M is None or K is None:
        raise InputError(f"a model of second order needs M and K; it holds {listing(found.found)}")
    n, B = M.shape[0], _column(found.take("B", "B"), M.shape[0])
    has_own_damping = found.is_settled("damping") or any(map(found.shape, ("DAMP", "DAMPING", "E")))
    if (
        found.has("F")
        and (found.shape("F") or (0, n))[1] == n
        and found.shape("C") in (None, M.shape)
        and not has_own_damping
        and found.has("C")
    ):
        found.notice(
            f"has F, so it is read like MATLAB's mechss: C is the damping, and y = F q + G q̇ + D u; "
            f"else pass {option(F=None)}"
        )
        damping, positions, velocities = _square(found, "damping", "C"), found.take("Cp", "F"), found.take("Cv", "G")
        damping = sp.csr_array(M.shape) if damping is None else damping
    else:
        damping = _damping(found, M.shape, has_own_damping, _width(B))
        positions = found.take("C") if found.is_named("C") else found.take("Cp", "CP", "C")
        velocities = found.take("Cv", "CV")
    positions = _output(found, positions, B, n) if velocities is None else positions
    Cp, Cv = (None if C is None else np.atleast_2d(checks.dense("C", C, HOST)) for C in (positions, velocities))
    if Cp is not None and Cv is None and Cp.shape[1] == 2 * n:
        Cp, Cv = Cp[:, :n], Cp[:, n:]
    if Cv is not None and Cp is not None and Cv.shape == (1, 1) and not Cv.any():  # MATLAB's G = 0
        Cv = None
    shapes = {C.shape for C in (Cp, Cv) if C is not None}
    if len(shapes) > 1 or min(shapes)[1] != n:
        raise InputError(f"the output matrices have shapes {sorted(shapes)}, but M makes them (p, {n})")
    return M, damping, K, B, Cp, Cv, found.take("D", "D")


def _damping(found: Variables, shape: tuple[int, int], has_own: bool, inputs: int) -> Any:
    if has_own:
        damping = _square(found, "damping", "DAMP", "DAMPING", "E")
        return sp.csr_array(shape) if damping is None else damping
    has_square_c = found.shape("C") == shape
    if found.shape("D") != shape:
        raise InputError(
            "there are M and K but no damping matrix (D, E or Damp; C is the output). "
            + f"If C is the damping, pass {option(damping='C')}. " * has_square_c
            + f"For a heat model M ẋ = −K x, pass {option(E='M', A='-K')}. "
            f"For an undamped structure, which needs a horizon, pass {option(damping=None)}"
        )
    if has_square_c and inputs == shape[0]:
        either = f"pass {option(damping='D')} or {option(damping='C')}"
        if not abs(found.peek("D")).sum():
            raise InputError(f"D is zero, so either the model is undamped or C is its damping; {either}")
        found.notice(
            f"D is read as the damping and C as the output, but C could be the damping; to settle it, {either}"
        )
    return _square(found, "damping", "D")


def _square(found: Variables, role: str, *usual: str) -> Any:
    """Finite-element programs often store only half of a symmetric matrix."""
    if (M := found.take(role, *usual)) is None:
        return None
    M, name = checks.square(role, M, HOST), found.used[role]
    if not found.is_named(role) and (role != "A" or found.is_set) and is_one_triangle(M):
        found.notice(
            f"{name} has entries in only one triangle, and is taken as it stands; if it is half of a symmetric matrix, "
            f"pass {option(**{role: f'sym({name})'})}"
        )
    return M


def _column(B: Any, order: int) -> Any:
    """savemat writes a vector as a row."""
    return B.T if B is not None and B.shape == (1, order) else B


def _output(found: Variables, C: Any, B: Any, order: int) -> Any:
    if C is not None:
        return C
    if B is None:
        raise InputError(
            f"there is neither C nor B, so the model has no output; it holds {listing(found.found)}. "
            f"{_suggestion(found, 'BC', order)}If there is no output matrix, save one beside the others"
        )
    others = any(
        key.rpartition("/")[2][:1] in "Cc" and entry.shape[1:] == (order,) for key, entry in found.unused().items()
    )
    found.notice("has no C, so C = Bᵀ is used" + f". {_suggestion(found, 'C', order)[:-2]}" * others)
    return B.T


def sampling_time(found: Variables, dt: float | None) -> float | None:
    usual = [name for name in _TIMES if found.shape(name) == (1, 1)]
    if dt is not None or found.is_settled("dt"):
        found.dismiss(*_TIMES)
    elif len({float(found.peek(name).sum()) for name in usual}) > 1:
        raise InputError(f"it holds several sampling times ({', '.join(usual)}); pass dt= (--dt), which is 0 for none")
    if dt is not None or (step := found.take("dt", *usual)) is None:
        return dt
    found.dismiss(*usual)
    value, name = checks.dense("dt", step, HOST), found.used["dt"]
    if value.size == 1 and value.item() == -1:
        found.notice(f"{name} is −1, so the model is discrete with no stated sampling time, and dt = 1 is used")
        return 1.0
    if value.size == 1 and value.item() > 0 and not found.is_named("dt"):
        found.notice(
            f"the model is read as discrete, since {name} = {value.item():g}; if it is continuous, pass --dt 0 (dt=0)"
        )
    return checks.sampling_time(value.reshape(()) if value.size == 1 else value)


def _constrained(found: Variables, system: LTISystem, solver: str) -> LTISystem:
    """With G x = 0, or G q = 0, and the multipliers that enforce it as further states."""
    if not found.is_named("G"):
        return system
    G, N = sp.csr_array(checks.matrix("G", found.take("G"), HOST)), system.order
    n = N // 2 if "K" in found.used else N
    G = G.T if G.shape[0] == n else G
    if not G.shape[0] < G.shape[1] == n:
        raise InputError(f"the constraint matrix G has shape {G.shape}, but must be (k, {n}) or ({n}, k) with k < {n}")
    k, none = G.shape[0], sp.csr_array((G.shape[0], N - n))
    A = sp.block_array([[sp.csr_array(system.A), sp.hstack([none, G]).T], [sp.hstack([G, none]), None]])
    E = sp.block_diag([sp.eye_array(N) if system.E is None else sp.csr_array(system.E), sp.csr_array((k, k))])
    B = None if system.B is None else np.pad(system.B, ((0, k), (0, 0)))
    return LTISystem(A, B, np.pad(system.C, ((0, 0), (0, k))), system.D, E, solver=solver, dt=system.dt)


def _report_unused(found: Variables, system: LTISystem) -> None:
    sizes = {system.order, system.order // 2, (system.order - 1) // 2}
    sizes |= {found.found[key].shape[0] for key in found.used.values() if key in found.found and found.found[key].shape}

    def matters(key: str, shape: tuple[int, ...]) -> bool:
        name = key.rpartition("/")[2].upper()
        is_missing_input = not system.inputs and not found.is_settled("B") and name[:1] == "B"
        return name in _TIMES or (
            bool(sizes & set(shape) or name in ("D", "E"))
            and (found.is_set or is_missing_input or bool(_TELLING.fullmatch(name)))
        )

    if left := {key: entry for key, entry in found.unused().items() if matters(key, entry.shape)}:
        names = [key.rpartition("/")[2] for key in left]
        constraint = next((name for name in names if name.upper() == "G"), None)
        use = f"to impose G as a constraint, pass {option(G=constraint)}" if constraint and "K" not in names else ""
        found.notice(
            f"{listing(left)} could change the model, but {'are' if len(left) > 1 else 'is'} not used; "
            f"{use or 'give a role with --name ROLE=' + names[0]}; to ignore, pass {option(**dict.fromkeys(names))}"
        )
