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
from ...proof.enclosures.enclosure import Enclosure, Stage
from ...proof.enclosures.interval import PRECISION
from ...proving.blocks import blocked_stage
from .chunk import Chunk, evaluate_chunk, for_columns
from .products import enclose_one
from .screening import PILOT, ROUGH, screen_chunk, screening_stages
from .stages import Copies, Stages

_WORTH_BLOCKS = 3000  # samples, whose saving pays for the set-up
_LONG = 2000  # states, from which the rows have stretches that are worth compressing
_WORTH_LOADING = 1e8  # entries of the samples, whose saving pays for loading the compiled loops
_WORTH_A_PILOT = 4 * PILOT  # samples; with fewer, planning the stages costs more than they save
_WORTH_SCREENING = 20_000  # entries of the first stage's rows, likewise
_GATHER_COST_BY_COLUMN = 20  # of reading a sample again, in rows of the product, if its entries are contiguous
_GATHER_COST_BY_ROW = 100  # and if they are scattered
_MERGED_CHUNKS = 10  # later stages see few samples, so this many chunks go together to keep their products wide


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
        """The names of the arrays that answer this request."""
        names = ["delta", "lower", "upper", "total"]
        if self.rtol is not None:
            names += ["accepted", "tol"]
        elif self.tol is not None:
            names += ["accepted"]
        if self.is_peak:
            names += ["output", "time"]
        return tuple(names)

    @property
    def is_plain(self) -> bool:
        """Whether the same numbers apply to every sample."""
        return self.rtol is None and isinstance(self.forced, float) and not isinstance(self.tol, np.ndarray)

    @property
    def absolute_limit(self) -> Any:
        """The most that `total` may be, before the relative tolerance is added."""
        if self.tol is not None:
            return self.tol
        return math.inf if self.rtol is None else 0.0

    def part(self, columns: slice) -> "Request":
        """The request for these of its samples."""
        return replace(
            self,
            forced=for_columns(self.forced, columns),
            tol=for_columns(self.tol, columns),
            u=None if self.u is None else for_samples(self.u, columns),
            first=self.first + columns.start,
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
    copies: Copies = field(default_factory=Copies, repr=False)
    _with_blocks: Memo[tuple[Backend, Enclosure, float], Stage | None] = field(default_factory=Memo, repr=False)
    _with_loops: Memo[tuple[Backend, Enclosure, float], Stage | None] = field(default_factory=Memo, repr=False)

    @property
    def nbytes(self) -> int:
        """The size of the rows of all enclosures."""
        return sum(e.rows.nbytes for e in (self.error, self.output, self.ceiling) if e is not None)

    def places(self, X: Any) -> tuple[Backend, Backend]:
        """Where to compute, and where the results go. Samples on the host go to our device."""
        home = backend_of(X)
        if not home.is_numpy:
            return home, home
        if self.is_automatic:
            ours = select("auto", pays=math.prod(X.shape) >= PAYS_SAMPLES)
        else:
            ours = backend_of(self.error.rows)
        if ours.name in ("cupy", "torch"):
            return ours, home
        return home, home

    def first_stage(self, backend: Backend, request: Request) -> tuple[Stages, Stage]:
        """The error's stages on this back end, and the stage that a call of this size starts with."""
        stages = self.copies.on(backend, self.error)
        return stages, self._blocked(backend, self.error, request, PRECISION) or stages.first

    def evaluate(self, X: Any, request: Request) -> dict[str, Array]:
        """The arrays that `request.fields` names, with an entry for each column of X."""
        found = self._evaluate(self.error, X, request)
        if self.ceiling is None:
            return found
        all_time = self._evaluate(self.ceiling, X, replace(request, tol=None, rtol=None))
        backend = backend_of(found["upper"])
        found["delta"] = backend.xp.minimum(found["delta"], all_time["upper"])
        found["upper"] = backend.xp.minimum(found["upper"], all_time["upper"])
        found["total"] = backend.xp.minimum(found["total"], all_time["total"])
        if "accepted" in found:
            found["accepted"] = found["total"] <= _moved(found.get("tol", request.tol), backend)
        return found

    def screen(self, X: Any, request: Request) -> Array:
        """`evaluate(X, request)["accepted"]`, from fewer rows where that pays."""
        accepted = self._screen(self.error, X, request)
        if self.ceiling is None or bool(backend_of(accepted).xp.all(accepted)):
            return accepted
        if request.rtol is not None:  # the ceiling's own pass would take the outputs' norms again
            return self.evaluate(X, request)["accepted"]
        return accepted | self._screen(self.ceiling, X, request)

    def output_norms(self, X: Any) -> Array:
        """Upper bounds on the L2 norms of the samples' own free responses."""
        assert self.output is not None
        return self._evaluate(self.output, X, Request(forced=0.0, tol=None, rtol=None))["upper"]

    def to(self, backend: Backend | None) -> "Engine":
        """An engine that computes on `backend`. With None, each call chooses."""
        if backend is None:
            return replace(self, is_automatic=True)
        return Engine(
            error=self.copies.on(backend, self.error).enclosure,
            output=None if self.output is None else self.copies.on(backend, self.output).enclosure,
            ceiling=None if self.ceiling is None else self.copies.on(backend, self.ceiling).enclosure,
        )

    def portable(self, with_output: bool) -> "Engine":
        """A copy on the host with nothing cached, for other processes."""
        output = self.output if with_output else None
        return Engine(
            error=self.error.to(HOST),
            output=None if output is None else output.to(HOST),
            ceiling=None if self.ceiling is None else self.ceiling.to(HOST),
        )

    def _blocked(self, backend: Backend, enclosure: Enclosure, request: Request, precision: float) -> Stage | None:
        """Its stage with blocks, or None. Only the size of the call decides, so no result depends on earlier calls."""
        if request.samples < _WORTH_BLOCKS or enclosure.width < _LONG or not enclosure.allowance:
            return None

        def make() -> Stage | None:
            on_host = blocked_stage(enclosure, precision)
            if on_host is None:
                return None
            return on_host.to(backend, self.copies.on(backend, enclosure).enclosure)

        key = (backend, enclosure, precision)
        stage = self._with_blocks.get(key, make)
        if backend.is_numpy and request.samples * enclosure.width >= _WORTH_LOADING:
            return self._with_loops.get(key, lambda: _with_compiled_loops(stage))
        return stage

    def _chunk(self, X: Array, request: Request, pieces: list[slice] | None = None) -> Chunk:
        """These samples with their limits. The outputs' norms are taken for each of `pieces`, or for all at once."""
        backend = backend_of(X)
        forced = _moved(request.forced, backend)
        limit = _moved(request.absolute_limit, backend)
        if request.rtol is not None:
            assert self.output is not None
            stages = self.copies.on(backend, self.output)
            blocked = self._blocked(backend, self.output, request, PRECISION)
            sizes = []
            for piece in pieces or [slice(0, X.shape[1])]:
                part = Chunk(X[:, piece], request.first + piece.start)
                sizes.append(evaluate_chunk(stages, part, blocked).lower)
            limit = with_relative(limit, request.rtol, backend.xp.concat(sizes))
        return Chunk(X, request.first, forced, limit)

    def _evaluate(self, enclosure: Enclosure, X: Any, request: Request) -> dict[str, Array]:
        """As `evaluate`, from this one enclosure."""
        backend, home = self.places(X)
        stages = self.copies.on(backend, enclosure)
        count = X.shape[1]
        is_one_host_state = count == 1 and backend.is_numpy and isinstance(X, np.ndarray)
        if is_one_host_state and request.is_plain:
            bounds = enclose_one(stages.first, X[:, 0], request.forced, request.absolute_limit)
            needs_more = bounds.unsafe or bounds.coarse or enclosure.energy  # rescaling, all rows, or its own energy
            if not needs_more:
                return {name: np.array([getattr(bounds, name)]) for name in request.fields}
        blocked = self._blocked(backend, enclosure, request, PRECISION)
        results = {name: _empty_result(backend, name, count) for name in request.fields}

        def work(part: Array, columns: slice) -> None:
            chunk = self._chunk(part, request.part(columns))
            bounds = evaluate_chunk(stages, chunk, blocked)
            for name, target in results.items():
                target[columns] = chunk.limit if name == "tol" else getattr(bounds, name)

        for_each_chunk(X, work, backend, enclosure.rows.shape[0], "certifying")
        if home == backend:
            return results
        return {name: home.asarray(values) for name, values in results.items()}

    def _plan(self, backend: Backend, enclosure: Enclosure, X: Any, request: Request) -> list[Stage]:
        """The stages to screen X with, judged on a pilot from its middle. There are none if screening does not pay."""
        count = X.shape[1]
        if count < _WORTH_A_PILOT or enclosure.width * enclosure.first_depth < _WORTH_SCREENING:
            return []
        columns = slice(count // 2, count // 2 + PILOT)
        pilot = self._chunk(backend.asarray(X[:, columns]), request.part(columns))
        rough = self._blocked(backend, enclosure, request, ROUGH)
        gather_cost = _GATHER_COST_BY_COLUMN if is_by_column(X) else _GATHER_COST_BY_ROW
        return screening_stages(self.copies.on(backend, enclosure), pilot, rough, gather_cost)

    def _screen(self, enclosure: Enclosure, X: Any, request: Request) -> Array:
        """As `screen`, from this one enclosure."""
        backend, home = self.places(X)
        stages = self.copies.on(backend, enclosure)
        plan = self._plan(backend, enclosure, X, request)
        if not plan:
            return self._evaluate(enclosure, X, request)["accepted"]
        count = X.shape[1]
        rows = enclosure.rows.shape[0]
        accepted = _empty_result(backend, "accepted", count)
        width = host_width(X, rows) if backend.is_numpy else count  # of the chunks of `evaluate`
        blocked = self._blocked(backend, enclosure, request, PRECISION)

        def work(part: Array, columns: slice) -> None:
            pieces = slices(part.shape[1], width)
            chunk = self._chunk(part, request.part(columns), pieces)
            accepted[columns] = screen_chunk(stages, chunk, plan, pieces, blocked)

        for_each_chunk(X, work, backend, rows, "screening", merged=_MERGED_CHUNKS)
        return home.asarray(accepted)


def slices(count: int, width: int) -> list[slice]:
    """range(count) in runs of this width. The last may be shorter."""
    return [slice(start, min(start + width, count)) for start in range(0, count, width)]


def with_relative(tol: Any, rtol: float, sizes: Array) -> Array:
    """tol + rtol sizes. It stays finite, or it would accept an infinite bound."""
    with np.errstate(over="ignore"):
        return clip(tol + rtol * sizes, 0.0, sys.float_info.max)


def _moved(values: Any, backend: Backend) -> Any:
    """A number as it is, and an array on `backend`."""
    return values if isinstance(values, float) else backend.asarray(values)


def _with_compiled_loops(stage: Stage | None) -> Stage | None:
    """The stage with compiled loops for its blocks, or as it is where they cannot be had."""
    if stage is None or stage.blocks is None:
        return stage
    loops = compiled("stretches")
    if loops is None:
        return stage
    blocks = stage.blocks
    stretches = loops.Stretches(blocks.left, blocks.right, blocks.length, stage.weights)
    return replace(stage, blocks=blocks._replace(compiled=stretches))


def _empty_result(backend: Backend, name: str, count: int) -> Array:
    """An array for the result of this name."""
    dtype = backend.xp.bool if name == "accepted" else backend.xp.float64
    return backend.xp.empty(count, dtype=dtype, device=backend.device)


def _is_on_disk(X: Any) -> bool:
    """Whether X is read in slices, as arrays of HDF5, Zarr and Dask are."""
    if is_array(X) or checks.is_sparse(X):
        return False
    return all(hasattr(X, name) for name in ("shape", "dtype", "chunks"))


def as_samples(X: Any, order: int) -> tuple[Any, bool]:
    """X with one state a column, not copied, and whether it was a single state."""
    if _is_on_disk(X):
        checks.check_real("initial states", np.dtype(X.dtype))
    else:
        X = checks.real_array("initial states", X)
    checks.check_columns("initial states", tuple(X.shape), order)
    if len(X.shape) == 1:
        return X[:][:, None], True  # the first slice reads a state on disk, which takes no new axis
    return X, False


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
