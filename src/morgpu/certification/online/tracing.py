"""The online step for known inputs and for peaks. Only the product with the samples depends on N."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...backend import Array, Backend, is_array
from ...integration.piecewise import Piecewise
from .engine import Request, with_relative
from .follower import Follower

_BLOCK = 16_384  # samples that are followed together
_BLOCK_ENTRIES = 1 << 27  # of samples that are read from a file
KINDS: dict[str, type] = {"accepted": bool, "output": np.int64}  # all other results are floats


class TraceEngine:
    """As `Engine`, for the error's trace; that of the output serves relative tolerances."""

    def __init__(self, error: Follower, output: Follower | None = None, *, is_automatic: bool = False) -> None:
        self.error, self.output, self.is_automatic = error, output, is_automatic
        self._backend: Backend | None = None

    @property
    def nbytes(self) -> int:
        return sum(part.traced.enclosure.rows.nbytes for part in (self.error, self.output) if part)

    def portable(self, with_output: bool) -> "TraceEngine":
        return TraceEngine(self.error, self.output if with_output else None)

    def to(self, backend: Backend | None) -> "TraceEngine":
        moved = TraceEngine(self.error, self.output, is_automatic=backend is None)
        moved._backend = backend
        return moved

    def places(self, X: Any) -> tuple[Backend, Backend]:
        backend, home = replace(self.error.engine, is_automatic=self.is_automatic).places(X)
        return self._backend or backend, home

    def evaluate(self, X: Any, request: Request) -> dict[str, Array]:
        (backend, home), count = self.places(X), X.shape[1]
        results = {name: np.empty(count, KINDS.get(name, float)) for name in request.fields}
        width = _BLOCK if is_array(X) else max(1, min(_BLOCK, _BLOCK_ENTRIES // X.shape[0]))
        for columns in (slice(i, min(i + width, count)) for i in range(0, count, width)):
            block, part = X[:, columns], request.part(columns)
            found = self.error.bounds(block, part, backend)
            found["tol"] = np.asarray(0.0 if part.tol is None else part.tol)
            if part.rtol is not None:
                assert self.output is not None
                found["tol"] = with_relative(found["tol"], part.rtol, self.output.bounds(block, part, backend)["lower"])
            found["total"] = found["upper"] + part.forced
            found["accepted"] = found["total"] <= found["tol"]
            for name, target in results.items():
                target[columns] = found[name]
        return {name: home.asarray(values) for name, values in results.items()}

    def screen(self, X: Any, request: Request) -> Array:
        return self.evaluate(X, request)["accepted"]

    def output_norms(self, X: Any, u: Piecewise | None) -> np.ndarray:
        assert self.output is not None
        return self.output.bounds(X[:, :], Request(0.0, None, None, u=u), self.places(X)[0])["upper"]
