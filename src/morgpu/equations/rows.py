"""Wide matrices: ordering their rows by weight, and collecting them in bounded memory."""

from functools import partial

import numpy as np

from ..backend import HOST, Array, Backend, backend_of, to_host
from ..backend.linalg import column_squares, r_factor, svd
from ..backend.threads import run_all
from ..backend.wide import tail_norms
from ..proof.expansions.factor import Compression, Factor, compress_in_place

COMPRESS_ABOVE = 1 << 30  # bytes of collected rows
_GROWTH = 96  # rows collected between two compressions
_FEW_ROWS = 1500  # up to this many, or twice the width, only memory is a reason to compress
_DEVICE_BLOCKS = 32  # blocks of columns summed at once on a device, where each call costs a launch
_HOST_SPARE = 8  # times the limit is allocated ahead: on the host, memory costs nothing until it is written


def sketch(M: Array, width: int) -> Array:
    """M with its columns added, with random signs, into `width` of them: the row geometry survives.

    The result is on the host.
    """
    backend = backend_of(M)
    height, length = M.shape
    if length <= width:
        return to_host(M)
    signs = backend.asarray(np.sign(HOST.random(length)))
    result = backend.zeros(height, width)
    whole = length - length % width
    step = width * _DEVICE_BLOCKS if backend.is_gpu else width
    for start in range(0, whole, step):
        stop = min(start + step, whole)
        part = M[:, start:stop] * signs[start:stop]
        if step == width:
            result += part
        else:
            result += backend.xp.sum(backend.xp.reshape(part, (height, -1, width)), axis=1)
    if whole < length:
        result[:, : length - whole] += M[:, whole:] * signs[whole:]
    return to_host(result)


def sketch_width(height: int) -> int:
    """Enough columns for a sketch to keep the geometry of `height` rows."""
    return 2 * height + 65  # odd, so that it does not line up with the rows of a grid


def left_vectors(M: Array) -> Array:
    """A square orthogonal matrix of the left singular vectors of M, largest first."""
    if min(M.shape) == 0:
        return backend_of(M).eye(M.shape[0])
    if M.shape[1] > M.shape[0]:
        M = r_factor(M.T).T
    return svd(M, full=True)[0]


def shortened(factor: Factor, floor: float) -> Factor:
    """`factor` with fewer rows, and an error of about `floor` that is not checked."""
    if factor.rows.shape[0] == 0:
        return factor
    small = sketch(factor.rows, sketch_width(factor.rows.shape[0]))
    U = left_vectors(small)
    tails = tail_norms(to_host(column_squares(small.T @ U)))
    count = max(1, int(np.argmax(tails <= floor)))
    leading = U[:, :count]
    return Factor(backend_of(factor.rows).asarray(leading.T) @ factor.rows, factor.combine(leading))


class RowStore:
    """The rows of a growing factor. A large one is compressed in place, and `compressions` tell the loss."""

    def __init__(self, backend: Backend, width: int, expected: int, tolerance: float) -> None:
        self._backend = backend
        self._tolerance = tolerance
        affordable = COMPRESS_ABOVE // (8 * width)
        useful = max(2 * width, _FEW_ROWS)
        self._limit = max(_GROWTH, min(affordable, useful))
        most_allocated = self._limit if backend.is_gpu else _HOST_SPARE * self._limit
        self._buffer = backend.empty(min(expected, most_allocated), width)
        self._mixing: Array | None = None
        self.height = 0
        self.compressions: list[Compression] = []

    def reserve(self, count: int) -> Array:
        """A view of `count` new rows, for the caller to fill."""
        if self.height >= self._limit:
            self._compress()
        top = self.height + count
        if top > self._buffer.shape[0]:
            larger = self._backend.empty(top + top // 2, self._buffer.shape[1])
            larger[: self.height, :] = self._buffer[: self.height, :]
            self._buffer = larger
        self.height = top
        return self.last(count)

    def last(self, count: int) -> Array:
        return self._buffer[max(self.height - count, 0) : self.height, :]

    def forget(self, keep: int) -> None:
        """Free all but the last `keep` rows, once there are twice as many. The store then gives no factor."""
        self._limit = max(self._limit, 4 * keep)
        if self.height >= 2 * keep:
            self._buffer[:keep, :] = self.last(keep)
            self.height = keep

    def _current_mixing(self) -> Array | None:
        """The mixing of the last compression, extended by an identity for the rows added since."""
        if self._mixing is None:
            return None
        old, kept = self._mixing.shape
        mixing = np.zeros((old + self.height - kept, self.height))
        mixing[:old, :kept] = self._mixing
        mixing[old:, kept:] = np.eye(self.height - kept)
        return mixing

    def _compress(self) -> None:
        rows = self.last(self.height)
        U = left_vectors(sketch(rows, sketch_width(self.height)))
        side_by_side = partial(run_all, backend=self._backend)
        shorter, compression = compress_in_place(Factor(rows, self._current_mixing()), U, self._tolerance, side_by_side)
        self._mixing = shorter.mixing
        self.compressions.append(compression)
        self.height = shorter.rows.shape[0]
        self._limit = max(self._limit, self.height + _GROWTH)

    def factor(self) -> Factor:
        if self._mixing is not None:
            self._compress()
        return Factor(self.last(self.height), self._mixing)
