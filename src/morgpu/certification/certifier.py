"""The certifier: offline once, then any number of initial states."""

import threading
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._files import PathLike
from .._progress import stage
from ..backend import Array, Backend, backend_of, checks
from ..backend.arrays import is_dask
from ..backend.linalg import largest, norm
from ..backend.selection import select
from ..backend.threads import single_threaded
from ..equations.scaling import unscale_rows
from ..equations.stability import require_stable
from ..errors import InputError
from ..models import LTISystem, ReducedModel
from ..models.dynamics import Dynamics, check_range
from ..models.reduced import require_pair, with_valid_alpha
from . import lazy, storage
from .certificate import Certificate
from .enclosure import Enclosure, compress, guide_rows, restricted
from .engine import Engine, Request, as_samples, per_sample
from .error_map import NAME, ResponseMap, error_map, output_map
from .horizon import on_horizon


class Certifier:
    """Encloses the L2 output error of `rom` against `fom`, on [0, ∞) or [0, horizon], for any initial state.

    >>> from morgpu import LTISystem, ReducedModel
    >>> fom = LTISystem([[-1, 0], [0, -2]], None, [1, 1])
    >>> rom = ReducedModel.from_projection(fom, [1, 0])
    >>> Certifier(fom, rom).evaluate([3, 2], tol=1.5)
    Certificate(1 sample; delta 1; 1 accepted; proved)
    """

    def __init__(self, fom: LTISystem, rom: ReducedModel, *, horizon: float | None = None) -> None:
        local, rom = require_pair(fom, rom), with_valid_alpha(fom, rom)
        if horizon is not None:
            horizon = (
                None
                if np.ndim(horizon) == 0 and horizon == np.inf
                else checks.number("horizon", horizon, positive=True)
            )
        for part in {local.free, local.forced or local.free}:
            require_stable(part.A, NAME)
        for name, M in (("A", local.free.A), ("C", local.free.C), ("state map", local.state_map)):
            check_range(f"the reduced model's {name}", M)

        def build(dynamics: Dynamics) -> None:
            full, weights = dynamics.expansion, dynamics.pencil.weights
            training = None if local._training is None else dynamics.scaled(local._training)
            with stage("error map") as report:
                with single_threaded(local.free.order < 200 and full.S.shape[0] < 500):
                    guides = guide_rows(training, dynamics.backend, fom.order)
                    error = error_map(full, local.free.A, local.free.C, unscale_rows(local.state_map.T, weights).T)
                report(0.3)
                finish = partial(_enclose, guides=guides, weights=weights, horizon=horizon)
                self._set(Engine(finish(error)), lambda: finish(output_map(full)), rom, full.proved, horizon)

        fom._with_dynamics(build)

    def _set(
        self,
        engine: Engine,
        make_output: Callable[[], Enclosure] | None,
        rom: ReducedModel,
        is_bound: bool,
        horizon: float | None,
    ) -> "Certifier":
        self._engine, self._make_output, self._rom = engine, make_output, rom
        self._is_bound, self._horizon = is_bound, horizon
        self._lock = threading.Lock()
        return self

    def _derived(self, engine: Engine, make_output: Callable[[], Enclosure]) -> "Certifier":
        return object.__new__(Certifier)._set(engine, make_output, self.rom, self.is_bound, self.horizon)

    @property
    def rom(self) -> ReducedModel:
        return self._rom

    @property
    def is_bound(self) -> bool:
        """Whether the intervals are proved; if not, a small part of their width is estimated."""
        return self._is_bound

    @property
    def horizon(self) -> float | None:
        return self._horizon

    def _output(self) -> Enclosure:
        """The enclosure of the output's own norm, which only relative tolerances and files need."""
        with self._lock:
            if self._engine.output is None:
                assert self._make_output is not None
                self._engine.output, self._make_output = self._make_output(), None
            return self._engine.output

    def _request(self, count: int, input_norm: Any, tol: Any, rtol: float | None) -> Request:
        input_norm = per_sample("input_norm", input_norm, count)
        if self.rom.alpha is None and np.any(input_norm):
            raise InputError(
                f"input_norm is not zero, but this reduced model ({self.rom.info.method}) has no bound alpha on its "
                'forced error against this full model; reduce it with a method that has one, such as "bt-aug" or '
                '"bt-irka", give fit the input norm, or give ReducedModel an alpha'
            )
        if rtol is not None:
            rtol = checks.number("rtol", rtol)
            self._output()
        return Request(
            (self.rom.alpha or 0.0) * input_norm, None if tol is None else per_sample("tol", tol, count), rtol
        )

    def evaluate(self, X: Any, *, input_norm: Any = 0.0, tol: Any = None, rtol: float | None = None) -> Certificate:
        """Certify the columns of X, of shape (N, k) or (N,). A Dask array gives lazy results.

        A sample is accepted if alpha * input_norm + upper <= tol + rtol * ‖y‖, where ‖y‖ is a lower
        bound on the L2 norm of its own free response. `input_norm` and `tol` are numbers, or one
        for each sample.
        """
        X, single = as_samples(X, self._engine.error.width)
        return self._evaluate(X, self._request(X.shape[1], input_norm, tol, rtol), single)

    def _evaluate(self, X: Any, request: Request, single: bool = False) -> Certificate:
        found = lazy.evaluate(self._engine, X, request) if is_dask(X) else self._engine.evaluate(X, request)
        if single:
            found = {name: v[0, ...] for name, v in found.items()}
        proved = self.is_bound and (self.rom.info.alpha_is_bound or not np.any(request.forced))
        arrays = found["delta"], found["lower"], found["upper"], found["total"], found.get("accepted")
        return Certificate(*arrays, self.is_bound, proved, found.get("tol", request.tol))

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
        return self._derived(Engine(restricted(error, basis)), lambda: restricted(self._output(), basis))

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
        return self._derived(self._engine.to(target), lambda: self._output().to(target))

    def save(self, path: PathLike) -> None:
        """Write one file, with the reduced model, that `load_certifier` opens without the full model."""
        storage.write(path, self._contents())

    def _contents(self) -> storage.Contents:
        return storage.Contents(self._engine.error, self._output(), self.rom, self.is_bound, self.horizon)

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (self._contents(),)

    def __repr__(self) -> str:
        horizon = "" if self.horizon is None else f", horizon={self.horizon:g}"
        return f"Certifier({self.rom!r}, states={self._engine.error.width}{horizon}, is_bound={self.is_bound})"


def load_certifier(path: PathLike, *, backend: str = "numpy") -> Certifier:
    """Open a file written by `Certifier.save` or `morgpu reduce`. Its reduced model is `.rom`."""
    return _restore(storage.read(path)).to(backend)


def _restore(saved: storage.Contents) -> Certifier:
    engine = Engine(saved.error, saved.output)
    return object.__new__(Certifier)._set(engine, None, saved.rom, saved.is_bound, saved.horizon)


def _enclose(response: ResponseMap, guides: Array, weights: Array | None, horizon: float | None) -> Enclosure:
    return compress(response if horizon is None else on_horizon(response, horizon), guides, weights)
