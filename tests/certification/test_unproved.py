"""What is not proved, or too wide to use, says so."""

import warnings

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from conftest import ROOT
from oracles import assert_encloses, exact_errors, matrices

import morgpu
from morgpu import Certifier, LTISystem, ReducedModel, load_certifier
from morgpu.cli import main

VERSION_1 = ROOT / "tests/fixtures/certifier-v1.npz"

# A warning that a test does not expect is a failure.
pytestmark = pytest.mark.filterwarnings("error::morgpu.CertificateWarning")


def not_proved():
    return pytest.warns(morgpu.CertificateWarning, match="not proved")


@pytest.fixture(scope="module")
def unprovable():
    """A stable model too large for dense algebra, with no structure that gives a Lyapunov function; and states."""
    rng, blocks = np.random.default_rng(3), []
    for _ in range(850):
        Q = np.linalg.qr(rng.standard_normal((3, 3)))[0]
        blocks.append(Q @ (np.triu(rng.uniform(6, 9, (3, 3)), 1) - np.diag(rng.uniform(1, 1.2, 3) * [1, 2, 3])) @ Q.T)
    order = rng.permutation(2550)
    A = sp.csr_array(sp.block_diag(blocks))[order][:, order]
    port = rng.standard_normal(2550) / 50
    return LTISystem(A, port, port), port[:, None] * [1, -2, 0.5]


@pytest.fixture(scope="module")
def unproved(unprovable):
    fom, _ = unprovable
    rom = morgpu.reduce(fom, "bt", order=3)
    with not_proved():
        return Certifier(fom, rom)


@pytest.fixture(scope="module")
def folder(unprovable, unproved, tmp_path_factory):
    folder, (fom, X) = tmp_path_factory.mktemp("unproved"), unprovable
    scipy.io.savemat(folder / "model.mat", {"A": sp.csc_array(fom.A), "B": fom.B, "C": fom.C})
    np.save(folder / "X.npy", X)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", morgpu.CertificateWarning)
        unproved.save(folder / "rom.npz")
    return folder


def test_the_kinds_of_the_warning_and_the_error():
    assert issubclass(morgpu.CertificateWarning, UserWarning)
    assert issubclass(morgpu.ProofError, morgpu.InputError)


def test_every_verdict_without_a_proof_warns(unprovable, unproved):
    _, X = unprovable
    with not_proved():
        result = unproved.evaluate(X, tol=1e3)
    assert result.accepted.all() and not (unproved.is_bound or result.is_bound or result.total_is_bound)
    with not_proved():
        assert not unproved.evaluate(X, input_norm=1.0).total_is_bound
    with not_proved():
        assert unproved.screen(X, 1e3).all()
    with not_proved():
        assert list(morgpu.smallest_certified([unproved], X, 1e3)) == [0, 0, 0]
    with not_proved():
        assert not unproved.restrict(X).evaluate(np.ones(3)).is_bound


def test_fit_without_a_proof_warns(unprovable):
    with not_proved():
        _, certifier = morgpu.fit(*unprovable, rtol=0.1)
    assert not certifier.is_bound


def test_require_proof_refuses(unprovable, unproved, folder):
    fom, X = unprovable
    with pytest.raises(morgpu.ProofError):
        Certifier(fom, unproved.rom, require_proof=True)
    with pytest.raises(morgpu.ProofError):
        morgpu.fit(fom, X, rtol=0.1, require_proof=True)
    with pytest.raises(morgpu.ProofError):
        load_certifier(folder / "rom.npz", require_proof=True).evaluate(X)


def test_a_proved_result_is_silent_and_passes_require_proof(rng, tmp_path):
    fom, X = LTISystem(*matrices(rng)), rng.standard_normal((12, 3))
    rom, fitted = morgpu.fit(fom, X, 0.5, input_norm=0.1, require_proof=True)
    fitted.save(tmp_path / "rom.npz")
    loaded = load_certifier(tmp_path / "rom.npz", require_proof=True)
    for certifier in (fitted, loaded, Certifier(fom, rom, require_proof=True)):
        assert certifier.evaluate(X, input_norm=0.1).total_is_bound
        assert certifier.screen(X, 0.5, input_norm=0.1).all()
        assert not morgpu.smallest_certified([certifier], X, 0.5, input_norm=0.1).any()


