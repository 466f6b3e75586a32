"""From checked arguments to verdicts: the inside of a certifier."""

import math
from functools import partial
from typing import Any

import numpy as np

from .. import checks
from ..backend import Array
from ..backend.arrays import is_dask
from ..errors import InputError
from ..proof.forced import ForcedBound
from . import notices
from .certificate import Certificate
from .offline.evidence import Evidence
from .online import lazy
from .online.engine import Engine, Request, per_sample


class Judge:
    """Applies the evidence to samples, and tells the user what is not proved or too wide."""

    def __init__(self, evidence: Evidence, require_proof: bool) -> None:
        self.evidence, self.require_proof = evidence, require_proof
        self.engine = Engine(evidence.error, None, evidence.ceiling)
        self.width = evidence.error.width  # of a sample

    def forced(self) -> ForcedBound:
        if (bound := self.evidence.forced()) is None:
            raise InputError(
                "this certifier comes from a file of format version 1 and has no bound alpha on the forced error; "
                "build a new one from the full model and its `.rom`"
            )
        if bound.alpha == math.inf:
            raise InputError(
                "the full model is improper: its output follows derivatives of its input, so no multiple of the "
                "input's norm bounds the error; certify it without input"
            )
        return bound

    def is_proved(self, with_input: bool) -> bool:
        """Whether `total` is proved. If it is not, the user is told."""
        if self.evidence.is_bound and (not with_input or self.forced().proved):
            return True
        reason = (
            notices.NO_FORCED_PROOF
            if self.evidence.is_bound
            else f"the bounds are not proved: {self.evidence.assumption}"
        )
        notices.report_unproved(reason, self.require_proof)
        return False

    def _with_output(self) -> Engine:
        self.engine.output = self.evidence.output()
        return self.engine

    def request(self, count: int, input_norm: Any, tol: Any, rtol: float | None) -> Request:
        input_norm = per_sample("input_norm", input_norm, count)
        tol = None if tol is None else per_sample("tol", tol, count)
        if rtol is not None:
            rtol = checks.number("rtol", rtol)
            self._with_output()
        if with_input := bool(input_norm if isinstance(input_norm, float) else input_norm.any()):
            with np.errstate(over="ignore", under="ignore"):
                alpha = self.forced().alpha
                input_norm = alpha * input_norm + (input_norm > 0) * (alpha and math.ulp(0.0))  # never 0 by underflow
        return Request(input_norm, tol, rtol, proved=self.is_proved(with_input), samples=count)

    def evaluate(self, X: Any, request: Request, single: bool = False) -> Certificate:
        inspect = partial(self._report_width, X)
        if is_dask(X):
            found = lazy.evaluate(self.engine, X, request)
        else:
            found = self.engine.evaluate(X, request)
            inspect(found["delta"], found["upper"])
        if single:
            found = {name: v[0, ...] for name, v in found.items()}
        arrays = found["delta"], found["lower"], found["upper"], found["total"], found.get("accepted")
        tol = found.get("tol", request.tol)
        return Certificate(*arrays, self.evidence.is_bound, request.proved, tol, inspect if is_dask(X) else None)

    def _report_width(self, X: Any, delta: Array, upper: Array) -> None:
        def output_norm(j: int) -> float:
            state = X[:, j : j + 1]
            return float(self._with_output().output_norms(state.compute() if is_dask(state) else state)[0])

        notices.report_width(delta, upper, output_norm, self.engine.error.cause)

    def screen(self, X: Any, request: Request) -> Array:
        return lazy.screen(self.engine, X, request) if is_dask(X) else self.engine.screen(X, request)
