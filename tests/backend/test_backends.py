"""What can be checked of the GPU path without a GPU."""

import ast
import inspect
import logging
import pkgutil
import re
import subprocess
import sys
from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
from conftest import ROOT, need
from gpu_emulation import fake_cupy
from oracles import matrices, stable

import morgpu
from morgpu import BackendError, Certifier, InputError, LTISystem, SingularError, TooLargeError
from morgpu.backend import Backend, backend_of, chunks, linalg, to_host
from morgpu.backend.selection import select

SOURCES = sorted((ROOT / "src/morgpu").rglob("*.py"))


def test_import_loads_no_optional_package():
    code = "import sys, morgpu.cli; print(*{name.partition('.')[0] for name in sys.modules})"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert "scipy" in loaded
    assert not set(loaded) & {"cupy", "torch", "nvmath", "dask", "matplotlib", "pandas", "h5py", "zarr", "pymor"}


def test_without_a_driver_only_auto_falls_back():
    if need("cupy").is_available():
        pytest.skip("this machine has a GPU")
    system = LTISystem([[-1]], None, [1])
    assert system.to("auto") is system
    with pytest.raises(BackendError, match=r"installed but finds no usable GPU or driver.*pip install"):
        system.to("cupy")
    with pytest.raises(InputError, match="unknown back end"):
        system.to("gpu")


def test_without_cupy_the_error_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    assert select("auto").is_numpy
    with pytest.raises(BackendError, match=r"not installed.*pip install.*cuda13"):
        select("cupy")


def test_two_devices_are_refused():
    strict = need("array_api_strict")
    torch = need("torch")
    with pytest.raises(InputError, match="two places"):
        LTISystem(-torch.eye(2), None, strict.ones(2))


def test_tensors_in_an_autograd_graph(rng):
    torch = need("torch")
    fom = LTISystem(*(torch.tensor(M, requires_grad=True, dtype=torch.float32) for M in matrices(rng)))
    result = Certifier(fom, morgpu.reduce(fom, "bt", order=3)).evaluate(torch.ones(12, 2, requires_grad=True))
    assert result.delta.dtype == torch.float64
    assert not result.delta.requires_grad


def test_a_certifier_on_torch_computes_there(small_certifier, small_example, monkeypatch):
    from morgpu.certification.online import products

    need("torch")
    X = small_example.samples(3)
    expected = small_certifier.evaluate(X).delta
    monkeypatch.delattr(products, "_tiled")
    np.testing.assert_allclose(small_certifier.to("torch").evaluate(X).delta, expected, rtol=1e-6)


def test_singular_matrices_raise_on_every_backend(backend):
    A = backend.asarray(np.ones((3, 3)))
    for call in (lambda: linalg.inv(A, "M"), lambda: linalg.solve(A, A, "M")):
        with pytest.raises(SingularError, match="M is singular"):
            call()
    assert linalg.cholesky(-A) is None


def test_the_sparse_solver_is_logged(backend, caplog):
    with caplog.at_level(logging.INFO, "morgpu"):
        morgpu.solve_lyapunov(-sp.eye_array(700), backend.zeros(700) + 1.0)
    assert re.search(f"sparse solves: (on the host, dense work on {backend.name}|cuDSS)", caplog.text)


@pytest.fixture
def crossings(monkeypatch):
    """A strict device, and the sizes of all that leaves it: each of these would wait for a GPU."""
    strict = need("array_api_strict")
    array = type(strict.zeros(0))
    sizes = []

    def recording(method):
        def recorded(x, *args, **options):
            sizes.append(x.size)
            return method(x, *args, **options)

        return recorded

    for name in ("__float__", "__bool__", "__int__", "__index__", "to_device"):
        monkeypatch.setattr(array, name, recording(getattr(array, name)))
    return backend_of(strict.zeros(0, device=strict.Device("device1"))), sizes


