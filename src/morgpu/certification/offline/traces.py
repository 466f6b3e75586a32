"""The error and the output as functions of time, for known inputs and for peaks."""

import math
import sys
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ... import checks
from ..._cache import cached
from ...backend import HOST
from ...backend.linalg import column_norms, norm, power_of_two, unscale_rows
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
from .input_units import feedthrough_in_units, in_input_units, input_units

UNCHECKED = "rounding left the inverse of the mass matrix, or that the model is proper, unverified"
# Weights of outputs lie between these, so that their ratios are within range.
_SMALLEST_WEIGHT = 1e-100
_LARGEST_WEIGHT = 1e100
_LIKE_SIZES = 0.1  # weights within this ratio are not worth a copy of the models in other units


@dataclass(frozen=True, eq=False)
class Traced:
    """A trace, and the enclosure whose `lift` gives its first state. `takes_input` is false for an improper model."""

    trace: Trace
    enclosure: Enclosure
    takes_input: bool


class _Inputs(NamedTuple):
    """The input matrices of a trace and their allowances, for the inputs times `units`."""

    F: Ball
    D: Ball
    allowances: np.ndarray
    units: np.ndarray
    is_checked: bool  # whether the inverse of the mass matrix, and that the model is proper, were verified


@dataclass(frozen=True, eq=False)
class Draft:
    """A trace before its map is compressed, which is worth doing only for the best of several.

    `trace` is in the user's units, and its steepness is not yet valid: that needs the enclosure.
    """

    tracer: "Tracer"
    response: ResponseMap
    reduced: StateSpace | None  # the system that `response` compares with, if there is one
    trace: Trace
    is_silent: bool  # whether nothing reaches the output

    @cached
    def input_share(self) -> float:
        """The allowance of the impulse response, as a share of its norm."""
        trace = in_own_units(self.trace)
        return norm(trace.input_allowances) / (norm(trace.F) or 1.0)

    def finished(self, enclosure: Enclosure) -> Traced:
        """The trace with its steepness, given the enclosure of `response`."""
        if self.is_silent:
            enclosure = replace(enclosure, lift=np.zeros((1, len(enclosure.coupling))))
        steep, is_speed_checked = self._steepness(enclosure)
        assumption = self.trace.assumption if is_speed_checked else UNCHECKED
        trace = replace(self.trace, steepness=steep, assumption=assumption)
        takes_input = self.tracer.dynamics.form.is_proper is not False
        return Traced(in_own_units(trace), enclosure, takes_input)

    def _steepness(self, enclosure: Enclosure) -> tuple[float, bool]:
        """The factor from an allowance to a peak, and whether it is proved."""
        dynamics = self.tracer.dynamics
        full = self.tracer.full
        if self.tracer.scale is None or dynamics.base.dt is not None:
            return 1.0, True
        speed, is_bounded = dynamics.structure.speed()
        if not is_bounded and full.decay.peak_ratio < math.inf:  # the energy needs no speed
            speed = math.inf
            is_bounded = True
        reduced_speed = 0.0
        comparison = self.response.comparison
        if comparison and self.reduced:
            similarity = comparison.weights[:, None] / comparison.weights  # to the states of the comparison
            reduced_speed = self.reduced.A.scaled(similarity).norm()
        least_allowance = max(math.ldexp(enclosure.allowance, enclosure.exponent), sys.float_info.min)
        return steepness(self.trace.G, full, speed, least_allowance, reduced_speed), is_bounded


