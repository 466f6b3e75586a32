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
        self._order = permutation() if permutation and "permc_spec" in options else None
        if self._order is not None:
            M, options["permc_spec"] = sp.csc_array(M[self._order][:, self._order]), "NATURAL"
            self._back = np.argsort(self._order)
        self._slot: list[Any] = []
        error = _on_an_owner(partial(self._factorise, M, options))
        if isinstance(error, RuntimeError | MemoryError | SystemError):
            if "singular" in str(error):
                raise SingularError(f"{name} is singular") from error
            raise TooLargeError(f"the sparse LU factors of {name} do not fit in memory ({error})") from error
        if error is not None:
            raise error
        self.entries = int(self._slot[0].nnz)
        self.nbytes = self.entries * (M.dtype.itemsize + 4)
        self._is_complex = M.dtype.kind == "c"

    def _factorise(self, M: Any, options: dict[str, Any], owner: _Owner) -> None:
        weakref.finalize(self, owner.jobs.put, self._slot.clear).atexit = False
        self._slot.append(splu(M, **options))

    def solve(self, rhs: Array, transposed: bool = False) -> Array:
        host = to_host(rhs) if self._order is None else to_host(rhs).T.take(self._order, axis=-1).T
        lu, trans = self._slot[0], "N" if transposed else "T"
        if np.iscomplexobj(host) and not self._is_complex:
            solution = lu.solve(host.real, trans) + 1j * lu.solve(host.imag, trans)
        else:
            solution = lu.solve(host, trans)
        return backend_of(rhs).asarray(solution if self._order is None else solution.T.take(self._back, axis=-1).T)

    def triangles(self) -> tuple[Any, Any, np.ndarray, np.ndarray]:
        """L and U, and the places in L U of each row and each column of Mᵀ."""
        lu, back = self._slot[0], slice(None) if self._order is None else self._back
        return lu.L, lu.U, lu.perm_r[back].astype(np.uint32), lu.perm_c[back].astype(np.uint32)

    def symmetric_factors(self) -> tuple[Any, Any] | None:
        """L and U of a symmetric matrix, if its rows and columns were ordered alike and every pivot is positive."""
        lu = self._slot[0]
        return (lu.L, U) if np.array_equal(lu.perm_r, lu.perm_c) and ((U := lu.U).diagonal() > 0).all() else None


def _options(M: Any, pivoting: bool) -> dict[str, Any]:
    """Order for a symmetric pattern where the diagonal can serve as pivots: it halves the fill.

    Relaxed supernodes gain nothing, and under that order they can cost tenfold fill.
    """
    strong_diagonal = np.abs(M.data) <= 100 * np.repeat(np.abs(M.diagonal()), np.diff(M.indptr))
    options: dict[str, Any] = {"relax": 1, "panel_size": 4 if M.shape[0] < 100_000 and M.nnz < 10 * M.shape[0] else 16}
    if not pivoting or strong_diagonal.all():
        options |= {
            "permc_spec": "MMD_AT_PLUS_A",
            "diag_pivot_thresh": 0.01 if pivoting else 0.0,
            "options": {"SymmetricMode": True},
        }
    return options
