"""The certifier: offline once, then any number of initial states."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._files import PathLike
from ..backend import Array, Backend, backend_of, checks
from ..backend.arrays import is_dask
from ..backend.linalg import largest, norm
from ..backend.selection import select
from ..errors import InputError
from ..models import LTISystem, ReducedModel
from ..models.reduced import require_pair, with_valid_alpha
from ..proof.forced import ForcedBound
from ..proof.restriction import restricted
from . import lazy, notices, storage
from .certificate import Certificate
from .engine import Engine, Request, as_samples, per_sample
from .offline import Evidence, Lazy, gather


class Certifier:
    """Encloses the L2 output error of `rom` against `fom`, on [0, ∞) or [0, horizon], for any initial state.

    A result that is not proved comes with a `CertificateWarning`, or is a `ProofError` with `require_proof`.

    >>> from morgpu import LTISystem, ReducedModel
    >>> fom = LTISystem([[-1, 0], [0, -2]], None, [1, 1])
    >>> rom = ReducedModel.from_projection(fom, [1, 0])
    >>> Certifier(fom, rom).evaluate([3, 2], tol=1.5)
    Certificate(1 sample; delta 1; 1 accepted; proved)
    """

    def __init__(
        self, fom: LTISystem, rom: ReducedModel, *, horizon: float | None = None, require_proof: bool = False
    ) -> None:
        local, horizon = require_pair(fom, rom), checks.horizon(horizon)
        self._set(gather(fom, local, horizon), with_valid_alpha(fom, rom), horizon, require_proof)
        self._is_proved(False)

    def _set(self, evidence: Evidence, rom: ReducedModel, horizon: float | None, require_proof: bool) -> "Certifier":
        self._evidence, self._rom, self._horizon, self._require_proof = evidence, rom, horizon, require_proof
        self._engine = Engine(evidence.error, None, evidence.ceiling)
        return self

    def _mapped(self, change: Any) -> "Certifier":
        """This certifier with each of its enclosures changed alike."""
        old = self._evidence
        ceiling, output = old.ceiling and change(old.ceiling), Lazy(lambda: change(old.output()))
        evidence = replace(old, error=change(old.error), ceiling=ceiling, output=output)
        return object.__new__(Certifier)._set(evidence, self.rom, self.horizon, self._require_proof)

    @property
    def rom(self) -> ReducedModel:
        return self._rom

    @property
    def is_bound(self) -> bool:
        """Whether the intervals are proved; if not, a small part of their width is estimated."""
        return self._evidence.is_bound

    @property
    def horizon(self) -> float | None:
        return self._horizon

    @property
    def alpha(self) -> float:
        """A bound on the H∞ norm of the error between the two models, computed when it is first needed."""
        self._is_proved(True)
        return self._forced().alpha

    def _forced(self) -> ForcedBound:
        if (bound := self._evidence.forced()) is None:
            raise InputError(
                "this certifier comes from a file of format version 1 and has no bound alpha on the forced error; "
                "build a new one from the full model and its `.rom`"
            )
        return bound

    def _is_proved(self, with_input: bool) -> bool:
        """Whether `total` is proved. If it is not, the user is told."""
        if self.is_bound and (not with_input or self._forced().proved):
            return True
        reason = notices.NO_FORCED_PROOF if self.is_bound else notices.NO_DECAY_PROOF
        notices.report_unproved(reason, self._require_proof)
        return False

    def _with_output(self) -> Engine:
        self._engine.output = self._evidence.output()
        return self._engine

    def _request(self, count: int, input_norm: Any, tol: Any, rtol: float | None) -> Request:
        input_norm = per_sample("input_norm", input_norm, count)
        tol = None if tol is None else per_sample("tol", tol, count)
        if rtol is not None:
            rtol = checks.number("rtol", rtol)
            self._with_output()
        if with_input := bool(input_norm if isinstance(input_norm, float) else input_norm.any()):
            with np.errstate(over="ignore", under="ignore"):
                alpha = self._forced().alpha
                input_norm = alpha * input_norm + (input_norm > 0) * (alpha and math.ulp(0.0))  # never 0 by underflow
        return Request(input_norm, tol, rtol, proved=self._is_proved(with_input))

    def evaluate(self, X: Any, *, input_norm: Any = 0.0, tol: Any = None, rtol: float | None = None) -> Certificate:
        """Certify the columns of X, of shape (N, k) or (N,). A Dask array gives lazy results.

        A sample is accepted if alpha * input_norm + upper <= tol + rtol * ‖y‖, where ‖y‖ is a lower
        bound on the L2 norm of its own free response. `input_norm` and `tol` are numbers, or one
        for each sample.
        """
        X, single = as_samples(X, self._engine.error.width)
        return self._evaluate(X, self._request(X.shape[1], input_norm, tol, rtol), single)

    def _evaluate(self, X: Any, request: Request, single: bool = False) -> Certificate:
        inspect = partial(self._report_width, X)
        if is_dask(X):
            found = lazy.evaluate(self._engine, X, request)
        else:
            found = self._engine.evaluate(X, request)
            inspect(found["delta"], found["upper"])
        if single:
            found = {name: v[0, ...] for name, v in found.items()}
        arrays = found["delta"], found["lower"], found["upper"], found["total"], found.get("accepted")
        tol = found.get("tol", request.tol)
        return Certificate(*arrays, self.is_bound, request.proved, tol, inspect if is_dask(X) else None)

    def _report_width(self, X: Any, delta: Array, upper: Array) -> None:
        def output_norm(j: int) -> float:
            state = X[:, j : j + 1]
            return float(self._with_output().output_norms(state.compute() if is_dask(state) else state)[0])

        notices.report_width(delta, upper, output_norm, self._engine.error.cause)

    def screen(self, X: Any, tol: Any = None, *, input_norm: Any = 0.0, rtol: float | None = None) -> Array:
        """`evaluate(...).accepted`, from only as many rows of the error map as each sample needs."""
        if tol is None and rtol is None:
            raise InputError("screen needs a tolerance: pass tol or rtol")
        X, single = as_samples(X, self._engine.error.width)
        request = self._request(X.shape[1], input_norm, tol, rtol)
        accepted = lazy.screen(self._engine, X, request) if is_dask(X) else self._engine.screen(X, request)
        return accepted[0, ...] if single else accepted

    def restrict(self, basis: Any) -> "Certifier":
        """A certifier for the coefficients v of x0 = basis @ v, whose cost does not depend on N."""
        error = self._engine.error
        basis = checks.columns("basis", basis, backend_of(error.rows), error.width, copy=True)
        if basis.shape[1] == 0:
            raise InputError("the basis has no columns")
        return self._mapped(lambda enclosure: restricted(enclosure, basis))

    def worst_case(self) -> tuple[float, Array]:
        """The largest error of a state (or coefficient vector) of Euclidean norm 1, and that state."""
        error = self._engine.error
        backend = backend_of(error.rows)
        F = error.head
        if error.guides:  # the rows that were dropped still count along the guides
            rest = backend.asarray(error.coupling[error.depth :]) @ error.rows[: error.guides, :]
            F = backend.xp.concat([F, rest])
        x0 = backend.zeros(error.width) + 1.0
        if size := largest(F):
            F = F / size
            x0 = backend.xp.linalg.eigh(F @ F.T)[1][:, -1] @ F
        x0 = x0 / norm(x0)
        return float(self.evaluate(x0).delta), x0

    def to(self, backend: str | Backend) -> "Certifier":
        """This certifier on "numpy", "cupy", "torch" or "auto". On CuPy, samples on the host are streamed."""
        target = select(backend)
        return self._mapped(lambda enclosure: enclosure.to(target))

    def save(self, path: PathLike) -> None:
        """Write one file, with the reduced model, that `load_certifier` opens without the full model."""
        storage.write(path, self._contents())

    def _contents(self) -> storage.Contents:
        held = self._evidence
        return storage.Contents(
            held.error, held.output(), held.ceiling, held.forced(), self.rom, self.is_bound, self.horizon
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (self._contents(), self._require_proof)

    def __repr__(self) -> str:
        horizon = "" if self.horizon is None else f", horizon={self.horizon:g}"
        return f"Certifier({self.rom!r}, states={self._engine.error.width}{horizon}, is_bound={self.is_bound})"


def load_certifier(path: PathLike, *, backend: str = "numpy", require_proof: bool = False) -> Certifier:
    """Open a file written by `Certifier.save` or `morgpu reduce`. Its reduced model is `.rom`."""
    certifier = _restore(storage.read(path), require_proof).to(backend)
    certifier._is_proved(False)
    return certifier


def _restore(saved: storage.Contents, require_proof: bool) -> Certifier:
    evidence = Evidence(
        saved.error, saved.ceiling, Lazy(lambda: saved.output), Lazy(lambda: saved.forced), saved.is_bound
    )
    return object.__new__(Certifier)._set(evidence, saved.rom, saved.horizon, require_proof)
