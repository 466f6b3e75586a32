import gzip
import json
import logging
import zipfile

import numpy as np
import pytest
import scipy.io
import scipy.signal
import scipy.sparse as sp
from conftest import ROOT, need
from oracles import assert_encloses, dense, exact_errors, hammarling_errors, matrices, transfer

import morgpu
from morgpu import (
    Certifier,
    FileError,
    InputError,
    LTISystem,
    TooLargeError,
    interop,
    load_certifier,
    load_states,
    load_system,
)

A, B, C = matrices(np.random.default_rng(5), 6)
MODEL = {
    "A": sp.csc_array(A),
    "B": B,
    "C": C,
    "D": sp.csc_array((3, 2)),
    "E": sp.csc_array(np.eye(6) + 0.1 * np.eye(6, k=1)),
}
X = np.random.default_rng(6).standard_normal((6, 4))


def certificate(fom, states=X):
    return Certifier(fom, morgpu.reduce(fom, "bt", order=3)).evaluate(states, input_norm=1).total


def write_v73(path, variables, struct=""):
    """As MATLAB does: transposed, behind a 512-byte header, with no `data` for a sparse zero."""
    with need("h5py").File(path, "w", userblock_size=512) as file:
        group = file.create_group(struct) if struct else file
        for name, M in variables.items():
            if sp.issparse(M):
                node = group.create_group(name)
                node.attrs["MATLAB_sparse"], node["jc"] = np.uint64(M.shape[0]), M.indptr.astype(np.uint64)
                if M.nnz:
                    node["data"], node["ir"] = M.data, M.indices.astype(np.uint64)
            else:
                node = group.create_dataset(name, data=M.T if M.size else np.array(M.shape, dtype=np.uint64))
                if not M.size:
                    node.attrs["MATLAB_empty"] = np.uint8(1)
            node.attrs["MATLAB_class"] = np.bytes_("double")
    with open(path, "r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def write_market(pattern, variables=MODEL):
    def write(folder):
        for name, M in variables.items():
            path = folder / pattern.format(name)
            with (gzip.open if path.suffix == ".gz" else open)(path, "wb") as stream:
                scipy.io.mmwrite(stream, M)

    return write


def sparse_parts(name, M):
    return {f"{name}_{part}": getattr(sp.csr_array(M), part) for part in ("data", "indices", "indptr", "shape")}


MODEL_FORMS = [
    ("m.mat", lambda d: scipy.io.savemat(d / "m.mat", MODEL | {"note": "text"})),
    ("m.mat", lambda d: scipy.io.savemat(d / "m.mat", MODEL, do_compression=True)),
    ("m.mat", lambda d: scipy.io.savemat(d / "m.mat", {k.lower(): v for k, v in MODEL.items()})),
    ("m.mat", lambda d: scipy.io.savemat(d / "m.mat", {"sys": MODEL | {"name": "plant"}, "w": np.ones(3)})),
    ("m.mat", lambda d: write_v73(d / "m.mat", MODEL)),
    ("m.mat", lambda d: write_v73(d / "m.mat", MODEL | {"D": np.zeros((0, 0))}, "sys")),
    ("m.npz", lambda d: np.savez(d / "m.npz", **{k: dense(v) for k, v in MODEL.items()})),
    (
        "m.npz",
        lambda d: np.savez_compressed(d / "m.npz", b=B, c=C, **sparse_parts("A", A), **sparse_parts("E", MODEL["E"])),
    ),
    ("rail", write_market("rail.{}")),
    ("rail.A", write_market("rail.{}")),
    ("rail.v2.B.mtx", write_market("rail.v2.{}.mtx")),
    ("rail", write_market("rail.{}.mtx.gz")),
    (".", write_market("{}.mtx")),
    (".", write_market("rail.{}.gz")),
    ("A.mtx.gz", write_market("{}.mtx.gz")),
]


@pytest.mark.parametrize("name, write", MODEL_FORMS)
def test_every_model_format_gives_the_same_certificate(tmp_path, name, write):
    write(tmp_path)
    np.testing.assert_allclose(certificate(load_system(tmp_path / name)), certificate(LTISystem(**MODEL)), rtol=1e-12)


@pytest.mark.parametrize(
    "kind, number, value",
    [("real", "-1.5D+03", -1500), ("real", "-1.5-003", -0.0015), ("real", "-1,5", None), ("integer", "-1.5", None)],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_matrix_market_numbers_are_never_cut_short(tmp_path, kind, number, value, encoding):
    text = f"%%MatrixMarket matrix coordinate {kind} general\r\n% Größe\r\n1 1 1\r\n1 1 {number}"
    for name in "AC":
        (tmp_path / f"{name}.mtx").write_bytes(text.encode(encoding))
    if value is None:
        with pytest.raises(InputError, match=r"A\.mtx, line 4"):
            load_system(tmp_path)
    else:
        assert load_system(tmp_path).A[0, 0] == value


def write_hdf5(path, array):
    with need("h5py").File(path, "w") as file:
        file.create_dataset("run/states", data=array, chunks=(2, 2), compression="gzip")
        file["time"] = np.arange(9.0)


STATE_FORMS = {
    "s.npy": np.save,
    "s.npz": lambda p, M: np.savez(p, X=M, mu=np.ones(4)),
    "s.mat": lambda p, M: scipy.io.savemat(p, {"X": M, "label": "run 1"}),
    "sparse.mat": lambda p, M: scipy.io.savemat(p, {"X": sp.csc_array(M)}),
    "v73.mat": lambda p, M: write_v73(p, {"X": M}),
    "s.h5": write_hdf5,
    "s.zarr": lambda p, M: need("zarr").create_array(str(p), data=M, chunks=(3, 2)),
    "group.zarr": lambda p, M: need("zarr").save_group(str(p), X=M, t=np.ones(9)),
    "s.txt": np.savetxt,
    "s.csv.gz": lambda p, M: np.savetxt(p, M, delimiter=","),
    "pandas.csv": lambda p, M: need("pandas").DataFrame(M).to_csv(p),
}


@pytest.mark.parametrize("name", STATE_FORMS)
@pytest.mark.parametrize("by_rows", [False, True])
def test_every_state_format_gives_the_same_certificate(tmp_path, name, by_rows):
    STATE_FORMS[name](tmp_path / name, X.T if by_rows else X)
    states, fom = load_states(tmp_path / name, 6), LTISystem(**MODEL)
    assert np.array_equal(np.asarray(states), X)
    np.testing.assert_allclose(certificate(fom, states), certificate(fom), rtol=1e-13)


@pytest.mark.parametrize("name", ["s.npy", "s.mat", "v73.mat", "s.zarr", "s.txt"])
def test_square_files_need_a_layout(tmp_path, name):
    STATE_FORMS[name](tmp_path / name, A)
    with pytest.raises(InputError, match=r"square.*--layout"):
        load_states(tmp_path / name, 6)
    assert np.array_equal(load_states(tmp_path / name, 6, layout="rows"), A.T)
    assert np.array_equal(load_states(tmp_path / name, 6, layout="columns"), A)


def test_choice_among_arrays_and_wrong_shapes(tmp_path):
    np.savez(tmp_path / "s.npz", train=X[:, :2], test=X, one=X[:, 0])
    assert np.array_equal(load_states(tmp_path / "s.npz", 6, variable="one"), X[:, :1])
    for order, variable, message in [
        (6, None, "several arrays.*train"),
        (6, "x", "no array 'x'"),
        (5, "test", r"\(5, k\)"),
    ]:
        with pytest.raises(InputError, match=message):
            load_states(tmp_path / "s.npz", order, variable=variable)


def test_npy_is_mapped_not_read(tmp_path):
    np.save(tmp_path / "s.npy", X.astype(np.float32))
    states = load_states(tmp_path / "s.npy", 6)
    assert states.dtype == np.float32 and not states.flags.owndata and not states.flags.writeable


def test_missing_output_matrix_and_a_mass_called_m(tmp_path, caplog):
    scipy.io.savemat(tmp_path / "m.mat", {"A": A, "B": B, "M": 2 * np.eye(6)})
    with caplog.at_level(logging.WARNING, "morgpu"):
        system = load_system(tmp_path / "m.mat")
    assert np.array_equal(system.C, B.T) and "C = Bᵀ" in caplog.text
    assert np.array_equal(system.E, 2 * np.eye(6)) and "mass matrix" in caplog.text


@pytest.mark.parametrize("damping", ["E", "D", "Damp"])
@pytest.mark.parametrize("velocities", [False, True])
@pytest.mark.parametrize("market", [False, True])
def test_second_order_files(tmp_path, damping, velocities, market):
    M, K, G = np.diag(np.arange(1.0, 7)), A @ A.T, 0.3 * np.eye(6)
    outputs = {"Cp": C, "Cv": C[::-1]} if velocities else {"C": C}
    variables = {"M": sp.csc_array(M), "K": K, damping: G, "B": B} | outputs
    write_market("{}.mtx", variables)(tmp_path) if market else scipy.io.savemat(tmp_path / "m.mat", variables)
    system, s = load_system(tmp_path if market else tmp_path / "m.mat"), 0.7j
    expected = (C + velocities * s * C[::-1]) @ np.linalg.solve(s * s * M + s * G + K, B)
    assert system.order == 12
    np.testing.assert_allclose(transfer(system, s), expected, rtol=1e-11)


@pytest.mark.parametrize(
    "variables, message",
    [
        ({"X": A}, r"no matrix A.*holds X"),
        ({"A": A}, "neither C nor B"),
        ({"A": A, "B": B[:5], "C": C}, r"m\.mat: B: found shape"),
        ({"A": A, "C": C, "Ts": 0.1}, "discrete-time"),
        ({"M": A, "K": A, "C": A, "B": B}, "no damping matrix"),
        ({"one": MODEL, "two": MODEL}, "several models"),
    ],
)
def test_files_that_hold_no_usable_model(tmp_path, variables, message):
    scipy.io.savemat(tmp_path / "m.mat", variables)
    with pytest.raises(InputError, match=message):
        load_system(tmp_path / "m.mat")


@pytest.mark.parametrize("name", [name for name in STATE_FORMS if name.endswith(("npy", "npz", "mat", "h5"))])
@pytest.mark.parametrize("keep", [0, 0.1, 0.7])
def test_truncated_files_are_clear_errors(tmp_path, name, keep):
    path = tmp_path / name
    STATE_FORMS[name](path, X)
    path.write_bytes(path.read_bytes()[: int(keep * path.stat().st_size)])
    for load in (load_system, lambda p: load_states(p, 6), load_certifier):
        with pytest.raises(InputError, match=name):
            load(path)


def test_missing_files_and_pickles(tmp_path):
    for load in (load_system, lambda p: load_states(p, 6), load_certifier):
        with pytest.raises(FileNotFoundError, match="does not exist") as caught:
            load(tmp_path / "absent.mat")
        assert isinstance(caught.value, FileError)
    np.savez(tmp_path / "m.npz", A=sp.csr_array(A), C=C)
    with pytest.raises(InputError, match="pickled"):
        load_system(tmp_path / "m.npz")


def test_declared_sizes_beyond_memory_are_refused_at_once(tmp_path):
    (tmp_path / "big.A").write_text("%%MatrixMarket matrix array real general\n3000000 3000000\n1.0\n")
    with need("h5py").File(tmp_path / "big.h5", "w") as file:
        file.create_dataset("A", (3_000_000, 3_000_000), float, chunks=(8, 8))
    with zipfile.ZipFile(tmp_path / "big.npz", "w") as archive, archive.open("A.npy", "w") as stream:
        np.lib.format.write_array_header_1_0(
            stream, {"descr": "<f8", "fortran_order": False, "shape": (3_000_000,) * 2}
        )
    for name in ("big.A", "big.h5", "big.npz"):
        with pytest.raises(TooLargeError, match="needs 72 TB"):
            load_system(tmp_path / name)


@pytest.mark.parametrize("method", ["bt-aug", "bt-bt", "irka"])
@pytest.mark.parametrize("horizon", [None, 0.5])
def test_saved_certifier_is_whole(backend, tmp_path, method, horizon):
    fom = LTISystem(A * np.geomspace(1, 1e6, 6)[:, None] / np.geomspace(1, 1e6, 6), B, C, np.ones((3, 2))).to(backend)
    original = Certifier(fom, morgpu.reduce(fom, method, order=4, initial_states=X), horizon=horizon)
    original.save(tmp_path / "rom")
    loaded, t = load_certifier(tmp_path / "rom"), np.linspace(0, 1, 5)
    assert [path.name for path in tmp_path.iterdir()] == ["rom"]
    for name in ("delta", "lower", "upper", "tol"):
        assert np.array_equal(*(getattr(c.evaluate(X, rtol=0.1), name) for c in (original, loaded)))
    assert repr(loaded) == repr(original) and loaded.rom.info.iterations == original.rom.info.iterations
    np.testing.assert_allclose(*(morgpu.simulate(c.rom, t, x0=X, u=np.ones((5, 2))).y for c in (original, loaded)))
    loaded.restrict(X).save(tmp_path / "rom")
    np.testing.assert_allclose(load_certifier(tmp_path / "rom").evaluate(np.eye(4)).delta, loaded.evaluate(X).delta)


def test_a_saved_alpha_stays_with_its_own_system(tmp_path):
    A, B, C = np.diag([-1.0, -2, -3]), np.ones(3), np.ones(3)
    fom = LTISystem(A, B, C)
    rom = morgpu.reduce(fom, "bt", order=2)
    morgpu.Certifier(fom, rom).save(tmp_path / "rom.npz")
    loaded = morgpu.load_certifier(tmp_path / "rom.npz").rom
    assert morgpu.Certifier(LTISystem(A, B, C), loaded).rom.alpha == rom.alpha
    other = morgpu.Certifier(LTISystem(A, 2 * B, C), loaded)
    assert other.rom.alpha is None and other.alpha > 1 + 1 / 2 + 1 / 3 - rom.alpha


def test_a_version_1_file_opens_and_is_still_right():
    """The file is a "bt-bt" model of this system, of orders 2 and 4. It must never be written again."""
    example = morgpu.examples.convection_diffusion(9)
    fom = LTISystem(example.system.A, np.ones(81), example.system.C, np.ones((9, 1)))
    certifier, states = load_certifier(ROOT / "tests/fixtures/certifier-v1.npz"), example.samples(5)
    need("slycot")
    assert_encloses(certifier.evaluate(states, rtol=0.1), hammarling_errors(fom, certifier.rom, states), width=1e-7)
    rom, again = certifier.rom, morgpu.reduce(fom, "bt-bt", order=(2, 4), initial_states=example.training_states)
    assert (rom.info.method, rom.forced.order, rom.free.order, certifier.is_bound) == ("bt-bt", 2, 4, True)
    assert rom.alpha == pytest.approx(again.alpha)
    np.testing.assert_allclose(transfer(rom.forced, 3j), transfer(again.forced, 3j))
    np.testing.assert_allclose(rom.info.hankel_singular_values[:6], again.info.hankel_singular_values[:6])


def test_damaged_foreign_and_newer_certifiers(tmp_path, rng):
    path, good = tmp_path / "rom.npz", (ROOT / "tests/fixtures/certifier-v1.npz").read_bytes()
    path.write_bytes(good)
    expected, saved = load_certifier(path).evaluate(np.ones(81)).upper, dict(np.load(path))
    with pytest.raises(InputError, match="saved certifier, not a full model"):
        load_system(path)
    for position in rng.integers(len(good), size=60):  # a flipped byte is an error, unless it is in padding
        path.write_bytes(good[:position] + bytes([good[position] ^ 0x10]) + good[position + 1 :])
        try:
            assert load_certifier(path).evaluate(np.ones(81)).upper == expected
        except InputError as error:
            assert "rom.npz" in str(error)
    changes = [
        ({"version": 3}, "version 3, which is newer"),
        ({"format": "other"}, "not a saved morgpu certifier"),
        ({"error_rows": saved["error_rows"][1:]}, "damaged"),
        ({"error_tails": saved["error_tails"] * np.nan}, "damaged"),
        ({"header": json.dumps({})}, "damaged"),
    ]
    for change, message in changes:
        np.savez(path, **(saved | change))
        with pytest.raises(InputError, match=message):
            load_certifier(path)


@pytest.mark.parametrize("method", ["bt-aug", "bt-bt"])
def test_export_to_matlab(tmp_path, method):
    rom = morgpu.reduce(LTISystem(A, B, C, np.ones((3, 2))), method, order=4, initial_states=X)
    morgpu.save_mat(tmp_path / "rom.mat", rom)
    saved, t, u = scipy.io.loadmat(tmp_path / "rom.mat"), np.linspace(0, 1, 11), np.ones((11, 2))
    y = scipy.signal.lsim([saved[name] for name in "ABCD"], u, t, saved["state_map"] @ X[:, 0])[1]
    np.testing.assert_allclose(y, morgpu.simulate(rom, t, x0=X[:, 0], u=u).y[:, :, 0], atol=1e-12)
    assert saved["alpha"] == rom.alpha and load_system(tmp_path / "rom.mat").order == 4


@pytest.mark.parametrize("convert", [interop.to_control, interop.to_scipy, interop.to_pymor])
def test_round_trip_through_other_packages(convert):
    need("control"), need("pymor")
    system = LTISystem(**(MODEL | {"D": np.ones((3, 2))}))
    np.testing.assert_allclose(transfer(interop.from_model(convert(system)), 2j), transfer(system, 2j), rtol=1e-12)
    assert interop.from_model(convert(morgpu.reduce(system, "bt-bt", order=(2, 3), initial_states=X))).order == 5
    assert not interop.from_model(convert(LTISystem(A, None, C))).B.any()


def test_transfer_functions_and_discrete_systems():
    control, iosys = need("control"), need("pymor.models.iosys")
    for model in (control.tf([2], [1, 3]), scipy.signal.lti([2], [1, 3]), scipy.signal.lti([], [-3], 2)):
        assert transfer(interop.from_model(model), 1) == pytest.approx(0.5)
    discrete = (
        control.ss(A, B, C, 0, 0.1),
        scipy.signal.dlti([1], [1, 0.5]),
        iosys.LTIModel.from_matrices(A, B, C, sampling_time=1),
    )
    for model in discrete:
        with pytest.raises(InputError, match="discrete-time"):
            interop.from_model(model)
    with pytest.raises(InputError, match="not a model of"):
        interop.from_model(A)


def test_a_model_reduced_by_pymor_gets_true_intervals():
    fom = LTISystem(**MODEL)
    reductor = need("pymor.reductors.bt").BTReductor(interop.to_pymor(fom))
    theirs, W = interop.from_model(reductor.reduce(3)), reductor.W.to_numpy()
    overlap = W.T @ fom.E @ reductor.V.to_numpy()
    by_hand = morgpu.ReducedModel(theirs, theirs, np.linalg.solve(overlap, W.T @ fom.E))
    for rom in (by_hand, morgpu.ReducedModel.from_projection(fom, reductor.V.to_numpy(), W)):
        result = Certifier(fom, rom).evaluate(X)
        assert_encloses(result, exact_errors(fom, rom, X)[0], width=1e-9)
        np.testing.assert_allclose(result.delta, Certifier(fom, morgpu.reduce(fom, "bt", order=3)).evaluate(X).delta)
