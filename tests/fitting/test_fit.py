import pickle
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg
from conftest import need
from oracles import exact_errors, hammarling_errors, matrices, quadrature_errors

import morgpu
from morgpu import Certifier, FitError, InputError, LTISystem, fit, reduce
from morgpu.backend import backend_of, to_host
from morgpu.fitting import forced


def bt_aug_passes_below(order, fom, X, **tolerance):
    """Whether BT-aug on all the samples passes with any of the orders just below `order`."""
    fom = LTISystem(fom.A, None, fom.C)
    U, sigma, _ = np.linalg.svd(X, full_matrices=False)
    training = (U * sigma)[:, sigma > 1e-13 * sigma[0]]  # the same Gramian as X
    roms = (reduce(fom, "bt-aug", order=n, initial_states=training) for n in range(max(order - 3, 1), order))
    return any(Certifier(fom, rom).evaluate(X, **tolerance).accepted.all() for rom in roms)


def test_convection_diffusion(small_example):
    fom, X = small_example.system, small_example.samples(1500)
    rom, certifier = fit(fom, X, 1e-8)
    result = certifier.evaluate(X, tol=1e-8)
    worst = X[:, np.argsort(result.delta)[-10:]]
    assert result.accepted.all() and result.is_bound
    assert quadrature_errors(fom, [rom], worst, 1e-2, 1e9).max() <= 1e-8
    assert not bt_aug_passes_below(rom.order, fom, X, tol=1e-8)


@pytest.mark.parametrize("name", ["beam", "iss", "CDplayer"])
@pytest.mark.parametrize("smooth", [True, False])
@pytest.mark.slow
def test_slicot_models_at_a_relative_tolerance(slicot, rng, name, smooth):
    need("slycot")
    fom = morgpu.load_system(slicot / f"{name}.mat")
    waves = np.sin(np.outer(np.linspace(0, np.pi, fom.order), np.arange(1, 9))) / np.arange(1, 9)
    X = waves @ rng.standard_normal((8, 1000)) if smooth else rng.standard_normal((fom.order, 1000))
    rom, certifier = fit(fom, X, rtol=1e-3)
    result = certifier.evaluate(X, rtol=1e-3)
    worst = X[:, np.argsort(result.total / result.tol)[-10:]]
    silent = morgpu.ReducedModel(LTISystem([[-1]], None, np.zeros((fom.outputs, 1))), None, np.zeros((1, fom.order)))
    assert result.accepted.all()
    assert np.all(hammarling_errors(fom, rom, worst) <= 1e-3 * hammarling_errors(fom, silent, worst))
    assert not bt_aug_passes_below(rom.order, fom, X, rtol=1e-3)


@pytest.mark.parametrize("solver", ["dense", "sparse"])
def test_on_every_backend_with_a_mass_matrix(backend, rng, solver):
    fom = LTISystem(*matrices(rng, 10), E=np.diag(np.geomspace(1, 50, 10)), solver=solver)
    X = rng.standard_normal((10, 3)) @ rng.standard_normal((3, 20))
    X[:, 4] = 0
    rom, _ = fit(fom.to(backend), backend.asarray(X), 0.05)
    assert backend_of(rom.state_map) == backend and rom.order < 10 and rom.forced is rom.free and rom.alpha is None
    assert exact_errors(fom, rom, X).max() <= 0.05


def test_input_norm_divides_the_tolerance(rng):
    fom, X = LTISystem(*matrices(rng, 30)), rng.standard_normal((30, 2)) @ rng.standard_normal((2, 50))
    norms = rng.uniform(0, 3, 50)
    rom, certifier = fit(fom, X, 0.02, input_norm=norms)
    assert rom.forced is not rom.free and 0 < certifier.alpha * norms.max() < 0.02
    assert certifier.evaluate(X, tol=0.02, input_norm=norms).accepted.all()


def oscillators(dt=None):
    """Well separated resonances: the H∞ error is the largest peak left out, while 2Σσ adds them all up."""
    frequencies = np.arange(1.0, 11.0)
    A = scipy.linalg.block_diag(*([[-0.02, w], [-w, -0.02]] for w in frequencies))
    B = np.kron(0.8**frequencies, [1.0, 0.0])
    if dt is None:
        return LTISystem(A, B, B)
    return LTISystem(scipy.linalg.expm(dt * A), dt * B, B, dt=dt)


@pytest.mark.parametrize("dt", [None, 0.1])
def test_verified_alpha_gives_a_smaller_forced_part(dt):
    fom = oscillators(dt)
    x0 = 1e-3 * np.eye(20, 1)
    tol = 3.0
    rom, certifier = fit(fom, x0, tol, input_norm=1.0, require_proof=True)
    result = certifier.evaluate(x0, tol=tol, input_norm=1.0)
    assert rom.forced.order < reduce(fom, "bt", tol=tol).order
    assert result.accepted.all() and result.total_is_bound
    assert certifier.alpha < tol < rom.alpha
    assert rom.alpha == pytest.approx(reduce(fom, "bt", order=rom.forced.order).alpha)


def test_no_forced_order_is_verified_twice(monkeypatch):
    verify_alpha = forced.verify_alpha
    orders = []

    def recording(solvers, part, horizon):
        orders.append(part.order)
        return verify_alpha(solvers, part, horizon)

    monkeypatch.setattr(forced, "verify_alpha", recording)
    fit(oscillators(), np.eye(20, 1), 3.0, input_norm=1.0)
    assert 0 < len(orders) == len(set(orders))


