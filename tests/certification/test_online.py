import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
from conftest import need
from oracles import assert_encloses, exact_errors, matrices, quadrature_errors, transfer

import morgpu
from morgpu import Certifier, InputError, LTISystem, reduce
from morgpu.backend import backend_of, to_host
from morgpu.equations import rows


@pytest.fixture(scope="module")
def tiny():
    fom = LTISystem(*matrices(np.random.default_rng(3), 8))
    return fom, Certifier(fom, reduce(fom, "bt", order=3))


@pytest.fixture(scope="module")
def samples(small_example, small_certifier):
    """Benchmark samples, and some whose error is so small beside their norm that they need every row."""
    X, F = small_example.samples(700), small_certifier._judge.engine.error.head[:150]
    hidden = np.random.default_rng(0).standard_normal((2500, 20))
    X[:, ::35] = hidden - np.linalg.pinv(F) @ (F @ hidden)
    return X


def test_results_live_with_the_samples(backend, tiny, rng):
    (fom, certifier), X = tiny, rng.standard_normal((8, 5))
    norms, truth = rng.uniform(0, 1, 5), exact_errors(fom, certifier.rom, X)[0]
    expected = certifier.alpha * norms + truth
    result = certifier.evaluate(backend.asarray(X), input_norm=backend.asarray(norms), tol=expected.mean())
    assert {backend_of(v) for v in (result.delta, result.lower, result.upper, result.total, result.accepted)} == {
        backend
    }
    assert_encloses(result, truth, width=1e-10)
    np.testing.assert_allclose(to_host(result.total), expected, rtol=1e-10)
    assert np.array_equal(to_host(result.accepted), expected <= expected.mean())
    assert isinstance(certifier.to(backend).evaluate(X).delta, np.ndarray)


def test_one_state_no_states_and_the_zero_state(backend, tiny):
    certifier = tiny[1]
    one = certifier.evaluate(backend.zeros(8), tol=0)
    assert one.delta.shape == one.accepted.shape == certifier.screen(backend.zeros(8), 0).shape == ()
    assert float(one.upper) == 0 and bool(one.accepted)
    none = certifier.evaluate(backend.zeros(8, 0), tol=1)
    assert none.delta.shape == none.accepted.shape == certifier.screen(backend.zeros(8, 0), 1).shape == (0,)
    assert certifier.evaluate(backend.zeros(8, 2)).accepted is None
    assert "0 samples" in repr(none)


def test_one_state_at_a_time_equals_the_batch(small_certifier, samples):
    batch = small_certifier.evaluate(samples[:, :40], tol=1e-7)
    for i in range(40):
        one = small_certifier.evaluate(samples[:, i], tol=1e-7)
        assert batch.lower[i] <= one.delta <= batch.upper[i] and one.accepted == batch.accepted[i]
        assert one.upper - one.lower == pytest.approx(batch.upper[i] - batch.lower[i], rel=1e-3, abs=0)


@pytest.mark.parametrize(
    "form",
    [
        np.asfortranarray,
        np.ascontiguousarray,
        lambda X: np.repeat(X, 2, axis=1)[:, ::2],
        lambda X: X[::-1, ::-1].copy()[::-1, ::-1],
        lambda X: X.astype(np.int8),
        lambda X: X.astype(np.float32),
        lambda X: X.astype(">f8"),
        lambda X: X.tolist(),
        sp.csc_array,
    ],
)
def test_any_form_of_samples(tiny, rng, form):
    X = rng.integers(-100, 100, (8, 40)).astype(float)
    np.testing.assert_allclose(tiny[1].evaluate(form(X)).delta, tiny[1].evaluate(X).delta, rtol=1e-13)


