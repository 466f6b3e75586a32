"""The gain of the error on a band, against closed forms and dense sweeps."""

import json
import math
import pickle
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from conftest import ROOT, need

import morgpu
from morgpu import CertificateWarning, Certifier, InputError, LTISystem, ProofError, ReducedModel, StabilityError
from morgpu.cli import main
from morgpu.proving import band_gain

SHARP = 1.01


def dense(M):
    return M.toarray() if sp.issparse(M) else np.asarray(M)


def response(system, frequencies):
    """By a solve for each frequency."""
    points = 1j * frequencies if system.dt is None else np.exp(1j * frequencies * system.dt)
    E = np.eye(system.order) if system.E is None else dense(system.E)
    states = np.linalg.solve(points[:, None, None] * E - dense(system.A), system.B[None])
    return system.C @ states + (0 if system.D is None else system.D)


def error_gains(fom, rom, frequencies):
    return np.linalg.norm(response(fom, frequencies) - response(rom.forced, frequencies), 2, axis=(1, 2))


def sweep(fom, rom, low, high):
    """A logarithmic grid in the band, with points across each resonance."""
    poles = scipy.linalg.eigvals(dense(fom.A), None if fom.E is None else dense(fom.E))
    poles = np.append(poles[np.isfinite(poles)], np.linalg.eigvals(rom.forced.A))
    if fom.dt is not None:
        poles = np.log(poles) / fom.dt
        high = min(high, math.pi / fom.dt)
    across = np.abs(poles.imag[:, None] + poles.real[:, None] * np.linspace(-3, 3, 61))
    return np.unique(np.clip([0, *np.geomspace(1e-3, 1e7, 800), *across.ravel()], low, high))


def assert_holds(gain, fom, rom, low=0.0, high=math.inf):
    largest = error_gains(fom, rom, sweep(fom, rom, low, high)).max()
    assert gain.is_bound and low <= gain.frequency <= high
    assert largest <= gain.upper <= SHARP * gain.lower
    assert gain.lower <= error_gains(fom, rom, np.array([min(gain.frequency, 1e15)]))[0]


def silent(fom):
    nothing = LTISystem([[-0.5]], np.zeros((1, fom.inputs)), np.zeros((fom.outputs, 1)), dt=fom.dt)
    return ReducedModel(nothing, nothing, np.zeros((1, fom.order)))


def oscillators(rng, frequencies, damping, inputs=2, outputs=3, **options):
    blocks = [w * np.array([[-damping, 1], [-1, -damping]]) for w in frequencies]
    order = 2 * len(blocks)
    Q = np.linalg.qr(rng.standard_normal((order, order)))[0]
    A = Q @ scipy.linalg.block_diag(*blocks) @ Q.T
    return LTISystem(A, rng.standard_normal((order, inputs)), rng.standard_normal((outputs, order)), **options)


@pytest.fixture
def pair(rng):
    fom = oscillators(rng, [1, 2, 3, 5, 8], 0.01)
    return fom, morgpu.reduce(fom, "bt", order=4)


@pytest.mark.parametrize("damping", [0.3, 1e-3, 1e-6])
@pytest.mark.parametrize(("speed", "size"), [(1, 1), (1e20, 1e-150), (1e-20, 1e150)])
def test_an_oscillator_has_its_closed_form(damping, speed, size):
    fom = LTISystem(speed * np.array([[0, 1], [-1, -2 * damping]]), [0, size * speed], [1, 0])
    certifier = Certifier(fom, silent(fom))
    peak = math.sqrt(1 - 2 * damping**2)
    for low, high, worst in [(0, math.inf, peak), (0, 0.5, 0.5), (2, math.inf, 2), (0, 0, 0), (1, 1, 1)]:
        gain = certifier.gain(low * speed, high * speed)
        assert gain.lower <= size / abs(1 - worst**2 + 2j * damping * worst) <= gain.upper <= 1.02 * gain.lower


def test_a_pole_of_high_multiplicity():
    fom = LTISystem(np.eye(12, k=1) - np.eye(12), np.eye(12)[-1], np.eye(12)[0])
    gain = Certifier(fom, silent(fom)).gain(1, 5)
    assert gain.lower <= 2.0**-6 <= gain.upper <= SHARP * gain.lower


@pytest.mark.parametrize("gap", [0, 1e-9, 1e-3])
@pytest.mark.parametrize("solver", ["dense", "sparse"])
def test_close_and_repeated_frequencies(rng, gap, solver):
    fom = oscillators(rng, [1, 1 + gap, 3, 3 + gap, 3 + 2 * gap, 20], 1e-3, solver=solver)
    rom = morgpu.reduce(fom, "spa", order=4)
    certifier = Certifier(fom, rom)
    for band in [(0, math.inf), (0, 0.9), (1.001, 2.999), (2.9, 3.1), (100, math.inf)]:
        assert_holds(certifier.gain(*band), fom, rom, *band)


