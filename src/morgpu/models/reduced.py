"""The reduced model."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .. import checks
from ..backend import EPS, Array, Backend, backend_of, is_array, to_host
from ..backend.arrays import frozen, guarded, on_own_device
from ..backend.linalg import block_diagonal, power_of_two, row_norms, solve
from ..backend.selection import PAYS_SPARSE, select
from ..equations.dense import DensePencil
from ..equations.matrices import as_dense
from ..errors import InputError, SingularError
from ..structures.time_base import Continuous, TimeBase
from .dynamics import Dynamics
from .system import LTISystem, require_same_time, require_system


@dataclass(frozen=True, eq=False)
class ReductionInfo:
    """How a reduced model was made.

    `hankel_singular_values` belong to the free part and `forced_hankel_singular_values` to the
    forced part of a split model. `iterations` is 0 for a direct method. `alpha_is_bound` is false for
    a user's own `alpha`, and where the tail that a low-rank Gramian lacks is only estimated. It says
    nothing of rounding: the verified figure is `Certifier.alpha`.
    """

    method: str = "external"
    hankel_singular_values: Array | None = None
    iterations: int = 0
    converged: bool = True
    alpha_is_bound: bool = True
    forced_hankel_singular_values: Array | None = None


class ReducedModel:
    """ŷ = Ĉ e^{Ât} (state_map @ x0) from `free`, plus the response of `forced` to the input from rest.

    `alpha` is an a-priori figure for the L2 error of the forced response per unit of input norm, or
    None; a certifier computes its own. `free` and `forced` may be one system. The properties of these
    names have any mass matrix solved away, and a certifier vouches for both forms.
    """

    @on_own_device
    def __init__(
        self,
        free: LTISystem,
        forced: LTISystem | None,
        state_map: Any,
        alpha: float | None = None,
        *,
        info: ReductionInfo | None = None,
    ) -> None:
        backend = require_system("free", free)._backend
        self._free, self._forced = standard_form(free), None
        self._given: tuple[LTISystem, LTISystem | None] = (free, None)
        if forced is not None:
            require_system("forced", forced)
            forced = forced.to(backend)
            self._forced, self._given = self._free if forced is free else standard_form(forced), (free, forced)
            if forced.B is None:
                raise InputError("the forced part has no B; pass None for a model with no input")
            require_same_time(free, forced, ("the free part", "the forced part"))
            if forced.outputs != free.outputs:
                raise InputError(f"the free part has {free.outputs} outputs but the forced part has {forced.outputs}")
        self._state_map = frozen(checks.dense("state_map", state_map, backend, copy=True))
        shape = tuple(self._state_map.shape)
        if len(shape) != 2 or shape[0] != free.order:
            hint = "; pass its transpose, Wᵀ" if len(shape) == 2 and shape[1] == free.order else ""
            raise InputError(f"state_map has shape {shape}, but the free part makes it ({free.order}, N){hint}")
        self._alpha = None if alpha is None else checks.number("alpha", alpha)
        self._info = info or ReductionInfo(alpha_is_bound=alpha is None)
        self._training: Array | None = None
        self._origin: np.ndarray | None = None

    @property
    def free(self) -> LTISystem:
        return self._free

    @property
    def forced(self) -> LTISystem | None:
        return self._forced

    @property
    def state_map(self) -> Array:
        return guarded(self._state_map)

    @property
    def alpha(self) -> float | None:
        return self._alpha

    @property
    def dt(self) -> float | None:
        return self._free.dt

    @property
    def info(self) -> ReductionInfo:
        return self._info

    @property
    def order(self) -> int:
        """The number of states that a simulation with input and initial state carries."""
        split = self.forced is not None and self.forced is not self.free
        return self.free.order + (self.forced.order if split and self.forced else 0)

    @classmethod
    @on_own_device
    def from_projection(cls, fom: LTISystem, V: Any, W: Any = None) -> "ReducedModel":
        """The projection WᵀEV x̂' = WᵀAV x̂ + WᵀB u, ŷ = C V x̂ + D u, with x̂(0) = (WᵀEV)⁻¹WᵀE x0.

        W defaults to V. The bases need not be orthogonal or bi-orthogonal; x ≈ V x̂.
        """
        backend = require_system("fom", fom)._backend
        V = checks.columns("V", V, backend, fom.order)
        W = V if W is None else checks.columns("W", W, backend, fom.order)
        if V.shape != W.shape or not 0 < V.shape[1] <= fom.order:
            raise InputError(
                f"V has shape {tuple(V.shape)} and W {tuple(W.shape)}; both need the same 1 to {fom.order} columns"
            )

        def times(M: Any, X: Array) -> Array:
            return X if M is None else backend.asarray(M @ to_host(X)) if sp.issparse(M) else M @ X

        rows = _balanced_dual_rows(W, times(fom.E, V))
        B = None if fom.B is None else rows @ fom.B
        system = LTISystem(rows @ times(fom.A, V), B, fom.C @ V, fom.D, dt=fom.dt)
        state_map = times(None if fom.E is None else fom.E.T, rows.T).T
        return cls(system, system if fom.inputs else None, state_map, info=ReductionInfo("projection"))

    @property
    def __backend__(self) -> Backend:
        return self._free._backend

    def to(self, backend: str | Backend) -> "ReducedModel":
        """This model on "numpy", "cupy", "torch" or "auto"."""
        target = select(backend, pays=self._state_map.shape[1] >= PAYS_SPARSE)
        return self if target == self.free._backend else self._copy(target, self.alpha)

    def _copy(self, target: Backend, alpha: float | None) -> "ReducedModel":
        free = self._given[0].to(target)
        forced = free if self.forced is self.free else self._given[1]
        spectra: dict[str, Any] = {name: target.asarray(v) for name, v in vars(self.info).items() if is_array(v)}
        info = replace(self.info, **spectra)
        copy = ReducedModel(free, forced, target.asarray(self._state_map), alpha, info=info)
        copy._training, copy._origin = None if self._training is None else target.asarray(self._training), self._origin
        return copy

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update({"_given": (state["_free"], state["_forced"])} | state)
        self._state_map = frozen(self._state_map)

    def __repr__(self) -> str:
        alpha = "None" if self.alpha is None else f"{self.alpha:.4g}"
        return f"ReducedModel({self.info.method!r}, order={self.order} of {self.state_map.shape[1]}, alpha={alpha})"


def given_parts(rom: ReducedModel) -> tuple[LTISystem, LTISystem | None]:
    """The free and the forced part as they were passed, with their own E."""
    return rom._given


class Provenance(NamedTuple):
    training: Array | None  # the states that the model was made for
    origin: np.ndarray | None  # the fingerprint of the system that its alpha belongs to


def provenance(rom: ReducedModel) -> Provenance:
    return Provenance(rom._training, rom._origin)


def with_provenance(rom: ReducedModel, training: Array | None, origin: np.ndarray | None) -> ReducedModel:
    """`rom`, which must be new, with these noted on it."""
    rom._training, rom._origin = training, origin
    return rom


def require_pair(fom: LTISystem, rom: ReducedModel) -> ReducedModel:
    """`rom` on the back end of `fom`, once it is known to be a model of it."""
    require_system("fom", fom)
    if not isinstance(rom, ReducedModel):
        raise InputError(f"rom must be a ReducedModel, not {type(rom).__name__}; use reduce or ReducedModel(...)")
    require_same_time(fom, rom.free, ("the full model", "the reduced model"))
    found = (rom.state_map.shape[1], rom.free.outputs, rom.forced.inputs if rom.forced else fom.inputs)
    expected = (fom.order, fom.outputs, fom.inputs)
    for what, theirs, ours in zip(("states", "outputs", "inputs"), found, expected, strict=True):
        if theirs != ours:
            raise InputError(f"the reduced model is for a system with {theirs} {what}, but the full model has {ours}")
    return rom.to(fom._backend)


def with_valid_alpha(fom: LTISystem, rom: ReducedModel) -> ReducedModel:
    """`rom`, without its alpha if that was derived for another system than `fom`."""
    foreign = rom.forced is None and rom.alpha == 0 and fom.inputs > 0
    if rom._origin is not None and rom.forced is not None:
        foreign = bool((np.abs(rom._origin - fom._fingerprint) > 1e-12 * rom._origin[:, :1]).any())
    return rom._copy(rom.free._backend, None) if foreign else rom


def dual_rows(Wt: Array, V: Array) -> Array:
    """(WᵀV)⁻¹Wᵀ."""
    Wt, sizes = Wt / power_of_two(row_norms(Wt))[:, None], power_of_two(row_norms(V.T))
    overlap = Wt @ V / sizes
    sigma = np.linalg.svdvals(to_host(overlap))
    if not sigma[-1] > 16 * EPS * max(sigma[0], 1.0):
        raise SingularError(
            "WᵀV (WᵀEV with a mass matrix) is singular: a basis has dependent columns, "
            "or V has a direction orthogonal to W; drop columns"
        )
    return solve(overlap, Wt, "WᵀV") / sizes[:, None]


def _balanced_dual_rows(W: Array, V: Array) -> Array:
    """As `dual_rows`, where units make the rows of W large and those of V small."""
    xp = backend_of(V).xp
    left, right = (xp.max(abs(M / power_of_two(xp.max(abs(M), axis=0))), axis=1) for M in (W, V))
    with suppress(SingularError):
        return dual_rows(W.T, V)
    scale = power_of_two(xp.sqrt(left)) / power_of_two(xp.sqrt(right))
    return dual_rows(W.T / scale, V * scale[:, None]) * scale


@dataclass(frozen=True)
class Projection:
    """A reduced pair (A, C), and the rows that take the system's scaled states to its own."""

    A: Array
    C: Array
    rows: Array

    def system(self, dynamics: Dynamics) -> tuple[LTISystem, Array]:
        """The reduced system in its stable form, and its state map for the user's states."""
        B = None if dynamics.B is None else self.rows @ dynamics.B
        return on_host(self.A, B, self.C, dynamics.D), dynamics.pulled(self.rows)


