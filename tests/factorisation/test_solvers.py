"""SuperLU and cuDSS behind their interface."""

import subprocess
import sys
from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
from conftest import need
from oracles import stable
from scipy.sparse.linalg import splu

import morgpu
from morgpu import Certifier, LTISystem, SingularError
from morgpu.factorisation import cudss


def test_cudss_plans_once_and_refactorises_for_each_shift(monkeypatch, rng):
    """On a stand-in that keeps cuDSS's rules: fixed buffers, a fixed width and dtype, and no error when singular."""
    events = []

    class DirectSolver:
        def __init__(self, a, b):
            assert a.format == "csr" and a.has_sorted_indices and b.flags.f_contiguous and a.dtype == b.dtype
            self.a, self.data, self.b = a, a.data, b

        def plan(self):
            events.append("plan")

        def factorize(self):
            events.append("factorize")
            assert self.a.data is self.data
            self.lu = splu(sp.csc_array(self.a + 1e-13 * sp.eye_array(self.a.shape[0])))
            return SimpleNamespace(info=0, lu_nnz=self.lu.nnz)

        def solve(self):
            return self.lu.solve(self.b)

        def free(self):
            events.append("free")

    modules = {"cupy": np, "cupyx": SimpleNamespace(scipy=SimpleNamespace(sparse=sp))}
    modules["nvmath"] = SimpleNamespace(sparse=SimpleNamespace(advanced=SimpleNamespace(DirectSolver=DirectSolver)))
    for name in ("cupy", "cupyx", "cupyx.scipy.sparse", "nvmath", "nvmath.sparse.advanced"):
        monkeypatch.setitem(sys.modules, name, modules[name.partition(".")[0]])
    A, E = sp.csr_array(np.triu(stable(rng, 9)) - 3 * np.eye(9)), sp.eye_array(9) + 0.1 * sp.eye_array(9, k=-2)
    solver, R = cudss.CudssShiftedSolver(A, E), rng.standard_normal((9, 20))
    for shift, transposed, rhs in [
        (1, False, R),
        (1, False, R[:, :1] * 1j),
        (2, False, R),
        (2 + 1j, False, R),
        (2, True, R),
    ]:
        M = (A - shift * E).toarray()
        found = solver.factor(complex(shift)).solve(rhs, transposed)
        np.testing.assert_allclose(found, np.linalg.solve(M.T if transposed else M, rhs), atol=1e-9)
    del solver
    assert Counter(events) == {"plan": 3, "factorize": 4, "free": 3}
    with pytest.raises(SingularError):
        cudss.CudssShiftedSolver(E, E).factor(1 + 0j).solve(R)


def test_factors_made_on_threads_are_freed():
    from functools import partial

    from morgpu.backend import HOST
    from morgpu.backend.threads import run_all
    from morgpu.factorisation.superlu import HostFactor

    psutil, A = need("psutil"), morgpu.examples.convection_diffusion(100).system.A
    sizes = []
    for _ in range(12):
        size = sum(factor.nbytes for factor in run_all([partial(HostFactor, A, "A")] * 4, HOST))
        sizes.append(psutil.Process().memory_info().rss)
    assert sizes[-1] - sizes[2] < 4 * size


def test_the_interpreter_ends_quietly_after_sparse_solves():
    code = """
import contextlib, morgpu
with contextlib.suppress(morgpu.StabilityError):
    morgpu.solve_lyapunov([[-1, 1], [1, -1]], [1, 0], solver="sparse")
system = morgpu.examples.penzl()
print(morgpu.reduce(system, "bt", order=3).order)
"""
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (run.returncode, run.stdout, run.stderr) == (0, "3\n", "")


def test_cached_factors_stay_within_their_budget(monkeypatch, small_example, small_certifier):
    monkeypatch.setattr("morgpu.factorisation.host._FACTOR_BUDGET", 3e6)
    fom, x0 = LTISystem(small_example.system.A, None, small_example.system.C), small_example.initial_state(3)
    found = Certifier(fom, small_certifier.rom).evaluate(x0).delta
    assert found == pytest.approx(small_certifier.evaluate(x0).delta, rel=1e-5, abs=0)
    assert 0 < sum(entry.result().nbytes for entry in fom._solutions.dynamics.structure._solver._cache.values()) <= 3e6