def test_synchronisations_for_each_iteration(crossings, rng):
    from morgpu.equations.sign import SignIteration

    backend, sizes = crossings
    for A in (stable(rng, 40), np.diag(-np.geomspace(1, 1e9, 40))):
        sizes.clear()
        sign = SignIteration(backend.asarray(A), "A")
        assert len(sizes) <= len(sign.steps) + 2
        assert max(sizes) <= 2
        sizes.clear()
        sign.factor(backend.random(40, 2))
        assert len(sizes) <= len(sign.steps) + 2
        assert max(sizes) == 1
    sizes.clear()
    morgpu.solve_sylvester(*map(backend.asarray, (stable(rng, 40), stable(rng, 30), np.ones((40, 30)))))
    assert len(sizes) <= 30
    assert max(sizes) <= 4


def test_nothing_of_full_size_leaves_the_device(crossings, rng):
    backend, sizes = crossings
    fom = LTISystem(*matrices(rng, 400)).to(backend)
    X = backend.random(400, 40)
    for method in ("bt-aug", "spa"):
        rom = morgpu.reduce(fom, method, order=5, initial_states=X[:, :2])
        Certifier(fom, rom).evaluate(X)
    morgpu.simulate(fom, np.linspace(0, 1, 30), x0=X, u=np.ones((30, 2)))
    assert max(sizes) < 400 * 400 / 2  # the basis and the sketch of the factor, whose sizes follow the Gramian's rank


def test_synchronisations_for_each_chunk(crossings, small_certifier, small_example, monkeypatch):
    backend, sizes = crossings
    X = backend.asarray(np.tile(small_example.training_states, 20)[:, :320])
    monkeypatch.setattr(chunks, "_device_width", lambda *_: 32)
    small_certifier.evaluate(X[:, :1])  # the first use of a device tries its arithmetic
    sizes.clear()
    small_certifier.evaluate(X, tol=1e-7)
    assert Counter(sizes) == {32: 10, 1: 1}  # and one flag for the whole call: whether any interval is too wide


@pytest.mark.parametrize("backend", ["strict", "torch", pytest.param("cupy", marks=pytest.mark.gpu)], indirect=True)
def test_chunks_halve_when_memory_runs_out(backend, rng, monkeypatch, caplog):
    from morgpu.certification.online import engine

    fom = LTISystem(*matrices(rng))
    X = rng.standard_normal((12, 100))
    certifier = Certifier(fom, morgpu.reduce(fom, "bt", order=3))
    expected = certifier.evaluate(X).upper
    evaluate = engine.evaluate_chunk
    room = {"first": 60, "later": 9}  # samples in a chunk
    out_of_memory = sys.modules["torch"].OutOfMemoryError if backend.name == "torch" else MemoryError

    def cramped(enclosure, chunk, blocked):
        limit = room["first"] if chunk.first == 0 else room["later"]
        if chunk.X.shape[1] > limit:
            raise out_of_memory("full")
        return evaluate(enclosure, chunk, blocked)

    monkeypatch.setattr(engine, "evaluate_chunk", cramped)
    with caplog.at_level(logging.INFO, "morgpu"):
        np.testing.assert_allclose(to_host(certifier.evaluate(backend.asarray(X)).upper), expected, rtol=1e-12)
    assert re.findall(r"chunks of (\d+)", caplog.text) == ["50", "25", "12", "6"]
    room["first"] = 0
    with pytest.raises(TooLargeError, match="even one sample"):
        certifier.evaluate(backend.asarray(X))


