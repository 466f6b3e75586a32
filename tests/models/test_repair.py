import json
import pickle
import shlex

import numpy as np
import pytest
import scipy.io
import scipy.linalg
from oracles import assert_encloses, dense, exact_errors

import morgpu
from morgpu import LTISystem
from morgpu.cli import main
from morgpu.models.system import solutions

HORIZON = 0.5
TEXT = "repaired to M + 1e-06 diag(M) and K + "


def with_digits(matrix, digits):
    return np.vectorize(lambda x: float(f"{x:.{digits - 1}e}"))(matrix)


def free_beam(digits=10):
    """M, damping, K, B and Cp of three elements. Two nodes carry a point mass on an arm, and one has no inertia."""
    element = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]) * 10
    K = np.zeros((8, 8))
    for start, h in ((0, 0.143), (2, 0.171), (4, 0.157)):
        K[start : start + 4, start : start + 4] += element * np.outer([1, h, 1, h], [1, h, 1, h]) / h**3
    on_arms = [mass * np.outer([1, arm], [1, arm]) for mass, arm in ((1 / 3, 1 / 7), (2 / 7, -1 / 11))]
    M = scipy.linalg.block_diag(*on_arms, np.diag([0.4, 0.0]), np.diag([0.2, 1e-3]))
    M = with_digits(M, digits)
    K = with_digits(K, digits)
    force = np.eye(8)[:, 4:5]
    return M, 0.5 * M + 1e-4 * K, K, force, force.T


def mass_and_stiffness(fom):
    n = fom.order // 2
    return dense(fom.E)[n:, n:], -dense(fom.A)[n:, :n]


@pytest.fixture(scope="module")
def X():
    return np.random.default_rng(0).standard_normal((16, 5))


@pytest.fixture(scope="module")
def fitted(X):
    fom = LTISystem.second_order(*free_beam(), repair=True)
    return fom, *morgpu.fit(fom, X, rtol=1e-2, horizon=HORIZON, require_proof=True)


@pytest.mark.parametrize("digits", [7, 9, 10])
def test_the_repair_is_the_stated_one_and_about_the_least(digits):
    M, damping, K, B, Cp = free_beam(digits)
    fom = LTISystem.second_order(M, damping, K, B, Cp, repair=True)
    new_M, new_K = mass_and_stiffness(fom)
    masses = M.diagonal()
    sizes = np.where(masses > 0, masses, np.median(masses[masses > 0]))
    assert np.array_equal(new_M, M + np.diag(fom.repair.mass * sizes))
    assert np.array_equal(new_K, K + np.diag(fom.repair.stiffness * K.diagonal()))
    assert np.array_equal(-dense(fom.A)[8:, 8:], damping)
    negative = -scipy.linalg.eigvalsh(K, np.diag(K.diagonal()))[0]
    assert 0 < negative <= fom.repair.stiffness <= 2.5 * negative
    assert np.linalg.eigvalsh(new_M)[0] > 0


def test_the_repaired_model_is_certified(fitted, X):
    fom, rom, certifier = fitted
    result = certifier.evaluate(X, rtol=1e-2)
    assert result.is_bound and result.accepted.all()
    assert_encloses(result, exact_errors(fom, rom, X, [HORIZON])[0])


def test_a_very_stiff_free_structure_is_proved_by_its_energy():
    M, _, K, B, Cp = free_beam()
    fom = LTISystem.second_order(M, 0.5 * M + K, 1e4 * K, B, Cp, solver="sparse", repair=True)
    with solutions(fom).stable(HORIZON).realised() as dynamics:
        assert dynamics.structure.energy is not None


@pytest.mark.filterwarnings("ignore:the interval is too wide")
def test_everything_says_which_model_it_is_for(fitted, X, tmp_path):
    fom, rom, certifier = fitted
    certifier.save(tmp_path / "rom.npz")
    peak = morgpu.Certifier(fom, rom, horizon=HORIZON, norm="peak")
    copies = [morgpu.load_certifier(tmp_path / "rom.npz"), pickle.loads(pickle.dumps(certifier))]
    for each in (certifier, certifier.restrict(np.eye(16)), peak, *copies):
        result = each.evaluate(X)
        assert each.repair == result.repair == fom.repair
        assert TEXT in repr(each) and TEXT in repr(result)
    assert TEXT in repr(pickle.loads(pickle.dumps(fom)))
    assert TEXT in morgpu.describe(fom).structure


def test_a_gain_says_so_too():
    fom = LTISystem.second_order(np.ones((2, 2)), np.eye(2), np.diag([1, 2]), [1, 0], [1, 0], repair=True)
    gain = morgpu.Certifier(fom, morgpu.reduce(fom, "bt", order=2)).gain()
    assert gain.repair == fom.repair and "repaired to M + 1e-06 diag(M)" in repr(gain)