@pytest.mark.parametrize(("inputs", "outputs"), [(1, 4), (4, 1)])
def test_a_sparse_model_with_unequal_numbers_of_inputs_and_outputs(rng, inputs, outputs):
    fom = oscillators(rng, [1, 2, 4, 9], 0.05, inputs, outputs, solver="sparse")
    rom = morgpu.reduce(fom, "bt", order=3)
    assert_holds(Certifier(fom, rom).gain(1.5, 6), fom, rom, 1.5, 6)


def test_discrete_time_up_to_the_nyquist_frequency(pair):
    dt = 0.35
    continuous, _ = pair
    fom = LTISystem(scipy.linalg.expm(dt * continuous.A), continuous.B, continuous.C, dt=dt)
    rom = morgpu.reduce(fom, "spa", order=4)
    certifier = Certifier(fom, rom)
    for band in [(0, math.inf), (4, 4), (2.5, 4), (8.5, 100), (math.pi / dt, math.inf)]:
        assert_holds(certifier.gain(*band), fom, rom, *band)
    with pytest.raises(InputError, match="Nyquist"):
        certifier.gain(9, 10)


def test_a_singular_mass_matrix_and_its_feedthrough():
    fom = LTISystem([[-1, 0], [1, -1]], [-1, 2], [0, 1], E=[[1, 0], [0, 0]])  # 2 − 1/(s + 1)
    gain = Certifier(fom, silent(fom)).gain()
    assert gain.is_bound and gain.lower <= 2 <= gain.upper <= SHARP * gain.lower
    assert gain.frequency == math.inf


def test_no_error_at_all(pair):
    fom, _ = pair
    gain = Certifier(fom, ReducedModel.from_projection(fom, np.eye(fom.order))).gain()
    assert gain.lower == 0 and gain.upper < 1e-7
    blind = LTISystem(fom.A, fom.B, 0 * fom.C)
    assert Certifier(blind, silent(blind)).gain().upper < 1e-90


@pytest.mark.parametrize("options", [{"horizon": 2}, {"norm": "peak", "output_weights": [1, 100, 1e4]}])
def test_the_horizon_and_the_norm_change_nothing(pair, options):
    assert Certifier(*pair, **options).gain(2, 6) == Certifier(*pair).gain(2, 6)


def test_every_back_end(pair, backend):
    fom, rom = pair
    assert_holds(Certifier(fom.to(backend), rom.to(backend)).gain(2, 6), fom, rom, 2, 6)


def test_saved_pickled_and_restricted_certifiers(pair, tmp_path):
    path = tmp_path / "certifier.npz"
    Certifier(*pair).save(path)
    loaded = morgpu.load_certifier(path)
    for certifier in (loaded, pickle.loads(pickle.dumps(loaded)), loaded.restrict(np.ones(10))):
        assert_holds(certifier.gain(2, 6), *pair, 2, 6)


def test_a_file_for_peaks_has_the_response_once_it_was_asked_for(pair):
    certifier = Certifier(*pair, norm="peak")
    with pytest.raises(InputError, match="call gain before saving"):
        pickle.loads(pickle.dumps(certifier)).gain()
    assert certifier.gain() == pickle.loads(pickle.dumps(certifier)).gain()


def test_an_old_file_has_no_response():
    with pytest.raises(InputError, match="earlier release"):
        morgpu.load_certifier(ROOT / "tests/fixtures/certifier-v2-l2.npz").gain()


@pytest.mark.parametrize("band", [(-1, 1), (2, 1), (math.nan, 1), (0, math.nan), (math.inf, math.inf), ("a", 1)])
def test_bad_bands(pair, band):
    with pytest.raises(InputError, match="band"):
        Certifier(*pair).gain(*band)


def test_models_without_a_frequency_response():
    free = LTISystem([[-1]], None, [1])
    with pytest.raises(InputError, match="no B"):
        Certifier(free, ReducedModel.from_projection(free, [1])).gain()
    unstable = LTISystem([[1]], [1], [1])
    with pytest.raises(StabilityError, match="needs stable models"):
        Certifier(unstable, silent(unstable), horizon=1).gain()


def test_what_is_not_proved_is_said():
    fom = LTISystem([[-1, 0], [0, -2]], [1, 0], [1, 0], E=[[1, 1], [1, 1]])  # its rank needs a threshold
    with pytest.warns(CertificateWarning):
        certifier = Certifier(fom, silent(fom))
    with pytest.warns(CertificateWarning, match="the gain is not proved"):
        assert not certifier.gain().is_bound
    with pytest.raises(ProofError):
        Certifier(fom, silent(fom), require_proof=True).gain()


@pytest.mark.parametrize("spoiled", ["V", "poles", "coupling", "B", "states", "NaN"])
@pytest.mark.parametrize("size", [1e-2, 1e-5])
def test_spoiled_proposals_never_give_a_false_bound(pair, rng, monkeypatch, spoiled, size):
    check_coordinates = band_gain.check_coordinates
    taylor_states = band_gain.taylor_states

    def noisy(name, M):
        return M * (1 + size * rng.standard_normal(M.shape)) if name == spoiled else M

    def check(system, *proposals):
        return check_coordinates(system, *map(noisy, ["V", "poles", "coupling", "B"], proposals))

    def states(*arguments):
        return [X * np.nan if spoiled == "NaN" else noisy("states", X) for X in taylor_states(*arguments)]

    monkeypatch.setattr(band_gain, "check_coordinates", check)
    monkeypatch.setattr(band_gain, "taylor_states", states)
    monkeypatch.setattr(band_gain, "split_off_modes", lambda schur: schur)
    monkeypatch.setattr(band_gain, "_MOST_PARTS", 500)
    gain = Certifier(*pair).gain(2, 6)
    assert gain.lower <= error_gains(*pair, np.array([gain.frequency]))[0]
    assert error_gains(*pair, sweep(*pair, 2, 6)).max() <= gain.upper


