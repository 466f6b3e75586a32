"""cuDSS at its worst: without matching it keeps to the diagonal, and it replaces zero pivots in silence."""

import threading
from types import SimpleNamespace

import cupy
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

DirectSolverMatchingAlg = SimpleNamespace(MAX_DIAG_PRODUCT=5)


class DirectSolver:
    def __init__(self, a, b):
        assert a.on_host.has_sorted_indices and a.dtype == b.dtype and b.flags.f_contiguous
        self._a, self._b, self._thread, self._is_planned = a.on_host.tocsc(), b, threading.get_ident(), False
        self.plan_config = SimpleNamespace(matching_algorithm=None)

    def plan(self):
        self._is_planned = True

    def factorize(self):
        assert self._is_planned and self._thread == threading.get_ident()
        cupy.counts.update(factorisations=1, waits=1)
        fixed = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
        options = {} if self.plan_config.matching_algorithm else fixed
        try:
            self._factors = splu(self._a, **options)
        except RuntimeError:
            self._factors = splu(sp.csc_array(self._a + 1e-13 * sp.eye_array(self._a.shape[0])))
        return SimpleNamespace(info=0, lu_nnz=self._factors.nnz)

    def solve(self):
        assert self._thread == threading.get_ident()
        cupy.counts.update(solved_columns=self._b.shape[1])
        return cupy.wrap(np.asfortranarray(self._factors.solve(cupy.unwrap(self._b))))

    def free(self):
        self._factors = None
