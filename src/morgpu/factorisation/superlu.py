"""Sparse LU factors on the host."""

import atexit
import os
import queue
import threading
import weakref
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ..backend import Array, backend_of, to_host
from ..errors import SingularError, TooLargeError

_PATIENCE = 5  # seconds at exit, for an owner that is still at a factorisation that was given up
_WEAK_DIAGONAL = 100  # a diagonal entry this many times smaller than another in its column is a poor pivot
_PIVOT_THRESHOLD = 0.01  # the same rule during the elimination, in SuperLU's terms
# Columns that SuperLU updates together. More reuse more of each supernode, and need more workspace.
_NARROW_PANEL = 4
_WIDE_PANEL = 16
_LARGE_ORDER = 100_000  # from this order on, the panel is wide
_FULL_ROW = 10  # and so it is from this mean number of entries in a row


class _Owner:
    """A thread that makes factors and later drops them.

    SciPy frees a SuperLU object only on the thread that made it, and leaks it on any other.
    """

    def __init__(self) -> None:
        self.jobs: queue.SimpleQueue[Callable[[], object] | None] = queue.SimpleQueue()
        self.thread = threading.Thread(target=self._serve, daemon=True, name="morgpu-superlu")
        _owners.append(self)
        self.thread.start()

    def _serve(self) -> None:
        while job := self.jobs.get():
            job()
            del job


_owners: list[_Owner] = []
_idle: list[_Owner] = []


def _on_an_owner(job: Callable[[_Owner], None]) -> Exception | None:
    """Run `job` on an idle owner, and return what it raised.

    Ctrl-C can leave the lock of a Future held, but not that of a SimpleQueue. The owner itself says when it is idle
    again, so the next job never waits behind one that was given up.
    """
    reply: queue.SimpleQueue[Exception | None] = queue.SimpleQueue()

    def work() -> None:
        try:
            job(owner)
        except Exception as error:
            _idle.append(owner)
            reply.put(error)
        else:
            _idle.append(owner)
            reply.put(None)

    try:
        owner = _idle.pop()
    except IndexError:
        owner = _Owner()
    owner.jobs.put(work)
    return reply.get()


@atexit.register
def _retire_owners() -> None:
    """SciPy reports a spurious TypeError if it is left to the interpreter to end a thread that used SuperLU."""
    _idle.clear()
    while _owners:
        owner = _owners.pop()
        owner.jobs.put(None)
        if owner.thread.is_alive():
            owner.thread.join(_PATIENCE)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_idle.clear)
    os.register_at_fork(after_in_child=_owners.clear)


class HostFactor:
    """The LU factors of a sparse matrix. Right-hand sides may live on any back end."""

    is_reentrant = True

    def __init__(
        self, M: Any, name: str, *, pivoting: bool = True, permutation: Callable[[], np.ndarray | None] | None = None
    ) -> None:
        """A symmetric `permutation` is asked for only if the diagonal can serve as pivots."""
        M = sp.csr_array(M).T  # SuperLU is faster without a transpose, and most solves are with Mᵀ
        options = _options(M, pivoting)
        self._order = None
        if permutation is not None and "permc_spec" in options:
            self._order = permutation()
        if self._order is not None:
            M = sp.csc_array(M[self._order][:, self._order])
            options["permc_spec"] = "NATURAL"
            self._back = np.argsort(self._order)
        self._slot: list[Any] = []  # the only reference to SuperLU's object, so that its owner can drop it
        error = _on_an_owner(partial(self._factorise, M, options))
        if isinstance(error, RuntimeError | MemoryError | SystemError):
            if "singular" in str(error):
                raise SingularError(f"{name} is singular") from error
            raise TooLargeError(f"the sparse LU factors of {name} do not fit in memory ({error})") from error
        if error is not None:
            raise error
        self.entries = int(self._slot[0].nnz)
        self.nbytes = self.entries * (M.dtype.itemsize + 4)  # a value and a 32-bit index each
        self._is_complex = M.dtype.kind == "c"

    def _factorise(self, M: Any, options: dict[str, Any], owner: _Owner) -> None:
        release = weakref.finalize(self, owner.jobs.put, self._slot.clear)
        release.atexit = False
        self._slot.append(splu(M, **options))

    def solve(self, rhs: Array, transposed: bool = False) -> Array:
        host = to_host(rhs)
        if self._order is not None:
            host = _rows(host, self._order)
        lu = self._slot[0]
        trans = "N" if transposed else "T"  # the factors are those of Mᵀ
        if np.iscomplexobj(host) and not self._is_complex:
            solution = lu.solve(host.real, trans) + 1j * lu.solve(host.imag, trans)
        else:
            solution = lu.solve(host, trans)
        if self._order is not None:
            solution = _rows(solution, self._back)
        return backend_of(rhs).asarray(solution)

    def triangles(self) -> tuple[Any, Any, np.ndarray, np.ndarray]:
        """L and U, and the places in L U of each row and each column of Mᵀ."""
        lu = self._slot[0]
        back = slice(None) if self._order is None else self._back
        return lu.L, lu.U, lu.perm_r[back].astype(np.uint32), lu.perm_c[back].astype(np.uint32)

    def symmetric_factors(self) -> tuple[Any, Any] | None:
        """L and U of a symmetric matrix, if its rows and columns were ordered alike and every pivot is positive."""
        lu = self._slot[0]
        if not np.array_equal(lu.perm_r, lu.perm_c):
            return None
        U = lu.U
        if not (U.diagonal() > 0).all():
            return None
        return lu.L, U


def _rows(X: np.ndarray, order: np.ndarray) -> np.ndarray:
    """X[order], stored by columns as SuperLU takes it."""
    return X.T.take(order, axis=-1).T


def _options(M: Any, pivoting: bool) -> dict[str, Any]:
    """Order for a symmetric pattern where the diagonal can serve as pivots: it halves the fill.

    Relaxed supernodes gain nothing, and under that order they can cost tenfold fill.
    """
    order = M.shape[0]
    is_light = order < _LARGE_ORDER and M.nnz < _FULL_ROW * order
    options: dict[str, Any] = {"relax": 1, "panel_size": _NARROW_PANEL if is_light else _WIDE_PANEL}
    if not pivoting or _has_strong_diagonal(M):
        options["permc_spec"] = "MMD_AT_PLUS_A"
        options["diag_pivot_thresh"] = _PIVOT_THRESHOLD if pivoting else 0.0
        options["options"] = {"SymmetricMode": True}
    return options


def _has_strong_diagonal(M: Any) -> bool:
    """For M in compressed columns."""
    diagonal_of_entry = np.repeat(np.abs(M.diagonal()), np.diff(M.indptr))
    return bool((np.abs(M.data) <= _WEAK_DIAGONAL * diagonal_of_entry).all())