def on_host(*matrices: Array | None) -> LTISystem:
    """Work on a system of reduced size is done there."""
    return LTISystem(*(None if M is None else to_host(M) for M in matrices))


def restored(system: LTISystem, base: TimeBase) -> LTISystem:
    """A reduced system in the user's time, from its stable form."""
    if base == Continuous():
        return system
    return LTISystem(*base.restore(system.A, system.B, system.C, system.D), dt=base.dt)


def project(dynamics: Dynamics, V: Array, Wt: Array) -> Projection:
    Wt = dual_rows(Wt, V)
    return Projection(Wt @ dynamics.structure.times(V), dynamics.C @ V, Wt)


def as_one_system(model: LTISystem | ReducedModel) -> tuple[LTISystem, Array | None]:
    """A single realisation, and the map from x0 to its initial state if `model` is a reduced one."""
    if not isinstance(model, ReducedModel):
        return require_system("the model", model), None
    free, forced, backend = model.free, model.forced, model.free._backend
    if forced is free:
        return free, model.state_map
    if forced is None:
        return LTISystem(free.A, None, free.C, dt=free.dt), model.state_map
    join = backend.xp.concat
    B = join([backend.zeros(free.order, forced.inputs), forced.B])
    system = LTISystem(block_diagonal(free.A, forced.A), B, join([free.C, forced.C], axis=1), forced.D, dt=free.dt)
    return system, join([model.state_map, backend.zeros(forced.order, model.state_map.shape[1])])


def standard_form(system: LTISystem) -> LTISystem:
    """The dense system with E = I and the same states."""
    if system.E is None and not sp.issparse(system.A):
        return system
    backend = system._backend
    E = None if system.E is None else as_dense(system.E, backend)
    pencil = DensePencil(as_dense(system.A, backend), E, "the reduced model", backend.zeros(system.order) + 1.0)
    B = None if system.B is None else pencil.input_matrix(system.B)
    return LTISystem(pencil.A, B, system.C, system.D, dt=system.dt)
