import re
import shutil

import numpy as np
import pytest
from conftest import ROOT, need, unavailable
from gpu_emulation import compile_for_cpu

from morgpu.backend import HOST, kernels, to_host
from morgpu.backend.selection import select
from morgpu.certification.online import kernel
from morgpu.integration import stepping
from morgpu.proof.enclosures.enclosure import Stage
from morgpu.proof.enclosures.interval import interval

KERNELS = [kernel.BY_COLUMN, kernel.BY_ROW, kernel.ENCLOSE, stepping.KERNEL]
SANITIZERS = [pytest.param(name, marks=pytest.mark.slow) for name in ("address,undefined", "thread")]
SIZES = [0, 1, 31, 33, 1025]


@pytest.fixture(scope="module", params=[*SANITIZERS, pytest.param("gpu", marks=pytest.mark.gpu)])
def place(request, tmp_path_factory):
    """The back end on which `kernels` launches: a real GPU, or NumPy with the source compiled for the CPU."""
    if request.param == "gpu":
        yield select("cupy")
        return
    if not shutil.which("g++"):
        unavailable("g++ is not installed")
    folder = tmp_path_factory.mktemp("kernels")
    compiled = {k: compile_for_cpu(kernels.source(k.file), k.name, request.param, folder) for k in KERNELS}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(kernels, "_compiled", compiled.__getitem__)
        yield HOST


def compare_enclose(place, rng, X, guides, allowance_rows, depth, weighted=False, each=False, view=lambda X: X):
    order, count = view(X).shape
    rows = rng.standard_normal((guides + allowance_rows + depth, order)) / np.sqrt(order + 1) / (guides + 1)
    weights = rng.uniform(1, 2, order) if weighted else None
    forced, limit = rng.uniform(0, [[1], [4]], (2, count)) if each else (0.25, 2.0)
    fields = [rows, guides, allowance_rows, rng.standard_normal((guides, guides)), 1e-3, 1e-9, weights]
    fields += [True, None, rng.uniform(0, 0.3, depth), 1e-4] if weighted else []
    with np.errstate(all="ignore"):
        Y = rows @ view(X)
        squares = np.sum((view(X) * (weights[:, None] if weighted else 1)) ** 2, axis=0)
        expected = interval(Stage(*fields), Y, squares, forced, limit)

    def moved(v):
        return place.asarray(v) if isinstance(v, np.ndarray) else v

    found = kernel.enclose(Stage(*map(moved, fields)), view(moved(X)), moved(Y), moved(forced), moved(limit))
    assert np.array_equal(to_host(found.unsafe), expected.unsafe)
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(to_host(ours)[~expected.unsafe], theirs[~expected.unsafe], rtol=1e-12)
    return expected


@pytest.mark.parametrize("layout", "CF")
@pytest.mark.parametrize("order, count", [*zip([33, 3100, 1, 31, 33], SIZES, strict=True), (0, 3)])
def test_enclose_matches_its_twin(place, rng, layout, order, count):
    X = np.asarray(rng.standard_normal((order, count)), order=layout)
    compare_enclose(place, rng, X, 3, 2, 33, weighted=True, each=True)
    compare_enclose(place, rng, X[:, :40], 0, 0, 1)


@pytest.mark.parametrize("layout", "CF")
def test_enclose_on_views_and_unsafe_samples(place, rng, layout):
    X = np.asarray(rng.standard_normal((40, 50)), order=layout)
    X[:, 4:12:2] *= [0, np.nan, 1e200, 1e-200]
    assert compare_enclose(place, rng, X, 2, 0, 0, view=lambda X: X[::-1, 2:44:2]).unsafe.sum() == 4


@pytest.mark.parametrize(
    "order, outputs, count, steps",
    [*zip([5, 64, 33, 31, 1], [2, 64, 1, 31, 1], SIZES, [3, 4, 5, 0, 2], strict=True), (3, 2, 2, 1025)],
)
def test_step_energy_matches_its_twin(place, rng, order, outputs, count, steps):
    P = np.linalg.qr(rng.standard_normal((order, order)))[0].T
    L = rng.standard_normal((outputs, order))
    X = rng.standard_normal((count, order)).T
    found = stepping.step_energy_kernel(*map(place.asarray, (P, L, X)), steps)
    for ours, theirs in zip(found, stepping.step_energy(P, L, X, steps), strict=True):
        np.testing.assert_allclose(to_host(ours), theirs, rtol=1e-11, atol=1e-12)


@pytest.mark.parametrize(
    "sanitizer, old, new, finding",
    [("thread", "__syncthreads();", "", "data race"), ("address", "j < count", "j <= count", "heap-buffer-overflow")],
)
@pytest.mark.slow
def test_the_emulation_finds_planted_faults(tmp_path, monkeypatch, rng, sanitizer, old, new, finding):
    if not shutil.which("g++"):
        unavailable("g++ is not installed")
    faulty = compile_for_cpu(kernels.source("step_energy.cu").replace(old, new), "step_energy", sanitizer, tmp_path)
    monkeypatch.setattr(kernels, "_compiled", lambda _: faulty)
    with pytest.raises(RuntimeError, match=finding):
        stepping.step_energy_kernel(np.eye(9), np.eye(9), np.ones((9, 5)), 3)


@pytest.mark.parametrize("architecture", ["sm_80", "sm_90"])
@pytest.mark.parametrize("file", sorted(path.name for path in (ROOT / "kernels").glob("*.cu")))
def test_kernels_compile(file, architecture):
    nvrtc = need("cupy").cuda.nvrtc
    program = nvrtc.createProgram(kernels.source(file), file, [], [])
    nvrtc.compileProgram(program, [*kernels.OPTIONS, f"--gpu-architecture={architecture}"])
    binary = nvrtc.getCUBIN(program)
    names = [k.name for k in KERNELS if k.file == file]
    assert names
    assert all(f".text.{name}".encode() in binary for name in names)
    assert not nvrtc.getProgramLog(program).strip()


def test_the_order_limit_is_the_kernels_own():
    assert int(re.search(r"MAX_ORDER = (\d+)", kernels.source("step_energy.cu"))[1]) == stepping.MAX_ORDER
