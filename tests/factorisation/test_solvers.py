"""SuperLU and PARDISO behind their interface; backend/test_cupy.py has cuDSS."""

import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse as sp
from conftest import need, unavailable
from diagonals import proved_least_eigenvalue
from scipy.sparse.linalg import eigsh

import morgpu
from morgpu import Certifier, LTISystem, SingularError
from morgpu.equations.shifts import cheapest_cycle
from morgpu.factorisation import Analysis, mkl, pardiso


def test_factors_made_on_threads_are_freed():
    from functools import partial

    from morgpu.backend import HOST
    from morgpu.backend.threads import run_all
    from morgpu.factorisation.superlu import HostFactor

    psutil = need("psutil")
    A = morgpu.examples.convection_diffusion(100).system.A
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
    fom = LTISystem(small_example.system.A, None, small_example.system.C)
    x0 = small_example.initial_state(3)
    found = Certifier(fom, small_certifier.rom).evaluate(x0).delta
    assert found == pytest.approx(small_certifier.evaluate(x0).delta, rel=1e-5, abs=0)
    assert 0 < sum(factor.nbytes for factor in fom._solutions.dynamics.structure._solver._cache.values()) <= 3e6


def mesh(side=16):
    line = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(side, side))
    return sp.csr_array(sp.kronsum(sp.kronsum(line, line), line) + sp.kron(abs(line), sp.kron(abs(line), line)))


MATRICES = {
    "definite": lambda K: -K,
    "indefinite": lambda K: K - 3.3 * sp.eye_array(K.shape[0]),
    "complex symmetric": lambda K: K + 2j * sp.eye_array(K.shape[0]),
    "general": lambda K: K + 0.3 * sp.triu(K, k=1),
    "complex": lambda K: K + 0.3j * sp.triu(K, k=1),
    "saddle point": lambda K: sp.block_array([[K, K[:9].T], [2 * K[:9], None]]),
}


@pytest.mark.parametrize("kind", MATRICES)
@pytest.mark.parametrize("fast", [False, True])
def test_both_host_solvers_on_a_mesh(monkeypatch, rng, kind, fast):
    if not fast:
        monkeypatch.setattr(mkl, "library", lambda: None)
    elif not pardiso.is_available():
        unavailable("the extra `fast` is not installed")
    M = sp.csr_array(MATRICES[kind](mesh()))
    analysis = Analysis(M)
    X = rng.standard_normal((M.shape[0], 3))
    factor = analysis.factor(M, "M")
    assert analysis.is_heavy
    assert sorted(analysis.permutation()) == list(range(M.shape[0]))
    if kind not in ("indefinite", "saddle point"):  # for those, PARDISO may give way to SuperLU
        assert isinstance(factor, pardiso.PardisoFactor) == fast
    np.testing.assert_allclose(factor.solve(M @ X), X, atol=1e-8)
    np.testing.assert_allclose(factor.solve(1j * (M.T @ X[:, 0]), True), 1j * X[:, 0], atol=1e-8)
    with pytest.raises(SingularError):
        analysis.factor(sp.diags_array(1.0 * (np.arange(M.shape[0]) != 7)) @ M, "M")


def test_the_fast_solver_proves_only_what_is_definite():
    K = mesh()
    least = eigsh(K, 1, sigma=0)[0][0]
    assert 0.05 * least < proved_least_eigenvalue(K) < least
    for shift, is_definite in ((0.999, True), (1.001, False)):
        S = K - shift * least * sp.eye_array(K.shape[0])
        assert Analysis(S).has_cholesky_factor(S) == (is_definite and pardiso.is_available())
    assert proved_least_eigenvalue(S) == 0


def test_a_slow_run_names_the_extra(monkeypatch, caplog):
    monkeypatch.setattr(mkl, "library", lambda: None)
    monkeypatch.setattr(pardiso, "could_be_installed", lambda: True)
    monkeypatch.setattr("morgpu.factorisation.analysis._SLOW", 1e5)
    K = mesh()
    analysis = Analysis(K)
    assert analysis.factor(K, "K").entries == analysis.factor(2 * K, "K").entries
    assert caplog.text.count("[fast]") == 1


def test_dear_factorisations_get_fewer_shifts():
    assert len(cheapest_cycle(1, 1e6, 99, 100)) < len(cheapest_cycle(1, 1e6, 99, 1)) / 2
