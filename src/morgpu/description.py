"""What morgpu makes of a model, before any reduction."""

import shlex
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from .backend.arrays import on_own_device
from .equations.matrices import as_sparse
from .errors import MorgpuError, StabilityError
from .factorisation.condensed import second_order_form
from .models import LTISystem
from .models.system import Source, require_system, solutions, source_of
from .structures.time_base import time_base


@dataclass(frozen=True)
class Description:
    """Sizes, and sentences for people. `is_stable` is None where that could not be decided."""

    order: int
    inputs: int
    outputs: int
    dt: float | None
    source: str
    notices: tuple[str, ...]
    structure: str
    is_stable: bool | None
    stability: str
    certificate: str
    next_step: str

    def rows(self) -> list[tuple[str, str]]:
        time = "continuous time" if self.dt is None else f"discrete time, dt = {self.dt:g}"
        sizes = f"{self.order:,} states, {self.inputs:,} inputs, {self.outputs:,} outputs; {time}"
        rows = [("read", self.source), *(("notice", text) for text in self.notices), ("size", sizes)]
        rows += [("structure", self.structure), ("stability", self.stability), ("certificate", self.certificate)]
        return [(label, text) for label, text in (*rows, ("next", self.next_step)) if text]

    def __repr__(self) -> str:
        return "\n".join(f"{label:<11} {text}" for label, text in self.rows())


@on_own_device
def describe(fom: LTISystem) -> Description:
    """Its sizes, structure and stability, and which certificate applies. The work is kept for a later reduction.

    >>> describe(LTISystem([[0.0]], [1], [1])).stability
    'marginally stable, with a pole at 0, or so near to that that rounding cannot decide'
    """
    source, structure = source_of(require_system("fom", fom)), _storage(fom)
    is_stable, horizon = None, None
    try:
        form = solutions(fom).dynamics.form
        structure += f"; {form.constraints}" * bool(form.constraints)
        try:
            with solutions(fom).stable().realised() as dynamics:
                is_proved = dynamics.expansion.decay.proved
            is_stable, stability = (
                True,
                "stable, proved" if is_proved else "stable by a random probe, which is no proof",
            )
            certificate = "for all time or on a horizon; " + (
                "proved" if is_proved and not form.assumption else "not proved"
            )
        except StabilityError as error:
            is_stable, stability = False if error.culprit else None, str(error).removeprefix("the full model is ")
            stability = stability if "discrete-time" in stability else stability.partition(";")[0]
            certificate, horizon = "on a finite horizon; choose the time that matters to you", _horizon(fom, error)
        certificate += f", since {form.assumption}" * bool(form.assumption)
        certificate += "; without input only, since the model is improper" * (form.is_proper is False)
        step = _next_step(fom, source, horizon)
    except MorgpuError as error:
        stability, certificate, step = "not known", f"none: {error}", ""
    read = "" if source is None else f"{source.path}: " + ", ".join(_origin(*pair) for pair in source.variables.items())
    notices = tuple(source.notices) if source else ()
    sizes = fom.order, fom.inputs, fom.outputs, fom.dt
    return Description(*sizes, read, notices, structure, is_stable, stability, certificate, step)


def _origin(role: str, variable: str) -> str:
    return role if role == variable else f"{role} from {variable}"


def _storage(fom: LTISystem) -> str:
    A, E = (None if M is None else as_sparse(M) for M in (fom.A, fom.E))
    words = "sparse" if sp.issparse(fom.A) else "dense"
    if fom.dt is None and (form := second_order_form(A, E)) is not None and not form.rate:
        return f"{words}, second order: the states are {fom.order // 2:,} positions, then their velocities"
    return f"{words}, first order" + ("" if E is None else ", with E")


def _horizon(fom: LTISystem, error: StabilityError) -> float:
    """An example that is short enough for the growth that was found."""
    rate = time_base(fom.dt).growth_rate(np.array([error.culprit[1]])) if error.culprit else 0.0
    return float(f"{min(100 * fom.dt if fom.dt else 10.0, 5 / rate if rate > 0 else np.inf):.1g}")


def _next_step(fom: LTISystem, source: Source | None, horizon: float | None) -> str:
    if source is None:
        limit = "" if horizon is None else f", horizon={horizon:g}"
        return f"rom, certifier = morgpu.fit(fom, X, rtol=1e-2{limit}), with one initial state in each column of X"
    words = [
        "morgpu",
        "fit",
        source.path,
        *(w for role, name in source.names.items() for w in ("--name", f"{role}={name or ''}")),
    ]
    words += [] if source.dt is None else ["--dt", f"{source.dt:g}"]
    words += ["--samples", f"{source.path}:{source.states}" if source.states else "STATES", "--rtol", "1e-2"]
    words += [] if horizon is None else ["--horizon", f"{horizon:g}"]
    states = f"  # STATES: a .csv, .xlsx, .npy or .mat file with {fom.order} numbers for each initial state"
    return shlex.join([*words, "--out", "rom.npz"]) + states * (not source.states)