def test_stages_hold_the_truth_and_stay_narrow(backend, small_example, small_certifier, samples):
    error = small_certifier._judge.engine.error
    assert error.guides and error.first_depth < error.depth
    truth = quadrature_errors(small_example.system, [small_certifier.rom], samples, 1e-3, 1e10, step=0.25)[0]
    result = small_certifier.evaluate(backend.asarray(samples))
    assert_encloses(result, truth)
    assert np.all(
        to_host(result.upper - result.lower) <= 1e-5 * truth + 4 * error.allowance * np.linalg.norm(samples, axis=0)
    )
    from morgpu.certification.online.chunk import Chunk

    for depth in (0, 1, 7, 40, error.first_depth - 1, error.first_depth + 3):
        assert_encloses(Chunk(samples, 0).enclose(error.stage(depth))[0], truth)


@pytest.mark.parametrize("order, dtype", [("C", float), ("F", float), ("F", np.float32)])
def test_samples_are_not_copied(small_certifier, order, dtype):
    X = np.ones((2500, 16_000), dtype=dtype, order=order)
    tracemalloc.start()
    result = small_certifier.evaluate(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.25 * X.nbytes
    np.testing.assert_allclose(result.delta, small_certifier.evaluate(X[:, 0]).delta, rtol=1e-10)


@pytest.mark.parametrize("value, name", [(np.nan, "NaN"), (-np.inf, "Inf")])
def test_bad_sample_is_named(backend, small_certifier, samples, value, name):
    X = np.tile(samples, 3)
    X[17, 1999] = X[3, 2050] = value
    for call in (small_certifier.evaluate, lambda X: small_certifier.screen(X, 1e-7)):
        with pytest.raises(InputError, match=f"sample 1999 holds {name} at index 17"):
            call(backend.asarray(X))


@pytest.mark.parametrize(
    "X, options, message",
    [
        (np.ones((3, 8)), {}, r"\(3, 8\).*8 states.*X\.T"),
        (np.ones((8, 2, 2)), {}, "shape"),
        (np.ones(8) * 1j, {}, "complex"),
        (np.ones(8), {"tol": np.nan}, "tol must be"),
        (np.ones(8), {"tol": -1}, "tol must be"),
        (np.ones(8), {"rtol": -1}, "rtol must be"),
        (np.ones(8), {"input_norm": np.inf}, "input_norm must be"),
        (np.ones((8, 2)), {"input_norm": [1, 2, 3]}, "one for each of 2"),
        (np.ones((8, 2)), {"input_norm": [1, -2]}, "negative for sample 1"),
        (np.ones((8, 2)), {"input_norm": [1, np.nan]}, "NaN at index 1"),
    ],
)
def test_bad_arguments(tiny, X, options, message):
    with pytest.raises(InputError, match=message):
        tiny[1].evaluate(X, **options)


@pytest.mark.parametrize("horizon", [0, -1, np.nan, "long"])
def test_bad_horizon(tiny, horizon):
    with pytest.raises(InputError, match="horizon"):
        Certifier(tiny[0], tiny[1].rom, horizon=horizon)


def test_missing_alpha_is_never_taken_as_zero(tiny):
    certifier = Certifier(tiny[0], reduce(tiny[0], "isrk", order=3))
    assert certifier.evaluate(np.ones((8, 2)), input_norm=[0, 0]).total.shape == (2,)
    X, norms = np.zeros((8, 2)), [0, 1e-200]
    assert certifier.rom.alpha is None and certifier.evaluate(X, input_norm=norms).total[1] > 0
    assert list(certifier.screen(X, tol=1e-250, input_norm=norms)) == [True, False]


def test_alpha_belongs_to_the_system_that_was_reduced(backend, tiny):
    fom, rom = tiny[0], tiny[1].rom
    same = LTISystem(sp.csr_array(fom.A), fom.B, fom.C).to(backend)
    assert Certifier(same, rom).rom.alpha == rom.alpha
    unforced = reduce(LTISystem(fom.A, None, fom.C), "bt-aug", order=3, initial_states=fom.B)
    for other, model in ((LTISystem(fom.A, 1.001 * fom.B, fom.C), rom), (fom, unforced)):
        certifier = Certifier(other, model)
        gap = transfer(other, 0) - (0 if model.forced is None else transfer(model.forced, 0))
        assert certifier.rom.alpha is None and certifier.alpha >= np.linalg.norm(gap, 2)


@pytest.mark.parametrize("horizon", [None, 0.3])
def test_relative_tolerance_uses_a_lower_bound_on_the_output(backend, tiny, rng, horizon):
    fom, X = tiny[0], rng.standard_normal((8, 6)) * 10.0 ** np.arange(6)
    certifier = Certifier(fom, tiny[1].rom, horizon=horizon)
    errors, outputs = (exact_errors(fom, rom, X, [horizon])[0] for rom in (certifier.rom, None))
    rtol = np.median(errors / outputs)
    result = certifier.evaluate(backend.asarray(X), rtol=rtol)
    assert np.all(to_host(result.tol) <= rtol * outputs) and np.allclose(to_host(result.tol), rtol * outputs, 1e-9, 0)
    assert np.array_equal(to_host(result.accepted), errors <= rtol * outputs)
    assert np.array_equal(certifier.restrict(X).screen(np.eye(6), rtol=rtol), errors <= rtol * outputs)
    assert np.allclose(certifier.evaluate(X, rtol=rtol, tol=2.0).tol, 2 + rtol * outputs)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("layout", ["F", "C"])
def test_screen_equals_evaluate_with_tolerances_at_the_errors(backend, small_certifier, samples, seed, layout):
    rng, X = np.random.default_rng(seed), backend.asarray(np.asarray(samples, order=layout))
    result = small_certifier.evaluate(X)
    i = rng.integers(700)
    delta, lower, total = (to_host(v) for v in (result.delta, result.lower, result.total))
    for tol in (delta[i], lower[i], total[i], np.nextafter(total[i], 0), total, np.median(delta), 0.0, 1.0):
        assert np.array_equal(to_host(small_certifier.screen(X, tol)), total <= tol)
    relative = small_certifier.evaluate(X, rtol=1e-4).accepted
    assert np.array_equal(to_host(small_certifier.screen(X, rtol=1e-4)), to_host(relative))


def test_screen_with_input_norms(beam, rng):
    certifier, X = Certifier(beam, reduce(beam, "bt", order=20)), rng.standard_normal((348, 2000))
    norms = rng.uniform(0, 1, 2000)
    total = certifier.evaluate(X, input_norm=norms).total
    for tol in rng.choice(total, 6):
        assert np.array_equal(certifier.screen(X, tol, input_norm=norms), total <= tol)


def test_screen_multiplies_less(small_certifier, small_example, monkeypatch):

    from morgpu.certification.online import products

    X, work, tiled = small_example.samples(2000), [], products._tiled

    def counted(stage, X, picked, known):
        work.append((len(stage.rows) - len(known.Y if known else [])) * (X.shape[1] if picked is None else len(picked)))
        return tiled(stage, X, picked, known)

    monkeypatch.setattr(products, "_tiled", counted)
    tol = np.median(small_certifier.evaluate(X).delta)
    full = sum(work)
    small_certifier.screen(X, tol)
    assert sum(work) - full < 0.4 * full


def test_restrict_equals_evaluate(backend, small_certifier, small_example, rng):
    for basis in (small_example.training_states, rng.standard_normal((2500, 5)) * np.geomspace(1e-100, 1e100, 5)):
        v = rng.standard_normal((basis.shape[1], 50)) / abs(basis).max(axis=0)[:, None]
        found = small_certifier.to(backend).restrict(basis).evaluate(backend.asarray(v))
        expected = small_certifier.evaluate(basis @ v)
        np.testing.assert_allclose(to_host(found.delta), expected.delta, rtol=1e-8)
        np.testing.assert_allclose(to_host(found.upper), expected.upper, rtol=1e-5)


def test_restrict_allows_for_cancellation_in_the_basis(tiny, rng):
    b, c = rng.integers(-9, 9, (2, 8)).astype(float)
    result = tiny[1].restrict(np.column_stack([b, b + c / 2**40])).evaluate([-(2.0**40), 2.0**40])
    assert_encloses(result, exact_errors(tiny[0], tiny[1].rom, c[:, None])[0])


def test_worst_case_is_attained_and_not_exceeded(backend, tiny, rng):
    fom, certifier = tiny
    gain, x0 = certifier.to(backend).worst_case()
    x0 = to_host(x0)
    assert np.linalg.norm(x0) == pytest.approx(1)
    assert gain == pytest.approx(exact_errors(fom, certifier.rom, x0[:, None])[0, 0], rel=1e-12)
    nearby = x0[:, None] + 10.0 ** rng.uniform(-4, 1, 500) * rng.standard_normal((8, 500))
    assert certifier.evaluate(nearby / np.linalg.norm(nearby, axis=0)).delta.max() <= gain
    basis = rng.standard_normal((8, 2)) * [1, 30]
    gain, v = certifier.restrict(basis).worst_case()
    angles = np.linspace(0, np.pi, 5000)
    assert gain == pytest.approx(certifier.evaluate(basis @ [np.cos(angles), np.sin(angles)]).delta.max(), rel=1e-6)
    assert gain == pytest.approx(certifier.evaluate(basis @ v).delta)


@pytest.mark.slow
def test_factors_compressed_in_flight_give_the_same_certificate(small_example, small_certifier, samples, monkeypatch):
    monkeypatch.setattr(rows, "COMPRESS_ABOVE", 1 << 20)
    fom = LTISystem(small_example.system.A, None, small_example.system.C)
    rom = reduce(fom, "bt-aug", order=20, initial_states=small_example.training_states)
    assert fom._solutions.dynamics.expansion.factor.mixing is not None
    for horizon in (None, 0.05):
        found = Certifier(fom, rom, horizon=horizon).evaluate(samples[:, 1:30], rtol=1.0)
        expected = Certifier(small_example.system, small_certifier.rom, horizon=horizon).evaluate(
            samples[:, 1:30], rtol=1.0
        )
        np.testing.assert_allclose([found.delta, found.tol], [expected.delta, expected.tol], rtol=1e-5)


@pytest.mark.slow
def test_a_remainder_that_cannot_be_proved_is_flagged(monkeypatch):
    monkeypatch.setattr("morgpu.structures.sparse.energies", lambda A, E: [])
    fom = morgpu.examples.mass_spring_damper(1500)
    x0 = np.eye(3000, 1, -1503)
    rom = reduce(fom, "bt-aug", order=10, initial_states=x0)
    with pytest.warns(morgpu.CertificateWarning, match="not proved"):
        result = Certifier(fom, rom).evaluate(x0)
    assert not result.is_bound and "estimated" in repr(result)
    assert_encloses(result, quadrature_errors(fom, [rom], x0, 1e-10, 1e5, step=0.02)[0], width=0.1)


def test_one_certifier_on_several_threads(small_certifier, samples):
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda _: small_certifier.evaluate(samples).delta, range(8)))
    np.testing.assert_allclose(results, [small_certifier.evaluate(samples).delta] * 8, rtol=1e-7)


def test_table_and_plot(backend, tiny, rng):
    need("pandas"), need("matplotlib")
    result = tiny[1].evaluate(backend.asarray(rng.standard_normal((8, 30))), tol=0.3)
    table = result.to_pandas()
    assert list(table.reset_index()) == ["sample", "delta", "lower", "upper", "total", "accepted"]
    assert f"30 samples; delta {table.delta.min():.3g} to" in repr(result)
    assert f"{table.accepted.sum()} accepted" in repr(result)
    assert sum(bar.get_height() for bar in result.plot().patches) == 30