@pytest.mark.parametrize("fails", [True, False], ids=["failed", "unproved"])
def test_without_a_verified_alpha_the_a_priori_figure_is_budgeted(monkeypatch, fails):
    def without_proof(solvers, part, horizon):
        if fails:
            raise morgpu.ConvergenceError("no bound")
        return SimpleNamespace(alpha=0.0, proved=False)

    monkeypatch.setattr(forced, "verify_alpha", without_proof)
    fom = oscillators()
    x0 = 1e-3 * np.eye(20, 1)
    rom, certifier = fit(fom, x0, 3.0, input_norm=1.0)
    assert rom.alpha < 3.0
    assert certifier.screen(x0, 3.0, input_norm=1.0).all()


def test_a_first_model_that_passes_is_only_screened(rng, monkeypatch):
    screen = Certifier.screen
    screened = []

    def recording(certifier, *args, **options):
        screened.append(certifier)
        return screen(certifier, *args, **options)

    monkeypatch.setattr(Certifier, "screen", recording)
    monkeypatch.delattr(Certifier, "evaluate")
    _, certifier = fit(LTISystem(*matrices(rng)), rng.standard_normal((12, 5)), 1e-2)
    assert screened == [certifier]


def test_pickles_find_the_error_in_the_loop_module():
    assert pickle.loads(b"cmorgpu.fitting.loop\nFitError\n.") is FitError


def test_a_share_leaves_outliers_out(rng):
    fom, X = LTISystem(*matrices(rng, 30)), rng.standard_normal((30, 1)) * rng.uniform(1, 2, 200)
    X[:, :6] = 50 * rng.standard_normal((30, 6))
    (everything, _), (most, certifier) = fit(fom, X, 1e-2), fit(fom, X, 1e-2, share=0.95)
    assert certifier.evaluate(X, tol=1e-2).accepted.mean() >= 0.95
    assert most.order <= fit(fom, X[:, 6:], 1e-2)[0].order + 2 < everything.order


def test_rejected_samples_join_the_working_set(rng, monkeypatch):
    monkeypatch.setattr("morgpu.fitting.samples._WORKING_ENTRIES", 1)
    fom, X = LTISystem(*matrices(rng, 20)), rng.standard_normal((20, 1)) * rng.uniform(1, 2, 5000)
    X[:, 2] = rng.standard_normal(20)
    rom, certifier = fit(fom, X, 1e-3)
    assert rom.info.iterations == 2 and certifier.screen(X, 1e-3).all()


@pytest.mark.parametrize(
    "options, cause",
    [
        ({"tol": 1e-20}, "rounding"),
        ({"rtol": 1e-18}, "rounding"),
        ({"tol": 1e-6, "max_order": 3}, "maximum order 3"),
        ({"tol": 1e-6, "max_order": 5, "input_norm": 1.0}, "maximum order 5"),
    ],
)
@pytest.mark.parametrize("solver", ["dense", "sparse"])
def test_unreachable_tolerance_keeps_the_best_model(rng, options, cause, solver):
    fom, X = LTISystem(*matrices(rng, 16), solver=solver), rng.standard_normal((16, 30))
    with pytest.raises(FitError, match=f"{cause}.*best.*tolerance reached") as caught:
        fit(fom, X, **options)
    error = pickle.loads(pickle.dumps(caught.value))
    kind, norm = "tol" if "tol" in options else "rtol", options.get("input_norm", 0.0)
    assert error.rom.order <= options.get("max_order", 16) and (cause != "rounding" or error.best_tol < 1e-8)
    assert error.certifier.evaluate(X, input_norm=norm, **{kind: error.best_tol}).accepted.all()
    assert not error.certifier.evaluate(X, input_norm=norm, **{kind: 0.99 * error.best_tol}).accepted.all()


@pytest.mark.parametrize("X", [np.zeros((12, 3)), 1e-9 * np.ones(12)])
def test_samples_that_need_no_model(rng, X):
    rom, certifier = fit(LTISystem(*matrices(rng)), X, 1e-3)
    assert rom.order == 1 and certifier.screen(X, 1e-3).all()


@pytest.mark.parametrize(
    "X, options, message",
    [
        (np.ones((12, 0)), {"tol": 1}, "no samples"),
        (np.ones(12), {}, "needs a tolerance"),
        (np.ones(12), {"tol": 0}, "above 0"),
        (np.ones(12), {"tol": 1, "share": 1.5}, "share"),
        (np.ones(12), {"tol": 1, "max_order": 0}, "max_order"),
        (np.ones((12, 3)) * [1, np.nan, 1], {"tol": 1}, "sample 1 holds NaN"),
    ],
)
def test_bad_input(rng, X, options, message):
    with pytest.raises(InputError, match=message):
        fit(LTISystem(*matrices(rng)), X, **options)


def test_smallest_certified(backend, rng, tmp_path):
    fom, X = LTISystem(*matrices(rng)), rng.standard_normal((12, 60)) * np.geomspace(1e-3, 1e3, 60)
    certifiers = [Certifier(fom, reduce(fom, "bt", order=n)) for n in (6, 2, 10)]
    certifiers[1].save(tmp_path / "small.npz")
    choice = morgpu.smallest_certified([certifiers[0], tmp_path / "small.npz", certifiers[2]], backend.asarray(X), 0.01)
    passes = [c.evaluate(X, tol=0.01).accepted for c in certifiers]
    expected = np.select([passes[1], passes[0], passes[2]], [1, 0, 2], -1)
    assert np.array_equal(to_host(choice), expected) and set(expected) == {-1, 0, 1, 2}