@dataclass(frozen=True)
class Tracer:
    """Drafts both traces from one expansion. `scale` is None unless peaks are wanted."""

    dynamics: Dynamics
    full: Expansion
    scale: np.ndarray | None

    def output(self, response: ResponseMap) -> Draft:
        """The full model's output, whose free part is `response`."""
        return self._draft(response, reduced=None, reduced_D=None)

    def error(self, rom: ReducedModel, free_error: ResponseMap) -> Draft:
        """The error. The map of the free part, for all time, serves unless the forced part is another system."""
        free, forced = given_parts(rom)
        if forced is None or self.dynamics.form.B is None:
            free_part, _ = self._state_space(free, with_input=False)
            return self._draft(free_error, free_part, reduced_D=None)
        forced_part, D = self._state_space(forced, with_input=True)
        if forced is free:
            return self._draft(free_error, forced_part, D)

        # Both parts side by side as one system, whose forced part starts at rest.
        free_part, _ = self._state_space(free, with_input=False)
        zeros = Ball(np.zeros((free.order, forced.order)))
        A = block([[free_part.A, zeros], [zeros.T, forced_part.A]])
        B = block([[free_part.B], [forced_part.B]])
        C = block([[free_part.C, forced_part.C]])
        backend = self.dynamics.backend
        free_map = unscale_rows(rom.state_map.T, self.dynamics.state_weights).T
        state_map = backend.xp.concat([free_map, backend.zeros(forced.order, free_map.shape[1])])
        joint_error = error_map(self.full.basis, self.dynamics.output_map(self.full), A, C, state_map)
        return self._draft(joint_error, StateSpace(A, B, C), D)

    def _state_space(self, part: LTISystem, *, with_input: bool) -> tuple[StateSpace, Ball]:
        """A part of the reduced model in the stable form, and its D. Without input, its B is zero."""
        given, form = as_given(part, self.dynamics.base)
        if with_input and form.B is not None:
            B, _ = given.enclose_input(form.B)
        else:
            full_B = self.dynamics.form.B
            inputs = 0 if full_B is None else full_B.mid.shape[1]
            B = Ball(np.zeros((part.order, inputs)))
        return StateSpace(given.enclosure, B, form.C), form.feedthrough(B.mid)

    def _draft(self, response: ResponseMap, reduced: StateSpace | None, reduced_D: Ball | None) -> Draft:
        """The small system for `response`. `reduced` is the system that it compares with, if there is one."""
        comparison = response.comparison
        second_basis = comparison.rest.basis if comparison else empty_basis(self.full.basis)
        S, G = joint_pair(self.full.basis, second_basis)
        inputs = self._inputs(len(S.high), comparison, reduced, reduced_D)
        F = inputs.F
        is_silent = not len(S.high)
        if is_silent:  # one dead state spares every later step that case
            S = Extended.of(np.zeros((1, 1)))
            G = Ball(np.zeros((len(G.mid), 1)))
            F = Ball(np.zeros((1, F.mid.shape[1])))
        trace = Trace(
            S=S,
            G=G,
            F=F.mid,
            D=inputs.D,
            input_allowances=inputs.allowances + column_norms(F.radii()),
            input_exponents=np.frexp(inputs.units)[1] - 1,  # log₂ of these powers of two
            steepness=1.0,
            scale=np.ones(len(G.mid)) if self.scale is None else self.scale,
            output_exponent=0,
            dt=self.dynamics.base.dt,
            rate=self.dynamics.base.rate,
            assumption="" if inputs.is_checked else UNCHECKED,
        )
        return Draft(tracer=self, response=response, reduced=reduced, trace=trace, is_silent=is_silent)

    def _inputs(
        self, order: int, comparison: Comparison | None, reduced: StateSpace | None, reduced_D: Ball | None
    ) -> _Inputs:
        """How the inputs enter a trace of this order: as in the full model, less as in `reduced` if that is given."""
        form = self.dynamics.form
        D = form.feedthrough(np.zeros(0))
        if form.B is None:
            return _Inputs(
                F=Ball(np.zeros((order, 0))), D=D, allowances=np.zeros(0), units=np.zeros(0), is_checked=True
            )
        B, is_enclosed = self.dynamics.structure.enclose_input(form.B.to(self.dynamics.backend))
        if reduced_D is not None:
            D = D - reduced_D
        units = input_units([B] if reduced is None else [B, reduced.B], D)
        B = in_input_units(B, units)
        F = self.full.coefficients(B)
        allowances = self.full.on_columns(B)
        if comparison and reduced:
            F, allowances = less_reduced(F, allowances, comparison, in_input_units(reduced.B, units))
        is_checked = is_enclosed and form.is_proper is not None
        return _Inputs(F=F, D=feedthrough_in_units(D, units), allowances=allowances, units=units, is_checked=is_checked)


def output_scale(norm: str, weights: object, outputs: int) -> np.ndarray | None:
    """The checked weights of the outputs for the peak norm, and None for the L2 norm."""
    if not isinstance(norm, str) or norm not in ("l2", "peak"):
        raise InputError(f"norm is {norm!r}, but must be 'l2' or 'peak'")
    if norm == "l2":
        if weights is not None:
            raise InputError("output_weights are for norm='peak'; for the L2 norm, scale the rows of C and D")
        return None
    scale = np.ones(outputs) if weights is None else checks.dense("output_weights", weights, HOST, copy=True)
    if scale.shape != (outputs,) or not ((scale > _SMALLEST_WEIGHT) & (scale < _LARGEST_WEIGHT)).all():
        raise InputError(f"output_weights must be {outputs} positive numbers, one for each output")
    return np.asarray(scale)


def exact_units(scale: np.ndarray | None) -> np.ndarray | None:
    """Powers of two, which scale exactly, that bring the outputs to like sizes; None where they are that already."""
    if scale is None:
        return None
    units = power_of_two(scale / scale.max())
    return None if units.min() > _LIKE_SIZES else units


def reduced_in_units(rom: ReducedModel, units: np.ndarray) -> ReducedModel:
    """The reduced model with each output times its unit, and with its training states."""
    free, forced = given_parts(rom)
    scaled_free = with_output_units(free, units)
    if forced is None:
        scaled_forced = None
    elif forced is free:
        scaled_forced = scaled_free
    else:
        scaled_forced = with_output_units(forced, units)
    scaled = ReducedModel(scaled_free, scaled_forced, rom.state_map, info=rom.info)
    return with_provenance(scaled, provenance(rom).training, None)
