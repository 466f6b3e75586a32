"""Blockwise, lazy certification of Dask arrays."""

import functools
import itertools
import uuid
from typing import Any

import numpy as np

from ..._cache import Lazy
from ..._extras import require
from ...backend import to_host
from ...backend.selection import select
from ...errors import InputError, ProofError
from ...proof.arithmetic.assumptions import arithmetic_fault
from .engine import Engine, Request
from .tracing import KINDS, TraceEngine


class Shipment:
    """An engine on its way to the workers. Each worker unpacks it once, onto its GPU if it has one."""

    def __init__(self, engine: Engine | TraceEngine, backend: str) -> None:
        self._engine = engine
        self._backend = backend
        self._token = uuid.uuid4().hex
        self.engine = Lazy(lambda: engine.to(None if backend == "auto" else select(backend)))

    def __dask_tokenize__(self) -> str:
        return self._token

    def __sizeof__(self) -> int:  # so that the scheduler knows what a move costs
        return self._engine.nbytes

    def __reduce__(self) -> tuple[Any, ...]:
        return Shipment, (self._engine.portable(with_output=True), self._backend)


def _checked_engine(shipment: Shipment, X: Any, request: Request) -> Engine | TraceEngine:
    """The worker's engine. The certificate was called proved before it ran, so with faulty arithmetic it refuses."""
    engine = shipment.engine()
    if request.proved:
        backend, _ = engine.places(X)
        if fault := arithmetic_fault(backend):
            raise ProofError(f"a worker cannot prove the bounds: {fault}")
    return engine


def _evaluate_block(shipment: Shipment, X: Any, request: Request) -> np.ndarray:
    """A worker's results for one block: a row of floats for each of `request.fields`."""
    found = _checked_engine(shipment, X, request).evaluate(X, request)
    return np.stack([np.asarray(to_host(found[name]), dtype=float) for name in request.fields])


def _screen_block(shipment: Shipment, X: Any, request: Request) -> np.ndarray:
    """A worker's verdicts for one block, as one row."""
    return to_host(_checked_engine(shipment, X, request).screen(X, request))[None, :]


def _blockwise(function: Any, engine: Engine | TraceEngine, X: Any, request: Request, rows: int, dtype: type) -> Any:
    """A lazy array with this many rows, from `function` of each block of columns. All tasks share one engine."""
    dask = require("dask", "dask", "a Dask array of samples")
    da = require("dask.array", "dask", "a Dask array of samples")
    from dask.highlevelgraph import HighLevelGraph

    if any(np.isnan(size) for size in X.shape):
        raise InputError("the Dask array has unknown chunk sizes; call compute_chunk_sizes() on it")
    if len(X.chunks[0]) > 1:  # each task needs whole states
        X = X.rechunk({0: -1, 1: "auto"})
    (X,) = dask.optimize(X)
    name = f"morgpu-certify-{uuid.uuid4().hex}"
    key = f"morgpu-certifier-{uuid.uuid4().hex}"
    layer: dict[Any, Any] = {key: Shipment(engine.portable(request.rtol is not None), request.workers_backend)}
    edges = np.cumsum([0, *X.chunks[1]]).tolist()
    for i, (start, stop) in enumerate(itertools.pairwise(edges)):
        task = functools.partial(function, request=request.part(slice(start, stop)))
        layer[name, 0, i] = (task, key, (X.name, 0, i))
    graph = HighLevelGraph.from_collections(name, layer, dependencies=[X])
    return da.Array(graph, name, ((rows,), X.chunks[1]), meta=np.empty((0, 0), dtype))


def evaluate(engine: Engine | TraceEngine, X: Any, request: Request) -> dict[str, Any]:
    """As `engine.evaluate`, in lazy arrays."""
    names = request.fields
    table = _blockwise(_evaluate_block, engine, X, request, rows=len(names), dtype=float)
    return {name: table[i].astype(KINDS.get(name, float)) for i, name in enumerate(names)}


def screen(engine: Engine | TraceEngine, X: Any, request: Request) -> Any:
    """As `engine.screen`, in a lazy array."""
    return _blockwise(_screen_block, engine, X, request, rows=1, dtype=bool)[0]
