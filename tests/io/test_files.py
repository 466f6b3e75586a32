"""Every format of models and of states gives the same numbers, and a bad file gives a clear error."""

import gzip
import logging
import zipfile

import numpy as np
import pytest
import scipy.io
import scipy.signal
import scipy.sparse as sp
from conftest import need
from oracles import dense, transfer
from small_model import MODEL, A, B, C, X

import morgpu
from morgpu import (
    Certifier,
    FileError,
    InputError,
    LTISystem,
    TooLargeError,
    load_certifier,
    load_states,
    load_system,
)


def certificate(fom, states=X):
    return Certifier(fom, morgpu.reduce(fom, "bt", order=3)).evaluate(states, input_norm=1).total


def write_v73(path, variables, struct=""):
    """As MATLAB does: transposed, behind a 512-byte header, with no `data` for a sparse zero."""
    with need("h5py").File(path, "w", userblock_size=512) as file:
        group = file.create_group(struct) if struct else file
        for name, M in variables.items():
            if sp.issparse(M):
                node = group.create_group(name)
                node.attrs["MATLAB_sparse"] = np.uint64(M.shape[0])
                node["jc"] = M.indptr.astype(np.uint64)
                if M.nnz:
                    node["data"] = M.data
                    node["ir"] = M.indices.astype(np.uint64)
            elif M.size:
                node = group.create_dataset(name, data=M.T)
            else:
                node = group.create_dataset(name, data=np.array(M.shape, dtype=np.uint64))
                node.attrs["MATLAB_empty"] = np.uint8(1)
            node.attrs["MATLAB_class"] = np.bytes_("double")
    with open(path, "r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def write_market(pattern, variables=MODEL):
    def write(folder):
        for name, M in variables.items():
            path = folder / pattern.format(name)
            opener = gzip.open if path.suffix == ".gz" else open
            with opener(path, "wb") as stream:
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
    states = load_states(tmp_path / name, 6)
    fom = LTISystem(**MODEL)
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
    assert states.dtype == np.float32
    assert not states.flags.owndata
    assert not states.flags.writeable


def test_missing_output_matrix_and_a_mass_called_m(tmp_path, caplog):
    scipy.io.savemat(tmp_path / "m.mat", {"A": A, "B": B, "M": 2 * np.eye(6)})
    with caplog.at_level(logging.WARNING, "morgpu"):
        system = load_system(tmp_path / "m.mat")
    assert np.array_equal(system.C, B.T)
    assert "C = Bᵀ" in caplog.text
    assert np.array_equal(system.E, 2 * np.eye(6))
    assert "mass matrix" in caplog.text


@pytest.mark.parametrize("damping", ["E", "D", "Damp"])
@pytest.mark.parametrize("velocities", [False, True])
@pytest.mark.parametrize("market", [False, True])
def test_second_order_files(tmp_path, damping, velocities, market):
    M = np.diag(np.arange(1.0, 7))
    K = A @ A.T
    G = 0.3 * np.eye(6)
    s = 0.7j
    variables = {"M": sp.csc_array(M), "K": K, damping: G, "B": B}
    if velocities:
        variables |= {"Cp": C, "Cv": C[::-1]}
        output = C + s * C[::-1]
    else:
        variables["C"] = C
        output = C
    if market:
        write_market("{}.mtx", variables)(tmp_path)
        system = load_system(tmp_path)
    else:
        scipy.io.savemat(tmp_path / "m.mat", variables)
        system = load_system(tmp_path / "m.mat")
    expected = output @ np.linalg.solve(s * s * M + s * G + K, B)
    assert system.order == 12
    np.testing.assert_allclose(transfer(system, s), expected, rtol=1e-11)


@pytest.mark.parametrize(
    "variables, message",
    [
        ({"X": A}, r"no matrix A.*holds X"),
        ({"A": A}, "neither C nor B"),
        ({"A": A, "B": B[:5], "C": C}, r"m\.mat: B: found shape"),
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


@pytest.mark.parametrize("method", ["bt-aug", "bt-bt"])
def test_export_to_matlab(tmp_path, method):
    rom = morgpu.reduce(LTISystem(A, B, C, np.ones((3, 2))), method, order=4, initial_states=X)
    morgpu.save_mat(tmp_path / "rom.mat", rom)
    saved = scipy.io.loadmat(tmp_path / "rom.mat")
    t = np.linspace(0, 1, 11)
    u = np.ones((11, 2))
    _, y, _ = scipy.signal.lsim([saved[name] for name in "ABCD"], u, t, saved["state_map"] @ X[:, 0])
    np.testing.assert_allclose(y, morgpu.simulate(rom, t, x0=X[:, 0], u=u).y[:, :, 0], atol=1e-12)
    assert saved["alpha"] == rom.alpha
    assert load_system(tmp_path / "rom.mat").order == 4
