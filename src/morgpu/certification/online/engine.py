"""The online step over all the samples."""

import math
import sys
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ... import checks
from ..._cache import Memo
from ...backend import HOST, Array, Backend, backend_of, is_array, to_host
from ...backend.chunks import for_each_chunk, host_width, is_by_column
from ...backend.compiled import compiled
from ...backend.linalg import clip
from ...backend.selection import PAYS_SAMPLES, select
from ...errors import InputError
from ...integration.piecewise import Piecewise, for_samples
from ...proof.enclosures.enclosure import Blocks, Enclosure, Stage
from ...proof.enclosures.interval import PRECISION
from ...proving.blocks import blocked_stage
from .chunk import Chunk, evaluate_chunk
from .products import enclose_one
from .screening import PILOT, ROUGH, screen_chunk, screening_stages

_WORTH_BLOCKS = 3000  # samples, whose saving pays for the set-up
_LONG = 2000  # states
_WORTH_LOADING = 1e8  # entries of the samples, for the compiled loops


@dataclass(frozen=True)
class Request:
    """Checked arguments. `forced` (alpha times the input norm) and `tol` are numbers or one for each sample."""

    forced: Any
    tol: Any | None
    rtol: float | None
    first: int = 0  # the number of the first sample, for error messages
    workers_backend: str = "auto"  # what the workers of a cluster compute on
    proved: bool = True  # whether `total` will be
    samples: int = 0  # in the whole call, of which this may be a part
    u: Piecewise | None = None
    is_peak: bool = False

    @property
    def fields(self) -> tuple[str, ...]:
        extra = ("accepted", "tol") if self.rtol is not None else () if self.tol is None else ("accepted",)
        return ("delta", "lower", "upper", "total", *extra, *(("output", "time") if self.is_peak else ()))

    @property
    def is_plain(self) -> bool:
        """Whether the same numbers apply to every sample."""
        return self.rtol is None and isinstance(self.forced, float) and not isinstance(self.tol, np.ndarray)

    def part(self, columns: slice) -> "Request":
        forced, tol = (v if v is None or isinstance(v, float) else v[columns] for v in (self.forced, self.tol))
        return replace(
            self, forced=forced, tol=tol, u=self.u and for_samples(self.u, columns), first=self.first + columns.start
        )


