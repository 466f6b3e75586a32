"""What only CuPy does. Tests that count, or that plant a fault, need the stand-in."""

import logging
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
from conftest import need
from fem import cantilever
from oracles import matrices

import morgpu
from morgpu import Certifier, LTISystem, StabilityError
from morgpu.backend import backend_of, chunks, kernels, linalg, to_host
from morgpu.backend.selection import select
from morgpu.certification.online import kernel
from morgpu.equations.rows import RowStore
from morgpu.factorisation import cudss, shifted_solver
from morgpu.proof.arithmetic.assumptions import arithmetic_fault

pytestmark = pytest.mark.gpu


@pytest.fixture
def cupy():
    return need("cupy")


@pytest.fixture
def counted(cupy):
    """A context that gives the stand-in's counts for the work inside it."""
    if not hasattr(cupy, "counts"):
        pytest.skip("only the stand-in counts")
    arithmetic_fault(select("cupy"))  # both try the device once for each process

    @contextmanager
    def counted():
        cupy.counts.clear()
        yield cupy.counts

    return counted


@pytest.fixture(scope="module")
def example():
    return morgpu.examples.convection_diffusion(60)


def on_device(system):
    return LTISystem(system.A, system.B, system.C, E=system.E).to("cupy")


def assert_within(counts, waits, launches):
    """A third of what the first design took, which are the figures given."""
    assert 0 < counts["waits"] <= waits // 3, counts
    assert 0 < counts["launches"] <= launches // 3, counts


def test_waits_and_launches_of_each_stage(counted, example, cupy):
    fom = on_device(example.system)
    X = cupy.asarray(example.samples(1000))
    with counted() as counts:
        rom = morgpu.reduce(fom, "bt-aug", order=20, initial_states=example.training_states)
        assert_within(counts, 335, 4050)
        assert counts["factorisations"] == 1 + len(fom._solutions.dynamics.structure.spectrum.cycle)
    with counted() as counts:
        certifier = Certifier(fom, rom)
        assert_within(counts, 310, 3300)
        assert not counts["svd"] + counts["lu"] + counts["eigh"]
    tol = float(np.median(to_host(certifier.evaluate(X).delta)))
    with counted() as counts:
        certifier.screen(X, tol)
        assert_within(counts, 16, 750)
    fom = on_device(example.system)
    with counted() as counts:
        morgpu.fit(fom, X, 1e-7)
        assert_within(counts, 1950, 18500)
    with counted() as counts:
        morgpu.simulate(fom, np.linspace(0, 1, 50), x0=X[:, :2])
        assert_within(counts, 368, 3700)


def test_a_small_dense_model_is_solved_on_the_host(counted, beam):
    fom = on_device(beam)
    with counted() as counts:
        certifier = Certifier(fom, morgpu.reduce(fom, "bt", order=30))
        assert_within(counts, 620, 6950)
    assert backend_of(certifier.rom.state_map, certifier.worst_case()[1]).name == "cupy"


def test_complex_shifts_are_factorised_once_and_solves_not_padded(counted):
    fom = on_device(morgpu.examples.mass_spring_damper(400))
    with counted() as counts:
        morgpu.reduce(fom, "bt", order=6)
    S = fom._solutions.dynamics.expansion.basis.S.mid
    assert counts["factorisations"] <= 1 + len(np.unique(np.diag(S)))
    assert counts["solved_columns"] < 3 * len(S) + 99


def test_factors_beyond_the_budget_are_made_again(counted, example, rng):
    A = example.system.A
    backend = select("cupy")
    solver = shifted_solver(A, sp.eye_array(3600, format="csr"), backend)
    b = rng.standard_normal((3600, 70))
    solver.budget = 1.5 * solver.factor(1 + 0j).nbytes
    with counted() as counts:
        for shift in (1, 2, 1, 2):
            x = to_host(solver.factor(complex(shift)).solve(backend.asarray(b * 1j)))
            np.testing.assert_allclose(A @ x - shift * x, b * 1j, atol=1e-9)
    assert counts["factorisations"] == counts["released"] == 2


