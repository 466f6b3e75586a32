"""From checked arguments to verdicts: the inside of a certifier."""

import math
from functools import partial
from typing import Any

import numpy as np

from .. import checks
from .._cache import Lazy, Memo
from ..backend import Array, Backend, backend_of
from ..backend.arrays import is_dask
from ..errors import InputError
from ..integration.piecewise import for_samples
from ..integration.steps import horizon_length
from ..proof.arithmetic.assumptions import arithmetic_fault, emulation_fault, processor_fault
from ..proof.arithmetic.rounding import require_finite
from ..proof.expansions.forced import ForcedBound
from . import notices
from .certificate import Certificate
from .offline.evidence import Evidence
from .offline.traces import Traced
from .online import lazy
from .online.engine import Engine, Request, per_sample
from .online.follower import Follower
from .online.known import BOTH_INPUTS, known_input
from .online.tracing import TraceEngine

_IMPROPER = (
    "the full model is improper: its output follows derivatives of its input, so no multiple of the "
    "input's norm bounds the error; certify it without input"
)


class Judge:
    """Applies the evidence to samples, and tells the user what is not proved or too wide."""

    def __init__(self, evidence: Evidence, require_proof: bool, horizon: float | None) -> None:
        self.evidence, self.require_proof = evidence, require_proof
        self.engine = Engine(evidence.error, None, evidence.ceiling)
        self.width = evidence.error.width  # of a sample
        self.is_peak, self._horizon = evidence.weights is not None, horizon
        self.spoiled = ""  # a fault of the processor that was seen in some call
        self._arithmetic_faults = Memo[Backend, str]()
        self._followers = [
            Lazy(partial(self._follower, trace)) for trace in (evidence.error_trace, evidence.output_trace)
        ]

    def _follower(self, trace: Lazy[Traced | None]) -> Follower:
        if (traced := trace()) is None:
            raise InputError(
                "this certifier has nothing to follow a known input with: its model has no B, or it comes from a file "
                "of format version 1; build a new one from the full model and its `.rom`"
            )
        return Follower(traced, self._horizon, self.is_peak)

    def _engine(self, request: Request) -> Engine | TraceEngine:
        if request.u is None and not self.is_peak:
            return self.engine if request.rtol is None else self._with_output()
        return self._trace_engine(with_output=request.rtol is not None)

    def _trace_engine(self, *, with_output: bool) -> TraceEngine:
        error, output = self._followers
        return TraceEngine(error(), output() if with_output else None, is_automatic=self.engine.is_automatic)

    def _traced(self, *, with_input: bool) -> Traced:
        traced = self._followers[0]().traced
        if with_input and not traced.takes_input:
            raise InputError(_IMPROPER)
        return traced

    @property
    def inputs(self) -> int:
        return self._traced(with_input=True).trace.inputs

    def forced(self) -> ForcedBound:
        if self.is_peak:
            return self._peak_gain()
        if (bound := self.evidence.forced()) is None:
            raise InputError(
                "this certifier comes from a file of format version 1 and has no bound alpha on the forced error; "
                "build a new one from the full model and its `.rom`"
            )
        if bound.alpha == math.inf:
            raise InputError(_IMPROPER)
        return bound

    def _peak_gain(self) -> ForcedBound:
        trace = self._traced(with_input=True).trace
        if trace.has_feedthrough:
            raise InputError(
                "the two models may differ in D, so an input of small L2 norm can cause any peak; pass u instead"
            )
        alpha = trace.peak_gain(math.inf if self._horizon is None else horizon_length(self._horizon, trace.dt))
        require_finite(alpha, "the forced error", "change the units of the inputs")
        return ForcedBound(alpha, not trace.assumption)

    def arithmetic_fault(self, backend: Backend) -> str:
        """The back end is tried once. A wrong mode of the processor counts for good: it may be in what is cached."""
        if fault := processor_fault():
            self.spoiled = fault
        fault = self.spoiled or emulation_fault(backend)
        return fault or self._arithmetic_faults.get(backend, lambda: arithmetic_fault(backend))

    def assumption(self, *, with_u: bool = False, backend: Backend | None = None) -> str:
        """What keeps the intervals from being proved, for samples that are multiplied on `backend`."""
        found = self.evidence.assumption or self.arithmetic_fault(backend or backend_of(self.evidence.error.rows))
        if not found and (with_u or self.is_peak):
            return self._traced(with_input=False).trace.assumption
        return found

    def is_proved(self, with_input: bool, *, with_u: bool = False, backend: Backend | None = None) -> bool:
        """Whether `total` is proved. If it is not, the user is told."""
        assumption = self.assumption(with_u=with_u, backend=backend)
        if not assumption and (not with_input or self.forced().proved):
            return True
        reason = f"the bounds are not proved: {assumption}" if assumption else notices.NO_FORCED_PROOF
        notices.report_unproved(reason, self.require_proof)
        return False

    def _with_output(self) -> Engine:
        self.engine.output = self.evidence.output()
        return self.engine

    def request(self, X: Any, input_norm: Any, tol: Any, rtol: float | None, u: Any = None) -> Request:
        """The checked arguments for the samples X, or for blocks of them."""
        count = X.shape[1]
        input_norm = per_sample("input_norm", input_norm, count)
        tol = None if tol is None else per_sample("tol", tol, count)
        rtol = None if rtol is None else checks.number("rtol", rtol)
        if u is not None:
            if np.any(input_norm):
                raise InputError(BOTH_INPUTS)
            u = known_input(u, self.inputs, count, self._horizon)
        if with_input := bool(input_norm if isinstance(input_norm, float) else input_norm.any()):
            with np.errstate(over="ignore", under="ignore"):
                alpha = self.forced().alpha
                input_norm = alpha * input_norm + (input_norm > 0) * (alpha and math.ulp(0.0))  # never 0 by underflow
        proved = self.is_proved(with_input, with_u=u is not None, backend=self.engine.places(X)[0])
        return Request(input_norm, tol, rtol, proved=proved, samples=count, u=u, is_peak=self.is_peak)

    def evaluate(self, X: Any, request: Request, single: bool = False) -> Certificate:
        inspect, engine = partial(self._report_width, X, request), self._engine(request)
        if is_dask(X):
            found = lazy.evaluate(engine, X, request)
        else:
            found = engine.evaluate(X, request)
            inspect(found["delta"], found["upper"])
        if single:
            found = {name: v[0, ...] for name, v in found.items()}
        arrays = found["delta"], found["lower"], found["upper"], found["total"], found.get("accepted")
        tol = found.get("tol", request.tol)
        is_bound = request.proved or not self.assumption(with_u=request.u is not None, backend=self.engine.places(X)[0])
        later = inspect if is_dask(X) else None
        return Certificate(*arrays, is_bound, request.proved, tol, later, found.get("output"), found.get("time"))

    def _report_width(self, X: Any, request: Request, delta: Array, upper: Array) -> None:
        def output_norm(j: int) -> float:
            state = X[:, j : j + 1]
            state, u = state.compute() if is_dask(state) else state, request.u
            if u is None and not self.is_peak:
                return float(self._with_output().output_norms(state)[0])
            return float(self._trace_engine(with_output=True).output_norms(state, u and for_samples(u, [j]))[0])

        notices.report_width(delta, upper, output_norm, self.engine.error.cause)

    def screen(self, X: Any, request: Request) -> Array:
        engine = self._engine(request)
        return lazy.screen(engine, X, request) if is_dask(X) else engine.screen(X, request)