def test_the_repair_moves_with_the_model(backend):
    fom = LTISystem.second_order(*free_beam(), repair=True)
    assert fom.to(backend).to("numpy").repair == fom.repair


def test_errors_name_the_cause_and_the_option(fitted, X):
    fom = LTISystem.second_order(*free_beam())
    for call in (
        lambda: morgpu.fit(fom, X, rtol=1e-2, horizon=HORIZON),
        lambda: morgpu.reduce(fom, "bt", order=4),
        lambda: morgpu.Certifier(rom=fitted[1], fom=fom, horizon=HORIZON),
    ):
        with pytest.raises(
            morgpu.MorgpuError, match=r"^M is indefinite .* and K is indefinite .*repair=True"
        ) as caught:
            call()
        assert str(caught.value).count("repair=True") == 1
    with pytest.raises(morgpu.InputError, match=r"^unknown method"):
        morgpu.reduce(fom, "none", order=4)


@pytest.mark.parametrize("name", ["M", "K"])
@pytest.mark.parametrize("wrong", [[[1, 1.001], [1.001, 1]], [[1, 0], [0, -1e-3]], [[0, 1], [1, 1]], -np.eye(2)])
def test_more_than_rounding_is_refused_and_not_blamed_on_it(name, wrong):
    given = {"M": np.eye(2), "damping": np.eye(2), "K": np.eye(2), "B": [1, 0], "Cp": [1, 0], name: wrong}
    with pytest.raises(morgpu.InputError, match=f"{name} is indefinite .* far beyond rounding"):
        LTISystem.second_order(**given, repair=True)
    assert "repair" not in repr(morgpu.describe(LTISystem.second_order(**given)))


@pytest.mark.parametrize(
    "M, K",
    [
        (np.diag([1e-9, 1e9]), [[1, -1], [-1, 1]]),  # a free structure
        (np.diag([1, 0]), np.eye(2)),  # a massless unknown
        (np.eye(2), np.zeros((2, 2))),
        (np.eye(2), [[1, 5], [0, 1]]),  # a follower force
    ],
)
def test_sound_matrices_stay_as_they_are(M, K):
    fom = LTISystem.second_order(M, np.eye(2), K, [1, 0], [1, 0], repair=True)
    assert fom.repair is None and "repair" not in repr(fom)
    assert all(map(np.array_equal, mass_and_stiffness(fom), (M, K)))


@pytest.mark.parametrize("M", [np.ones((2, 2)), np.diag([1, -1e-20])])
def test_a_mass_that_is_singular_without_a_zero_row_is_repaired(M):
    fom = LTISystem.second_order(M, np.eye(2), np.eye(2), [1, 0], [1, 0], repair=True)
    assert str(fom.repair) == "M + 1e-06 diag(M)"
    assert morgpu.describe(fom).certificate.endswith("; proved")


def test_repair_takes_no_size():
    with pytest.raises(morgpu.InputError, match="True or False"):
        LTISystem.second_order(*free_beam(), repair=1e-8)


def test_the_command_line(fitted, X, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    scipy.io.savemat("beam.mat", dict(zip(("M", "Damp", "K", "B", "Cp"), free_beam(), strict=True)))
    scipy.io.savemat("first.mat", {"A": -np.eye(2), "B": np.ones((2, 1)), "C": np.ones((1, 2))})
    np.save("X.npy", X)

    def run(command):
        status = main(shlex.split(command))
        out, err = capsys.readouterr()
        return status, out + err

    found = json.loads(run("info beam.mat --json")[1])
    assert "M is indefinite" in found["certificate"]
    assert found["next_step"] == "morgpu info beam.mat --repair"
    assert "morgpu fit beam.mat --repair" in run("info beam.mat --repair")[1]
    fit = "fit beam.mat --samples X.npy --rtol 1e-2 --horizon 0.5 --out rom.npz"
    status, text = run(fit)
    assert status == 2 and "--repair" in text
    repair = fitted[0].repair
    for command in (f"{fit} --repair", "info rom.npz", "select rom.npz --samples X.npy --rtol 1e-2"):
        status, text = run(command)
        assert status == 0 and f"the bounds are for the model with {repair}" in text
    facts = json.loads(run("certify rom.npz --samples X.npy --json")[1])
    assert facts["repair"] == {"mass": repair.mass, "stiffness": repair.stiffness}
    assert "--repair does not apply" in run("certify rom.npz --samples X.npy --repair")[1]
    assert "of first order" in run("info first.mat --repair")[1]


def test_certifiers_of_different_models_are_not_compared(fitted, X):
    _, rom, certifier = fitted
    other = morgpu.Certifier(LTISystem.second_order(*free_beam(7), repair=True), rom, horizon=HORIZON)
    with pytest.raises(morgpu.InputError, match="repaired differently"):
        morgpu.smallest_certified([certifier, other], X, rtol=1e-2)