@pytest.mark.filterwarnings("default::morgpu.CertificateWarning")
@pytest.mark.parametrize(
    "command",
    [
        "certify model.mat --order 3 --tol 1000",
        "certify rom.npz --tol 1000",
        "certify rom.npz --tol 1000 --json",
        "fit model.mat --rtol 0.1 --out fitted.npz",
        "select rom.npz --tol 1000",
    ],
)
def test_commands_say_what_is_not_proved(folder, monkeypatch, capsys, command):
    monkeypatch.chdir(folder)
    arguments = [*command.split(), "--samples", "X.npy"]
    assert main(arguments) == 0
    assert "not proved" in capsys.readouterr().err
    assert main([*arguments, "--require-proof"]) == 2
    assert "prove" in capsys.readouterr().err


def test_commands_are_silent_about_a_proved_result(rng, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    scipy.io.savemat("model.mat", dict(zip("ABC", matrices(rng), strict=True)))
    np.save("X.npy", rng.standard_normal((12, 3)))
    for command in ("fit model.mat --out rom.npz", "certify rom.npz", "select rom.npz"):
        assert main(f"{command} --samples X.npy --tol 0.5 --input-norm 0.1 --require-proof".split()) == 0
        assert capsys.readouterr().err == ""


@pytest.mark.parametrize("block", [[[0.01]], [[0.02, 3], [-3, 0.02]]], ids=["real", "oscillating"])
def test_an_unstable_pole_that_the_output_hardly_sees(block):
    """A is block triangular, so the block's poles are the model's. It feeds the far end of a leaky rod."""
    n = 3000
    rod = sp.diags_array([1.0, -2.05, 1.0], offsets=[-1, 0, 1], shape=(n, n))
    feed = sp.coo_array(([1e-3], ([400], [0])), shape=(n, len(block)))
    A = sp.block_array([[rod, feed], [None, sp.coo_array(block)]]).tocsr()
    port = np.eye(1, A.shape[0])[0]
    part = LTISystem([[-1]], [1], [1])
    with pytest.raises(morgpu.StabilityError):
        Certifier(LTISystem(A, port, port), ReducedModel(part, part, port[None]))


def test_an_interval_too_wide_for_delta_names_its_cause(rng):
    """The output is blind to the third direction, but the rounding of a state that is huge there is not."""
    Q = np.linalg.qr(rng.standard_normal((3, 3)))[0]
    fom = LTISystem(Q * [-1, -2, -3] @ Q.T, None, Q[:, 0] + 1e-4 * Q[:, 1])
    rom = ReducedModel.from_projection(fom, Q[:, 0])
    certifier, X = Certifier(fom, rom), Q @ [[1], [1], [1e13]]
    with pytest.warns(morgpu.CertificateWarning, match="too wide.*because"):
        result = certifier.evaluate(X)
    assert result.is_bound and result.upper > 2 * result.delta
    assert_encloses(result, exact_errors(fom, rom, X)[0])
    assert_encloses(certifier.evaluate(Q.sum(axis=1)), 5e-5, width=1e-6)


def test_an_exact_model_is_not_called_too_wide(rng):
    fom = LTISystem(*matrices(rng))
    certifier = Certifier(fom, ReducedModel.from_projection(fom, np.eye(12)))
    assert certifier.evaluate(np.c_[rng.standard_normal((12, 5)), np.zeros(12)]).upper.max() < 1e-9


def test_files_are_of_version_3(rng, tmp_path):
    fom = LTISystem(*matrices(rng))
    Certifier(fom, morgpu.reduce(fom, "bt", order=3)).save(tmp_path / "rom.npz")
    with np.load(tmp_path / "rom.npz") as saved:
        assert saved["version"] == 3


@pytest.mark.parametrize("saved_again", [False, True])
def test_the_forced_bound_of_a_version_1_file_is_not_proved(tmp_path, saved_again):
    certifier, x0 = load_certifier(VERSION_1), np.ones(81)
    if saved_again:
        certifier.save(tmp_path / "rom.npz")
        certifier = load_certifier(tmp_path / "rom.npz")
    assert certifier.evaluate(x0).total_is_bound
    with not_proved():
        result = certifier.evaluate(x0, input_norm=2.0)
    assert result.is_bound and not result.total_is_bound
    assert result.total == pytest.approx(2 * certifier.rom.alpha + result.upper)
    with not_proved():
        certifier.screen(x0, 1.0, input_norm=2.0)
    with pytest.raises(morgpu.ProofError):
        load_certifier(VERSION_1, require_proof=True).evaluate(x0, input_norm=2.0)
