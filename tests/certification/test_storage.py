"""Saved certifiers, of every version."""

import json

import numpy as np
import pytest
from conftest import ROOT, need
from oracles import assert_encloses, exact_errors, hammarling_errors, transfer
from small_model import A, B, C, X
from traces import l2_error, peak_error

import morgpu
from morgpu import (
    Certifier,
    InputError,
    LTISystem,
    load_certifier,
    load_system,
)


@pytest.mark.parametrize("method", ["bt-aug", "bt-bt", "irka"])
@pytest.mark.parametrize("horizon", [None, 0.5])
def test_saved_certifier_is_whole(backend, tmp_path, method, horizon):
    fom = LTISystem(A * np.geomspace(1, 1e6, 6)[:, None] / np.geomspace(1, 1e6, 6), B, C, np.ones((3, 2))).to(backend)
    original = Certifier(fom, morgpu.reduce(fom, method, order=4, initial_states=X), horizon=horizon)
    original.save(tmp_path / "rom")
    loaded, t = load_certifier(tmp_path / "rom"), np.linspace(0, 1, 5)
    assert [path.name for path in tmp_path.iterdir()] == ["rom"]
    for name in ("delta", "lower", "upper", "tol"):
        assert np.array_equal(*(getattr(c.to("numpy").evaluate(X, rtol=0.1), name) for c in (original, loaded)))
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


def test_version_2_files_keep_opening():
    """The fixtures hold a split model on [0, 1], in each norm."""
    fom, x0 = LTISystem(np.eye(6, k=1) - np.diag(np.arange(1.0, 7)), np.ones(6), np.eye(6)[::3]), np.arange(6.0)
    certifier, u = load_certifier(ROOT / "tests/fixtures/certifier-v2.npz"), morgpu.PiecewiseConstant([0, 0.5], [30])
    result, truth = certifier.evaluate(x0, u=u, rtol=0.1), peak_error(fom, certifier.rom, x0, u, 1.0, [1, 50])
    assert (certifier.norm, certifier.horizon, certifier.rom.order, result.is_bound) == ("peak", 1, 3, True)
    assert 0.99 * truth <= result.lower <= truth <= result.upper <= 1.01 * truth
    plain = load_certifier(ROOT / "tests/fixtures/certifier-v2-l2.npz")
    assert_encloses(plain.evaluate(x0, u=u), l2_error(fom, plain.rom, x0, u, 1.0), width=1e-6)
    assert_encloses(plain.evaluate(x0, rtol=0.1), l2_error(fom, plain.rom, x0, None, 1.0), width=1e-6)
    assert plain.evaluate(x0, input_norm=1).total_is_bound


def test_version_3_files_keep_opening():
    """The fixtures hold a split model on [0, 1], in each norm. They must never be written again."""
    fom = LTISystem(np.eye(6, k=1) - np.diag(np.arange(1.0, 7)), np.c_[np.ones(6), np.eye(6)[2]], np.eye(6)[::3])
    x0 = np.arange(6.0)
    u = morgpu.PiecewiseConstant([0, 0.5], [[30, -2], [0, 5]])

    peak = load_certifier(ROOT / "tests/fixtures/certifier-v3-peak.npz")
    assert (peak.norm, peak.horizon, peak.rom.order, peak.is_bound) == ("peak", 1, 3, True)
    for known in (u, None):
        result = peak.evaluate(x0, u=known, rtol=0.1)
        truth = peak_error(fom, peak.rom, x0, known, 1.0, [1, 50])
        assert 0.99 * truth <= result.lower <= truth <= result.upper <= 1.01 * truth

    plain = load_certifier(ROOT / "tests/fixtures/certifier-v3-l2.npz")
    assert (plain.norm, plain.horizon, plain.rom.order, plain.is_bound) == ("l2", 1, 3, True)
    for known in (u, None):
        assert_encloses(plain.evaluate(x0, u=known, rtol=0.1), l2_error(fom, plain.rom, x0, known, 1.0), width=1e-6)
    unknown = plain.evaluate(x0, input_norm=np.sqrt(0.5 * (30**2 + 2**2 + 5**2)))
    assert unknown.total_is_bound
    assert l2_error(fom, plain.rom, x0, u, 1.0) <= unknown.total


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
        ({"version": 4}, "version 4, which is newer"),
        ({"format": "other"}, "not a saved morgpu certifier"),
        ({"error_rows": saved["error_rows"][1:]}, "damaged"),
        ({"error_tails": saved["error_tails"] * np.nan}, "damaged"),
        ({"header": json.dumps({})}, "damaged"),
    ]
    for change, message in changes:
        np.savez(path, **(saved | change))
        with pytest.raises(InputError, match=message):
            load_certifier(path)


def stiff_chain(B=None):
    """Damped and undamped, its energy matrices differ."""
    stretch = np.eye(6) - np.eye(6, k=-1)
    K = stretch.T @ np.diag([1, 6e8, 3e7, 4e8, 1e7, 2e8]) @ stretch
    fom = LTISystem.second_order(np.eye(6), 0.1 * np.eye(6) + 1e-8 * K, K, B, np.eye(6)[-1], solver="sparse")
    return fom, np.c_[np.eye(12), np.kron(np.eye(2), np.linalg.eigh(K)[1])]


@pytest.mark.filterwarnings("ignore:the interval is too wide")
def test_each_map_keeps_its_own_energy_matrix(tmp_path):
    fom, states = stiff_chain()
    copy = morgpu.ReducedModel(LTISystem(fom.A.toarray(), None, fom.C), None, np.eye(12))
    original = Certifier(fom, copy, horizon=3e-5)
    original.save(tmp_path / "rom.npz")
    before, after = (c.evaluate(states, rtol=0.1) for c in (original, load_certifier(tmp_path / "rom.npz")))
    assert after.is_bound and not after.lower.any()
    assert np.array_equal([before.upper, before.tol], [after.upper, after.tol])


@pytest.mark.filterwarnings("ignore:the interval is too wide")
def test_version_2_files_with_energy_matrices_claim_only_what_is_safe():
    """The first two hold `stiff_chain` against a copy of itself up to 3e-5, and the third a model of order 2."""
    fom, states = stiff_chain()
    with pytest.warns(morgpu.CertificateWarning, match="lacks the energy matrix"):
        lost = load_certifier(ROOT / "tests/fixtures/certifier-v2-energy-lost.npz")
    assert not lost.is_bound and lost.rom.order == 12
    traced = load_certifier(ROOT / "tests/fixtures/certifier-v2-energy-traced.npz").evaluate(states)
    assert traced.is_bound and not traced.lower.any()
    shared = load_certifier(ROOT / "tests/fixtures/certifier-v2-energy-shared.npz")
    assert shared.is_bound
    assert_encloses(shared.evaluate(states), exact_errors(fom, shared.rom, states, [30.0])[0])


def test_a_version_2_file_whose_horizon_was_cut_is_not_proved(tmp_path):
    saved = dict(np.load(ROOT / "tests/fixtures/certifier-v2-l2.npz"))
    header = json.loads(str(saved["header"])) | {"dt": 1.0, "horizon": 1e25}
    np.savez(tmp_path / "rom.npz", **(saved | {"header": json.dumps(header)}))
    with pytest.warns(morgpu.CertificateWarning, match="another number of steps"):
        assert not load_certifier(tmp_path / "rom.npz").is_bound