@dataclass
class Engine:
    """The enclosures of the error and, for relative tolerances, of the output; with copies where samples live.

    With a horizon, `ceiling` encloses the error over all time, which is the better upper bound for some samples.
    """

    error: Enclosure
    output: Enclosure | None = None
    ceiling: Enclosure | None = None
    is_automatic: bool = False  # whether each call chooses its device, by its size
    _copies: Memo[tuple[Backend, Enclosure], Enclosure] = field(default_factory=Memo, repr=False)
    _stages: Memo[tuple[Backend, Enclosure, float], Stage | None] = field(default_factory=Memo, repr=False)
    _compiled: Memo[tuple[Backend, Enclosure, float], Stage | None] = field(default_factory=Memo, repr=False)

    def _on(self, backend: Backend, original: Enclosure | None) -> Enclosure:
        assert original is not None
        if backend == backend_of(original.rows):
            return original
        return self._copies.get((backend, original), lambda: original.to(backend))

    def _blocked(self, backend: Backend, enclosure: Enclosure, request: Request, precision: float) -> Stage | None:
        """Its stage with blocks. Only the size of the call decides, so results never depend on earlier calls."""
        if request.samples < _WORTH_BLOCKS or enclosure.width < _LONG or not enclosure.allowance:
            return None

        def make() -> Stage | None:
            stage = blocked_stage(enclosure, precision)
            return stage and stage.to(backend, self._on(backend, enclosure))

        key = (backend, enclosure, precision)
        plain = self._stages.get(key, make)
        if backend.is_numpy and request.samples * enclosure.width >= _WORTH_LOADING:
            return self._compiled.get(key, lambda: _with_loops(plain))
        return plain

    def first_stage(self, backend: Backend, request: Request) -> tuple[Enclosure, Stage]:
        """The error's enclosure on this back end, and the stage that a call of this size starts with."""
        error = self._on(backend, self.error)
        return error, self._blocked(backend, self.error, request, PRECISION) or error.stage(error.first_depth)

    @property
    def nbytes(self) -> int:
        return sum(e.rows.nbytes for e in (self.error, self.output, self.ceiling) if e is not None)

    def places(self, X: Any) -> tuple[Backend, Backend]:
        """Where to compute, and where the results go. Samples on the host go to our device."""
        home, ours = backend_of(X), backend_of(self.error.rows)
        if self.is_automatic and home.is_numpy:
            ours = select("auto", pays=math.prod(X.shape) >= PAYS_SAMPLES)
        return ours if home.is_numpy and ours.name in ("cupy", "torch") else home, home

    def _chunk(self, X: Array, request: Request, pieces: list[slice] | None = None) -> Chunk:
        backend = backend_of(X)
        limit = request.tol if request.tol is not None else 0.0 if request.rtol is not None else math.inf
        forced, limit = (v if isinstance(v, float) else backend.asarray(v) for v in (request.forced, limit))
        if request.rtol is not None:
            parts = (Chunk(X[:, piece], request.first + piece.start) for piece in pieces or [slice(0, X.shape[1])])
            assert self.output is not None
            output, blocked = self._on(backend, self.output), self._blocked(backend, self.output, request, PRECISION)
            sizes = backend.xp.concat([evaluate_chunk(output, part, blocked).lower for part in parts])
            limit = with_relative(limit, request.rtol, sizes)
        return Chunk(X, request.first, forced, limit)

    def evaluate(self, X: Any, request: Request) -> dict[str, Array]:
        found = self._evaluate(self.error, X, request)
        if self.ceiling is not None:
            xp, whole = (
                backend_of(found["upper"]).xp,
                self._evaluate(self.ceiling, X, replace(request, tol=None, rtol=None)),
            )
            found |= {name: xp.minimum(found[name], whole["upper"]) for name in ("delta", "upper")}
            found["total"] = xp.minimum(found["total"], whole["total"])
            if "accepted" in found:
                limit = found.get("tol", request.tol)
                limit = limit if isinstance(limit, float) else backend_of(found["total"]).asarray(limit)
                found["accepted"] = found["total"] <= limit
        return found

    def screen(self, X: Any, request: Request) -> Array:
        accepted = self._screen(self.error, X, request)
        if self.ceiling is None or bool(backend_of(accepted).xp.all(accepted)):
            return accepted
        if request.rtol is not None:
            return self.evaluate(X, request)["accepted"]
        return accepted | self._screen(self.ceiling, X, request)

    def output_norms(self, X: Any) -> Array:
        """Upper bounds on the L2 norms of the samples' own free responses."""
        assert self.output is not None
        return self._evaluate(self.output, X, Request(0.0, None, None))["upper"]

    def _evaluate(self, enclosure: Enclosure, X: Any, request: Request) -> dict[str, Array]:
        backend, home = self.places(X)
        error, count = self._on(backend, enclosure), X.shape[1]
        if count == 1 and backend.is_numpy and isinstance(X, np.ndarray) and request.is_plain:
            limit = math.inf if request.tol is None else request.tol
            bounds = enclose_one(error.stage(error.first_depth), X[:, 0], request.forced, limit)
            if not (bounds.unsafe or bounds.coarse or error.energy):
                return {name: np.array([getattr(bounds, name)]) for name in request.fields}
        blocked = self._blocked(backend, enclosure, request, PRECISION)
        results = {name: _empty(backend, count, name == "accepted") for name in request.fields}

        def work(part: Array, columns: slice) -> None:
            chunk = self._chunk(part, request.part(columns))
            bounds = evaluate_chunk(error, chunk, blocked)
            for name, target in results.items():
                target[columns] = chunk.limit if name == "tol" else getattr(bounds, name)

        for_each_chunk(X, work, backend, error.rows.shape[0], "certifying")
        return results if home == backend else {name: home.asarray(v) for name, v in results.items()}

    def _screen(self, enclosure: Enclosure, X: Any, request: Request) -> Array:
        backend, home = self.places(X)
        error, count = self._on(backend, enclosure), X.shape[1]
        stages = []
        if count >= 4 * PILOT and error.width * error.first_depth >= 20_000:
            columns = slice(count // 2, count // 2 + PILOT)
            pilot = self._chunk(backend.asarray(X[:, columns]), request.part(columns))
            rough = self._blocked(backend, enclosure, request, ROUGH)
            stages = screening_stages(error, pilot, rough, gather_cost=20 if is_by_column(X) else 100)
        if not stages:
            return self._evaluate(enclosure, X, request)["accepted"]
        accepted, rows = _empty(backend, count, True), error.rows.shape[0]
        # Later stages see few samples, so several chunks of `evaluate` go together to keep their products wide.
        width = host_width(X, rows) if backend.is_numpy else count
        blocked = self._blocked(backend, enclosure, request, PRECISION)

        def work(part: Array, columns: slice) -> None:
            pieces = [slice(i, min(i + width, part.shape[1])) for i in range(0, part.shape[1], width)]
            accepted[columns] = screen_chunk(
                error, self._chunk(part, request.part(columns), pieces), stages, pieces, blocked
            )

        for_each_chunk(X, work, backend, rows, "screening", merged=10)
        return home.asarray(accepted)

    def to(self, backend: Backend | None) -> "Engine":
        """With None, each call chooses."""
        if backend is None:
            return replace(self, is_automatic=True)
        output, ceiling = (e and self._on(backend, e) for e in (self.output, self.ceiling))
        return Engine(self._on(backend, self.error), output, ceiling)

    def portable(self, with_output: bool) -> "Engine":
        """A copy on the host with nothing cached, for other processes."""
        output, ceiling = (e and e.to(HOST) for e in (self.output if with_output else None, self.ceiling))
        return Engine(self.error.to(HOST), output, ceiling)


def with_relative(tol: Any, rtol: float, sizes: Array) -> Array:
    """tol + rtol sizes. It stays finite, or it would accept an infinite bound."""
    with np.errstate(over="ignore"):
        return clip(tol + rtol * sizes, 0.0, sys.float_info.max)


def _with_loops(stage: Stage | None) -> Stage | None:
    if stage is None or stage.blocks is None or (loops := compiled("stretches")) is None:
        return stage
    left, right, length, _ = stage.blocks
    return replace(stage, blocks=Blocks(left, right, length, loops.Stretches(left, right, length, stage.weights)))


def _empty(backend: Backend, count: int, boolean: bool) -> Array:
    return backend.xp.empty(count, dtype=backend.xp.bool if boolean else backend.xp.float64, device=backend.device)


def as_samples(X: Any, order: int) -> tuple[Any, bool]:
    """X with one state a column, not copied, and whether it was a single state."""
    on_disk = not is_array(X) and not checks.is_sparse(X) and all(hasattr(X, a) for a in ("shape", "dtype", "chunks"))
    if on_disk:  # HDF5, Zarr, Dask: read in slices
        checks.check_real("initial states", np.dtype(X.dtype))
    else:
        X = checks.real_array("initial states", X)
    checks.check_columns("initial states", tuple(X.shape), order)
    return (X[:][:, None], True) if len(X.shape) == 1 else (X, False)


def per_sample(name: str, value: Any, count: int) -> Any:
    """`value` as a float, or as a host array with one entry for each sample; finite and not negative."""
    if type(value) is float and 0 <= value < math.inf:
        return value
    values = to_host(checks.real_array(name, value))
    if values.ndim == 0:
        return checks.number(name, value)
    if values.shape != (count,):
        raise InputError(f"{name} has shape {values.shape}, but must be a number or one for each of {count} samples")
    values = checks.dense(name, values, HOST)
    if (values < 0).any():
        raise InputError(f"{name} is negative for sample {int(np.argmax(values < 0))}")
    return values