@pytest.mark.parametrize("method", ["factorize", "solve"])
def test_the_host_takes_over_when_cudss_fails(counted, example, monkeypatch, caplog, method):
    solver = need("nvmath.sparse.advanced").DirectSolver
    calls = iter(range(30 if method == "solve" else 3))
    working = getattr(solver, method)

    def failing(self):
        if next(calls, None) is None:
            raise need("nvmath.bindings.cudss").cuDSSError("ALLOC_FAILED")
        return working(self)

    monkeypatch.setattr(solver, method, failing)
    found = morgpu.hankel_singular_values(on_device(example.system), initial_states=example.training_states)
    expected = morgpu.hankel_singular_values(example.system, initial_states=example.training_states)
    np.testing.assert_allclose(to_host(found)[:10], expected[:10], rtol=1e-7)
    assert caplog.text.count("cuDSS failed") == 1


def test_an_old_cudss_is_not_called_usable(counted, monkeypatch):
    monkeypatch.setattr(need("nvmath.bindings.cudss"), "VERSION", [0, 7])
    assert "0.7" in cudss.why_unusable()


def test_a_stiff_structure_is_not_singular():
    fom, x0 = cantilever(200)
    fom = fom.to("cupy")
    result = Certifier(fom, morgpu.reduce(fom, "bt-aug", order=6, initial_states=x0)).evaluate(x0)
    assert result.is_bound
    assert result.delta == pytest.approx(1.6056e-6, rel=1e-3)


def test_a_pole_at_zero_is_an_instability():
    step = sp.eye_array(699, 700, k=1) - sp.eye_array(699, 700)
    with pytest.raises(StabilityError, match="pole at 0"):
        morgpu.reduce(LTISystem(-step.T @ step, np.ones(700), np.ones(700)).to("cupy"), "bt", order=1)


def test_two_threads_simulate_one_system(example):
    fom = on_device(example.system)
    X = example.training_states
    t = [0.01, 0.1]
    with ThreadPoolExecutor(2) as pool:
        found = list(pool.map(lambda j: to_host(morgpu.simulate(fom, t, x0=X[:, j]).y), range(6)))
    np.testing.assert_allclose(
        np.concatenate(found, axis=2), morgpu.simulate(example.system, t, x0=X[:, :6]).y, rtol=1e-6
    )


@pytest.mark.parametrize("order", [22_500, 225_625, 1_000_000])
@pytest.mark.parametrize("squares", [kernel.BY_COLUMN, kernel.BY_ROW])
def test_the_launch_fills_a_device(monkeypatch, order, squares):
    monkeypatch.setattr(chunks, "available_memory", lambda _: 16 * 10**9)
    width = min(chunks._device_width(SimpleNamespace(shape=(order, 4096)), 400, select("cupy")), 4096)
    assert width >= 128
    assert kernels.blocks(squares, width, kernels.slabs_for(squares, width, order)) >= 200


@pytest.mark.parametrize("layout", "CF")
def test_samples_on_the_device_are_not_copied(counted, cupy, small_certifier, small_example, layout):
    X = cupy.asarray(np.asarray(np.tile(small_example.training_states, 15)[:, :300], order=layout))
    with counted() as counts:
        small_certifier.evaluate(X)
    assert counts["copied"] < X.nbytes / 10
    assert max(blocks for _, blocks in cupy.grids[-2:]) >= 19


@pytest.mark.parametrize("layout", "CF")
def test_many_samples_are_not_copied_for_the_blocks(counted, cupy, small_certifier, small_example, monkeypatch, layout):
    monkeypatch.setattr("morgpu.proving.blocks._WORTHWHILE", 9)
    certifier = small_certifier.to("cupy")
    X = np.asarray(small_example.samples(3000), order=layout)
    on_device = cupy.asarray(X)
    with counted() as counts:
        found = certifier.evaluate(on_device)
    assert counts["copied"] < X.nbytes / 5
    np.testing.assert_allclose(to_host(found.delta), small_certifier.evaluate(X).delta, rtol=1e-4)


def test_samples_on_another_device_than_their_model_are_refused(cupy, rng):
    if cupy.cuda.runtime.getDeviceCount() < 2:
        pytest.skip("there is one GPU")
    fom = LTISystem(*matrices(rng)).to("cupy")
    certifier = Certifier(fom, morgpu.reduce(fom, "bt", order=3))
    with cupy.cuda.Device(1):
        X = cupy.asarray(np.ones((12, 2)))
        for call in (certifier.evaluate, certifier.restrict, lambda X: morgpu.simulate(fom, [1], x0=X)):
            with pytest.raises(morgpu.InputError, match="on GPU 1, but the other arguments are on GPU 0"):
                call(X)