@pytest.mark.parametrize("layout", "CF")
@pytest.mark.parametrize("eager_copy", [False, True])
@pytest.mark.parametrize("eager_compute", [False, True])
@pytest.mark.parametrize("capacity, width", [(np.inf, 16), (50, 4)])
def test_streaming_is_right_however_the_streams_interleave(
    monkeypatch, layout, eager_copy, eager_compute, capacity, width
):
    cupy, cupyx, compute, log = fake_cupy(eager_copy, eager_compute, capacity)
    monkeypatch.setitem(sys.modules, "cupy", cupy)
    monkeypatch.setitem(sys.modules, "cupyx", cupyx)
    device = Backend(SimpleNamespace(__name__="cupy"), SimpleNamespace(mem_info=(40_000, 80_000)))
    X = np.asarray(np.arange(700, dtype=np.float32).reshape(7, 100), order=layout)
    seen = np.zeros(X.shape)
    widths = set()

    def work(chunk, columns):
        log.append("work")
        widths.add(chunk.shape[1])
        assert chunk.dtype == np.float32
        assert chunk.flags[f"{layout}_CONTIGUOUS"]
        compute.put(lambda: np.copyto(seen[:, columns], chunk))

    chunks.for_each_chunk(X, work, device, 2, "test")
    compute.synchronize()
    assert np.array_equal(seen, X)
    assert max(widths) == width
    assert log[:5] == ["copy", "copy", "work", "copy", "work"]  # the next copy is queued before each chunk's work


@pytest.mark.gpu
@pytest.mark.parametrize("layout", "CF")
def test_streaming_on_a_gpu(small_certifier, small_example, monkeypatch, layout):
    monkeypatch.setattr(chunks, "_device_width", lambda *_: 64)
    X = np.asarray(small_example.samples(1000), order=layout)
    np.testing.assert_allclose(
        small_certifier.to("cupy").evaluate(X).delta, small_certifier.evaluate(X).delta, rtol=1e-6
    )


def gpu_calls():
    """Every dotted name under cupy, cupyx or nvmath in the source, with the keywords it is called with."""
    for path in SOURCES:
        tree = ast.parse(path.read_text())
        keywords = {
            node.func: [k.arg for k in node.keywords if k.arg] for node in ast.walk(tree) if isinstance(node, ast.Call)
        }
        for node in ast.walk(tree):
            if not isinstance(node, ast.Attribute):
                continue
            name = ast.unparse(node)
            in_namespace = re.fullmatch(r"(?:.*\.)?xp((\.\w+)+)", name)
            if re.fullmatch(r"(cupy|cupyx|nvmath)(\.\w+)+", name):
                yield name, keywords.get(node, [])
            elif in_namespace:
                yield f"array_api_compat.cupy{in_namespace[1]}", keywords.get(node, [])


def accepts(function, keyword):
    try:
        parameters = inspect.signature(function).parameters
        if keyword in parameters:
            return True
    except (TypeError, ValueError):
        pass
    return bool(re.search(rf"\b{keyword}\b", f"{function.__doc__} {getattr(function.__init__, '__doc__', '')}"))


def test_every_cupy_and_cudss_name_exists():
    cupy = need("cupy")
    need("nvmath")
    calls = list(gpu_calls())
    assert len({name for name, _ in calls}) > 60
    for name, keywords in calls:
        found = pkgutil.resolve_name(name)
        for keyword in keywords:  # the wrappers of array-api-compat pass the others on
            original = getattr(cupy, name.rpartition(".")[2], found)
            assert accepts(found, keyword) or accepts(original, keyword), (name, keyword)
    members = {
        "cupy.ndarray": "get set strides itemsize device reshape real imag copy",
        "cupy.cuda.Device": "mem_info synchronize id",
        "cupy.cuda.Stream": "record wait_event synchronize",
        "cupy.cuda.Event": "synchronize",
        "cupy.cuda.MemoryPool": "free_bytes free_all_blocks",
        "cupyx.scipy.sparse.csr_matrix": "get toarray __matmul__",
        "nvmath.sparse.advanced.DirectSolver": "plan factorize solve free plan_config",
        "nvmath.sparse.advanced.DirectSolverFactorizationInfo": "info lu_nnz",
    }
    for owner, names in members.items():
        for member in names.split():
            assert hasattr(pkgutil.resolve_name(owner), member), (owner, member)
    assert accepts(cupy.ndarray.set, "stream")
    assert accepts(cupy.ndarray.reshape, "order")
    assert issubclass(cupy.cuda.memory.OutOfMemoryError, MemoryError)
