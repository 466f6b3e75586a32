"""Steps of any length for a trace whose input is linear in time (Lemma 32)."""

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

import numpy as np

from ..backend.memory import require_memory
from .extended import Extended, extended_block
from .horizon import Flow, Span, halvings, taylor_span, taylor_terms, taylor_truncation
from .panels import Panel, step_panel, taylor_panel
from .rounding import SAFETY, Ball, block, gamma, magnitude_norm
from .steps import resolvent
from .trace import Trace

_KEPT = 32  # rungs of other lengths


@dataclass(frozen=True)
class Rung:
    """Over `length` the state z leads to w = `flow` z, and its outputs have the L2 norm ‖rows z‖.

    The errors are those for a unit z, with the rounding of z and of the products.
    """

    length: Fraction
    flow: np.ndarray
    error: float
    rows: np.ndarray
    row_error: float

    @staticmethod
    def of(length: Fraction, flow: np.ndarray, error: float, span: Span) -> "Rung":
        rounding, size = gamma(flow.shape[1] + 16), magnitude_norm(span.L)
        row_error = span.error(2 * (size + span.absolute)) + rounding * size
        return Rung(length, flow, SAFETY * (error + rounding * magnitude_norm(flow)), span.L, row_error)


class Ladder:
    """Rungs of the lengths `first` 2ʲ for the state z = [w; σ u; σ τ u̇], made when they are first needed.

    Inputs last at most `reach`; with 0 there are none. A ladder measures either L2 norms or peaks.
    """

    def __init__(self, trace: Trace, reach: float, *, for_peaks: bool) -> None:
        self.trace, self.inputs, self._for_peaks = trace, trace.inputs if reach else 0, for_peaks
        width = trace.order + 2 * self.inputs
        require_memory(1600 * width**2, "following a model of this order in time", "certify the L2 norm without u")
        self.sigma, self.tau = self._units(reach) if self.inputs else (1.0, 1.0)
        self._nothing = Span(np.zeros((1, width)), 0.0)
        self._rungs, self._panels, self._others = list[Rung](), list[Panel](), dict[Fraction, Rung]()
        self._lock = threading.RLock()
        self.first = Fraction(1)
        self._flow, self._span, panel = self._continuous() if trace.dt is None else self._discrete()
        self._panels.append(panel)
        self._record()

    def _units(self, reach: float) -> tuple[float, float]:
        """Powers of two for which an input adds little to the norm of a flow."""
        trace = self.trace
        settled = np.linalg.solve(np.eye(trace.order) / reach - trace.S.high, trace.F)
        size = 32 * magnitude_norm(settled) + trace.D.norm() / (trace.output_size or 1.0)
        return math.ldexp(1.0, math.frexp(size)[1]), 8 * reach

    def _augmented(self, A: Extended, B: Ball, C: Ball, D: Ball) -> tuple[Extended, Ball]:
        """The generator of z, or in discrete time its flow less I; and its outputs."""
        d, m = self.trace.order, self.inputs
        top = block([[B.part(columns=slice(m)).scaled(1 / self.sigma), Ball(np.zeros((d, m)))]])
        bottom = [Extended.of(np.zeros((2 * m, d))), Extended.of(np.eye(2 * m, k=m) / self.tau)]
        outputs = block([[C, D.part(columns=slice(m)).scaled(1 / self.sigma), Ball(np.zeros((len(C.mid), m)))]])
        return extended_block([[A, Extended.of(top)], bottom]), outputs.times(self.trace.scale[:, None])

    def _continuous(self) -> tuple[Flow, Span, Panel]:
        trace = self.trace
        A = trace.S + Extended.of(trace.rate * np.eye(trace.order))
        A, self._outputs = self._augmented(A, Ball(trace.F), trace.G, trace.D)
        unit = math.ldexp(1.0, 1 - math.frexp(A.ball().norm())[1]) * 2
        step = math.ldexp(unit, -halvings(A, unit))
        self.first, self._step = Fraction(step), A.scaled(step).ball()
        panel = taylor_panel(taylor_terms(self._outputs, self._step), taylor_truncation(self._outputs))
        return Flow.exponential(A.scaled(step)), self._first_span(self._step, step), panel

    def _first_span(self, Ah: Ball, step: float) -> Span:
        return self._nothing if self._for_peaks else taylor_span(Ah, self._outputs, step)

    def _discrete(self) -> tuple[Flow, Span, Panel]:
        """Lemma 28: w ← ρ (2N − I) w + √2 ρ N F u and y = √2 G N w + (D + G N F) u."""
        trace, identity = self.trace, Extended.of(np.eye(self.trace.order))
        N, error = resolvent(trace.S)
        wide = N.ball().widened(np.full(N.high.shape, error))
        B, C = wide @ Ball(trace.F), trace.G @ wide
        increment, outputs = self._augmented(
            (N.scaled(2.0) - identity).times(Fraction(trace.radius)) - identity,
            B.times(math.sqrt(2) * trace.radius, 2),
            C.times(math.sqrt(2), 1),
            trace.D + trace.G @ B,
        )
        span = self._nothing if self._for_peaks else Span(outputs.mid, outputs.error())
        return Flow(increment, 2 * trace.radius * error), span, step_panel(outputs)

    def _record(self) -> None:
        flow, length = self._flow.matrix().part(slice(self.trace.order)), self.first * 2 ** len(self._rungs)
        self._rungs.append(Rung.of(length, flow.mid, flow.error() + self._flow.error, self._span))

    def rung(self, level: int) -> Rung:
        with self._lock:
            while len(self._rungs) <= level:
                if not self._for_peaks:
                    self._span = self._span.followed_by(self._span, self._flow)
                elif len(self._rungs) <= self.highest_panel:
                    self._panels.append(self._panels[-1].doubled(self._flow))
                self._flow.double()
                self._record()
            return self._rungs[level]

    @property
    def highest_panel(self) -> int:
        return 200 if self.trace.dt is None else 6

    def panel(self, level: int) -> Panel:
        self.rung(level)
        return self._panels[level]

    @cached_property
    def _powers(self) -> list[Ball]:
        return taylor_terms(Ball(np.eye(self.trace.order, len(self._step.mid))), self._step)

    def short_rung(self, length: Fraction) -> Rung:
        """For less than `first`, from the Taylor series."""
        share = float(length / self.first)
        first, *others = (term.times(share**k, 2 * k) for k, term in enumerate(self._powers))
        flow, span = sum(others, first), self._first_span(self._step.times(share, 1), float(length))
        return Rung.of(length, flow.mid, flow.error() + taylor_truncation(first), span)

    def remembered(self, length: Fraction, make: Callable[[Fraction], Rung]) -> Rung:
        with self._lock:
            if length not in self._others:
                self._others = dict([*self._others.items(), (length, make(length))][-_KEPT:])
            return self._others[length]