@pytest.mark.parametrize("kind", ["dense", "mass", "sparse", "second order", "discrete"])
def test_the_plot_shows_both_responses_and_their_difference(pair, rng, kind):
    need("matplotlib")
    A, B, C = pair[0].A, pair[0].B, pair[0].C
    fom = {
        "dense": LTISystem(A, B, C, rng.standard_normal((3, 2))),
        "mass": LTISystem(A, B, C, E=2 * sp.eye_array(10)),
        "sparse": LTISystem(sp.csr_array(A), B, C),
        "second order": LTISystem.second_order(np.eye(10), 0.1 * np.eye(10), A @ A.T, B, C),
        "discrete": LTISystem(scipy.linalg.expm(0.3 * A), B, C, dt=0.3),
    }[kind]
    rom = morgpu.reduce(fom, "bt", order=4)
    frequencies = np.linspace(0, 10, 21)
    ax = morgpu.plots.frequency_response(fom, rom, frequencies, ax=morgpu.plots.detached_axes())
    full = response(fom, frequencies)
    reduced = response(rom.forced, frequencies)
    for line, expected in zip(ax.lines, (full, reduced, full - reduced), strict=True):
        np.testing.assert_allclose(line.get_ydata(), np.linalg.norm(expected, 2, axis=(1, 2)), rtol=1e-8)


@pytest.mark.parametrize("storage", [np.array, sp.csr_array])
def test_the_plot_leaves_a_gap_at_a_pole(storage):
    need("matplotlib")
    fom = LTISystem(storage([[0.0]]), [1], [1])
    ax = morgpu.plots.frequency_response(fom, silent(fom), [2, 0], ax=morgpu.plots.detached_axes())
    np.testing.assert_allclose(ax.lines[0].get_ydata(), [np.nan, 0.5])


def test_the_plot_refuses_bad_arguments(pair):
    fom, rom = pair
    for arguments, cause in [
        ((fom, rom, [-1]), "frequencies"),
        ((fom, rom, []), "frequencies"),
        ((rom, fom, [1]), "an LTISystem and a ReducedModel"),
        ((LTISystem(fom.A, None, fom.C), rom, [1]), "no B"),
        ((LTISystem(fom.A, fom.B, fom.C[:1]), rom, [1]), "differ"),
    ]:
        with pytest.raises(InputError, match=cause):
            morgpu.plots.frequency_response(*arguments)


def test_the_commands_report_a_band(pair, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    fom, _ = pair
    morgpu.save_mat("model.mat", fom)
    np.save("states.npy", np.ones((10, 2)))
    for command in (
        "reduce model.mat --order 4 --norm peak --out rom.npz",
        "certify rom.npz --samples states.npy",
        "fit model.mat --samples states.npy --rtol 0.7 --out rom.npz",
    ):
        assert main(f"{command} --band 2 inf --json".split()) == 0
        gain = json.loads(capsys.readouterr().out)["gain"]
        assert_holds(SimpleNamespace(**gain), fom, morgpu.load_certifier("rom.npz").rom, 2)
    assert main(["reduce", "model.mat", "--order", "4", "--out", "other.npz", "--band", "3", "2"]) == 2
    assert "above its high end" in capsys.readouterr().err

    morgpu.save_mat("growing.mat", LTISystem(-fom.A, fom.B, fom.C))
    assert main(["reduce", "growing.mat", "--order", "4", "--horizon", "1", "--out", "a.npz", "--band", "0", "1"]) == 2
    assert "needs stable models" in capsys.readouterr().err and (tmp_path / "a.npz").exists()


@pytest.mark.parametrize("name", ["iss", pytest.param("beam", marks=pytest.mark.slow)])
def test_lightly_damped_benchmarks(slicot, name):
    fom = morgpu.load_system(slicot / f"{name}.mat")
    rom = morgpu.reduce(fom, "bt", order=30)
    certifier = Certifier(fom, rom)
    poles, V = np.linalg.eig(dense(fom.A))
    residues = np.einsum("pn,nm->npm", fom.C @ V, np.linalg.solve(V, fom.B))
    for band in [(0, math.inf), (0, 1), (1, 10)]:
        frequencies = sweep(fom, rom, *band)
        full = np.tensordot(1 / (1j * frequencies[:, None] - poles), residues, 1)
        largest = np.linalg.norm(full - response(rom.forced, frequencies), 2, axis=(1, 2)).max()
        gain = certifier.gain(*band)
        assert gain.is_bound and largest / SHARP <= gain.lower <= largest <= gain.upper <= SHARP * largest
