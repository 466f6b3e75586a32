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
        return Shipment, (self._engine.portable(True), self._backend)


def _checked_engine(shipment: Shipment, X: Any, request: Request) -> Engine | TraceEngine:
    """The certificate was called proved before any worker ran, so one with faulty arithmetic must refuse."""
    engine = shipment.engine()
    if request.proved and (fault := arithmetic_fault(engine.places(X)[0])):
        raise ProofError(f"a worker cannot prove the bounds: {fault}")
    return engine


def _evaluate_block(shipment: Shipment, X: Any, request: Request) -> np.ndarray:
    found = _checked_engine(shipment, X, request).evaluate(X, request)
    return np.stack([np.asarray(to_host(values), dtype=float) for values in found.values()])


def _screen_block(shipment: Shipment, X: Any, request: Request) -> np.ndarray:
    return to_host(_checked_engine(shipment, X, request).screen(X, request))[None, :]


def _blockwise(function: Any, engine: Engine | TraceEngine, X: Any, request: Request, rows: int, dtype: type) -> Any:
    """One task for each block of columns. The engine is one key of the graph, which all of them share."""
    dask, da = (require(name, "dask", "a Dask array of samples") for name in ("dask", "dask.array"))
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
        layer[name, 0, i] = (functools.partial(function, request=request.part(slice(start, stop))), key, (X.name, 0, i))
    graph = HighLevelGraph.from_collections(name, layer, dependencies=[X])
    return da.Array(graph, name, ((rows,), X.chunks[1]), meta=np.empty((0, 0), dtype))


def evaluate(engine: Engine | TraceEngine, X: Any, request: Request) -> dict[str, Any]:
    names = request.fields
    table = _blockwise(_evaluate_block, engine, X, request, len(names), float)
    return {name: table[i].astype(KINDS.get(name, float)) for i, name in enumerate(names)}


def screen(engine: Engine | TraceEngine, X: Any, request: Request) -> Any:
    return _blockwise(_screen_block, engine, X, request, 1, bool)[0]
