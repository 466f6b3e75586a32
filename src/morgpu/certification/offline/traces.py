"""The error and the output as functions of time, for known inputs and for peaks."""

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ... import checks
from ...backend import HOST
from ...backend.linalg import column_norms, largest, norm, power_of_two, unscale_rows
from ...errors import InputError
from ...models import LTISystem, ReducedModel
from ...models.dynamics import Dynamics
from ...models.reduced import given_parts, provenance, with_provenance
from ...models.system import with_output_units
from ...proof.arithmetic.extended import Extended
from ...proof.arithmetic.rounding import Ball, block
from ...proof.enclosures.enclosure import Enclosure
from ...proof.expansions.basis import empty_basis
from ...proof.expansions.comparison import Comparison
from ...proof.expansions.error_map import ResponseMap
from ...proof.expansions.expansion import Expansion
from ...proof.expansions.forced import StateSpace
from ...proof.time.trace import Trace, in_own_units, joint_pair, less_reduced, steepness
from ...proving.error_map import error_map
from .given import as_given
from .input_units import in_input_units, input_units

_UNCHECKED = "rounding left the inverse of the mass matrix, or that the model is proper, unverified"


@dataclass(frozen=True, eq=False)
class Traced:
    """A trace, and the enclosure whose `lift` gives its first state. `takes_input` is false for an improper model."""

    trace: Trace
    enclosure: Enclosure
    takes_input: bool

    @property
    def input_share(self) -> float:
        """The allowance of the impulse response, as a share of its norm."""
        return norm(self.trace.input_allowances) / (norm(self.trace.F) or 1.0)


class _Inputs(NamedTuple):
    """The input matrices of a trace and their allowances, for the inputs times `units`."""

    F: Ball
    D: Ball
    allowances: np.ndarray
    units: np.ndarray
    is_checked: bool