def test_a_missing_cudss_is_named_once(example, monkeypatch, caplog):
    monkeypatch.setattr("morgpu.factorisation.why_unusable", lambda: "libcudss is planted to be missing")
    for _ in range(2):
        shifted_solver(example.system.A, sp.eye_array(example.system.order), select("cupy"))
    assert caplog.text.count("planted to be missing") == 1


def test_scalings_and_inverses_hardly_wait(counted, cupy):
    A = cupy.asarray(np.diag([1e-9, 3.0]))
    with counted() as counts:
        assert to_host(linalg.power_of_two(linalg.inv(A, "A")))[1, 1] == 0.25
    assert counts["waits"] == 2


def test_the_next_chunk_is_read_during_the_work(cupy):
    class Slow:
        shape = (3, 12)
        dtype = np.dtype(np.float32)
        reading = threading.Event()

        def __getitem__(self, key):
            if key[1].start == 8:
                self.reading.set()
                time.sleep(0.2)
                self.reading.clear()
            return np.ones((3, 4), np.float32)

    overlaps = []

    def work(X, columns):
        overlaps.append((Slow.reading.wait(0.1), X.dtype))

    chunks._on_device(Slow(), work, 4, select("cupy"), report=lambda share: None)
    assert overlaps[0] == (True, np.float32)


def test_a_failed_pinned_allocation_halves_the_chunks(monkeypatch, small_certifier, small_example, caplog):
    def pinned(size, dtype):
        if size > 2500 * 10:
            raise RuntimeError("cudaErrorMemoryAllocation")
        return np.empty(size, dtype)

    monkeypatch.setattr(need("cupyx"), "empty_pinned", pinned)
    X = small_example.samples(30)
    with caplog.at_level(logging.INFO, "morgpu"):
        found = small_certifier.to("cupy").evaluate(X)
    np.testing.assert_allclose(found.delta, small_certifier.evaluate(X).delta, rtol=1e-6)
    assert "chunks of 7 samples" in caplog.text


def test_rows_are_not_allocated_far_ahead(monkeypatch):
    monkeypatch.setattr("morgpu.equations.rows.COMPRESS_ABOVE", 8 * 1000 * 100)
    assert RowStore(select("cupy"), 1000, 810, 1e-12)._buffer.shape[0] == 100


def test_inputs_and_dask_chunks_on_the_device(cupy, rng):
    fom = LTISystem(*matrices(rng, inputs=1))
    X = rng.standard_normal((12, 8))
    t = [0.5, 1]
    found = morgpu.simulate(fom.to("cupy"), t, u=lambda t: cupy.sin(t)).y
    np.testing.assert_allclose(to_host(found), morgpu.simulate(fom, t, u=np.sin).y, rtol=1e-9)
    lazy = need("dask.array").from_array(X, (12, 4)).map_blocks(cupy.asarray, meta=np.empty((0, 0)))
    assert morgpu.fit(fom.to("cupy"), lazy, rtol=1e-2)[1].screen(X, rtol=1e-2).all()


def test_a_model_on_another_device(cupy, rng, monkeypatch):
    monkeypatch.setattr("morgpu.models.system._SMALL_FOR_GPU", 0)
    if cupy.cuda.runtime.getDeviceCount() < 2:
        pytest.skip("there is one GPU")
    host = LTISystem(*matrices(rng))
    X = rng.standard_normal((12, 3))
    with cupy.cuda.Device(1):
        fom = host.to("cupy")
        there = cupy.asarray(X)
    rom, certifier = morgpu.fit(fom, there, rtol=1e-2, input_norm=1e-3)
    result = certifier.restrict(there).evaluate(np.eye(3))
    np.testing.assert_allclose(result.delta, Certifier(host, rom).evaluate(X).delta, rtol=1e-6)
    assert morgpu.simulate(morgpu.reduce(fom, "bt", order=3), [1], x0=there).y.device.id == 1


def test_auto_takes_the_device_only_where_it_pays(counted, small_certifier, small_example, monkeypatch):
    assert backend_of(small_example.system.to("auto").C).is_numpy
    assert backend_of(morgpu.examples.mass_spring_damper().to("auto").C).name == "cupy"
    certifier = small_certifier.to("auto")
    X = small_example.samples(20)
    monkeypatch.setattr("morgpu.certification.online.engine.PAYS_SAMPLES", X.size)
    for count, is_used in ((19, False), (20, True)):
        with counted() as counts:
            assert isinstance(certifier.evaluate(X[:, :count]).delta, np.ndarray)
        assert (counts["waits"] > 0) == is_used