@dataclass(frozen=True)
class Tracer:
    """Makes both traces from one expansion. `scale` is None unless peaks are wanted."""

    dynamics: Dynamics
    full: Expansion
    enclose: Callable[[ResponseMap], Enclosure]
    scale: np.ndarray | None

    def output(self, response: ResponseMap) -> Traced:
        return self._traced(response, None, None)

    def error(self, rom: ReducedModel, whole: ResponseMap) -> Traced:
        """`whole` is the error map of the free part, which serves unless the forced part is another system."""
        free, forced = given_parts(rom)
        if forced is None or self.dynamics.form.B is None:
            return self._traced(whole, self._state_space(free, with_input=False)[0], None)
        second, D = self._state_space(forced, with_input=True)
        if forced is free:
            return self._traced(whole, second, D)
        first, _ = self._state_space(free, with_input=False)
        zeros = Ball(np.zeros((free.order, forced.order)))
        A, C = block([[first.A, zeros], [zeros.T, second.A]]), block([[first.C, second.C]])
        M, backend = unscale_rows(rom.state_map.T, self.dynamics.state_weights).T, self.dynamics.backend
        M = backend.xp.concat([M, backend.zeros(forced.order, M.shape[1])])
        joint = error_map(self.full.basis, self.dynamics.output_map(self.full), A, C, M)
        return self._traced(joint, StateSpace(A, block([[first.B], [second.B]]), C), D)

    def _state_space(self, part: LTISystem, *, with_input: bool) -> tuple[StateSpace, Ball]:
        (given, form), inputs = as_given(part, self.dynamics.base), self.dynamics.form.B
        B = Ball(np.zeros((part.order, inputs.mid.shape[1] if inputs else 0)))
        B = given.enclose_input(form.B)[0] if with_input and form.B else B
        return StateSpace(given.enclosure, B, form.C), form.feedthrough(B.mid)

    def _traced(self, response: ResponseMap, reduced: StateSpace | None, reduced_D: Ball | None) -> Traced:
        """`reduced` is the system that `response` compares with, if there is one."""
        comparison = response.comparison
        enclosure = self.enclose(response)
        S, G = joint_pair(self.full.basis, comparison.rest.basis if comparison else empty_basis(self.full.basis))
        inputs = self._inputs(len(S.high), comparison, reduced, reduced_D)
        F = inputs.F
        if not len(S.high):  # nothing reaches the output; one dead state spares every later step that case
            S = Extended.of(np.zeros((1, 1)))
            G = Ball(np.zeros((len(G.mid), 1)))
            F = Ball(np.zeros((1, F.mid.shape[1])))
            enclosure = replace(enclosure, lift=np.zeros((1, len(enclosure.coupling))))
        steep, is_speed_checked = self._steepness(G, enclosure, comparison, reduced)
        trace = Trace(
            S=S,
            G=G,
            F=F.mid,
            D=inputs.D,
            input_allowances=inputs.allowances + column_norms(F.radii()),
            input_exponents=np.frexp(inputs.units)[1] - 1,
            steepness=steep,
            scale=np.ones(len(G.mid)) if self.scale is None else self.scale,
            output_exponent=0,
            dt=self.dynamics.base.dt,
            rate=self.dynamics.base.rate,
            assumption="" if inputs.is_checked and is_speed_checked else _UNCHECKED,
        )
        return Traced(in_own_units(trace), enclosure, self.dynamics.form.is_proper is not False)

    def _inputs(
        self, order: int, comparison: Comparison | None, reduced: StateSpace | None, reduced_D: Ball | None
    ) -> _Inputs:
        form = self.dynamics.form
        D = form.feedthrough(np.zeros(0))
        if form.B is None:
            return _Inputs(Ball(np.zeros((order, 0))), D, np.zeros(0), np.zeros(0), True)
        B, is_enclosed = self.dynamics.structure.enclose_input(form.B.to(self.dynamics.backend))
        if reduced_D is not None:
            D = D - reduced_D
        units = input_units([B] if reduced is None else [B, reduced.B], D)
        B = in_input_units(B, units)
        F = self.full.coefficients(B)
        allowances = self.full.on_columns(B)
        if comparison and reduced:
            F, allowances = less_reduced(F, allowances, comparison, in_input_units(reduced.B, units))
        D = in_input_units(D, units) if largest(D.magnitude()) else D
        return _Inputs(F, D, allowances, units, is_enclosed and form.is_proper is not None)

    def _steepness(
        self, G: Ball, enclosure: Enclosure, comparison: Comparison | None, reduced: StateSpace | None
    ) -> tuple[float, bool]:
        """The factor from an allowance to a peak, and whether it is proved."""
        if self.scale is None or self.dynamics.base.dt is not None:
            return 1.0, True
        speed, is_bounded = self.dynamics.structure.speed()
        if not is_bounded and self.full.decay.peak_ratio < math.inf:  # the energy needs no speed
            speed = math.inf
            is_bounded = True
        reduced_speed = 0.0
        if comparison and reduced:
            reduced_speed = reduced.A.scaled(comparison.weights[:, None] / comparison.weights).norm()
        least_allowance = max(math.ldexp(enclosure.allowance, enclosure.exponent), sys.float_info.min)
        return steepness(G, self.full, speed, least_allowance, reduced_speed), is_bounded


def output_scale(norm: str, weights: object, outputs: int) -> np.ndarray | None:
    """The checked weights of the outputs for the peak norm, and None for the L2 norm."""
    if not isinstance(norm, str) or norm not in ("l2", "peak"):
        raise InputError(f"norm is {norm!r}, but must be 'l2' or 'peak'")
    if norm == "l2":
        if weights is not None:
            raise InputError("output_weights are for norm='peak'; for the L2 norm, scale the rows of C and D")
        return None
    scale = np.ones(outputs) if weights is None else checks.dense("output_weights", weights, HOST, copy=True)
    if scale.shape != (outputs,) or not ((scale > 1e-100) & (scale < 1e100)).all():
        raise InputError(f"output_weights must be {outputs} positive numbers, one for each output")
    return np.asarray(scale)


def exact_units(scale: np.ndarray | None) -> np.ndarray | None:
    """Powers of two that bring the outputs to like sizes; None where they are that already."""
    units = None if scale is None else power_of_two(scale / scale.max())
    return None if units is None or units.min() > 0.1 else units


def reduced_in_units(rom: ReducedModel, units: np.ndarray) -> ReducedModel:
    free, forced = given_parts(rom)
    first = with_output_units(free, units)
    second = first if forced is free else forced and with_output_units(forced, units)
    return with_provenance(ReducedModel(first, second, rom.state_map, info=rom.info), provenance(rom).training, None)
