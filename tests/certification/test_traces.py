"""Known inputs and the peak norm."""

import pickle

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from conftest import need
from fem import steel_bar
from kinds import constrained
from oracles import matrices
from traces import l2_error, peak_error, simulated_errors

import morgpu
from morgpu import Certifier, InputError, LTISystem, PiecewiseConstant, PiecewiseLinear, ReducedModel
from morgpu.backend import to_host
from morgpu.paper.experiments import PULSE, trained_state

NORMS = ("l2", "peak")


def holds(result, truth, width, slack=1e-12):
    lower, upper = to_host(result.lower), to_host(result.upper)
    assert result.is_bound
    assert np.all(lower <= truth * (1 + slack))
    assert np.all(truth <= upper * (1 + 1e-12))
    assert np.all(upper - lower <= width * truth)


def hard_case(seed):
    """Sharp early transients beside fast, lightly damped oscillations, in a skewed basis."""
    rng = np.random.default_rng(seed)
    fast = 10 ** rng.uniform(0.5, 2.3)
    blocks = [
        [[-rng.uniform(0.2, 2), fast], [-fast, -0.3]],
        [[-0.4, 1.5], [-1.5, -0.2]],
        -(10 ** rng.uniform(2, 6)),
        -1,
    ]
    T = np.eye(6) + 0.3 * rng.standard_normal((6, 6))
    A, (m, p) = T @ scipy.linalg.block_diag(*blocks) @ np.linalg.inv(T), rng.integers(1, 4, 2)
    horizon = None if seed % 2 else rng.uniform(0.01, 4)
    A = A + 0.9 * np.eye(6) if seed % 8 == 2 else A
    D = rng.standard_normal((p, m)) if seed % 3 == 0 else None
    sparse = seed % 5 == 4
    B, C = rng.standard_normal((6, m)), rng.standard_normal((p, 6))
    fom = LTISystem(sp.csr_array(A) if sparse else A, B, C, D, solver="sparse" if sparse else "dense")
    method, order = [("bt-aug", 3), ("bt-bt", (2, 3)), ("spa", 3)][seed // 2 % 3]
    training = {} if method == "spa" else {"initial_states": rng.standard_normal((6, 2))}
    rom = morgpu.reduce(fom, method, order=order, horizon=horizon, **training)
    times = np.cumsum(10 ** rng.uniform(-4, 0.3, 5))
    values = np.vstack([rng.standard_normal((4, m)), np.zeros((1, m))])
    u = (PiecewiseLinear if seed % 4 < 2 else PiecewiseConstant)(times, values * 10 ** rng.uniform(-1, 2))
    return fom, rom, rng.standard_normal(6) * (seed % 7 != 0), u, horizon, 10 ** rng.uniform(-3, 3, p)


@pytest.mark.parametrize("seed", [*range(10), *(pytest.param(s, marks=pytest.mark.slow) for s in range(10, 30))])
def test_intervals_hold_values_in_high_precision(seed):
    fom, rom, x0, u, horizon, weights = hard_case(seed)
    holds(Certifier(fom, rom, horizon=horizon).evaluate(x0, u=u), l2_error(fom, rom, x0, u, horizon), 0.01)
    certifier = Certifier(fom, rom, horizon=horizon, norm="peak", output_weights=weights)
    for known in (u, None) if x0.any() else (u,):
        holds(certifier.evaluate(x0, u=known), peak_error(fom, rom, x0, known, horizon, weights), 0.05, 1e-4)


def test_peak_of_two_exponentials_has_its_closed_form():
    fom = LTISystem(np.diag([-1.0, -2.0, -3.0]), None, [[1, 0, 0], [0, 1, -1]])
    result = Certifier(fom, ReducedModel.from_projection(fom, [1, 0, 0]), norm="peak").evaluate([5, 1, 1])
    holds(result, 4 / 27, 0.005)
    assert result.output == 1
    assert result.time == pytest.approx(np.log(1.5), rel=0.02)


@pytest.mark.parametrize(("dt", "horizon"), [(None, 20), (None, None), (1, 20)])
def test_a_sample_that_ends_early_leaves_the_clock_of_the_others_alone(dt, horizon):
    poles = np.array([-1, -0.01, -0.02, -5])
    fom = LTISystem(np.diag(np.exp(poles) if dt else poles), None, [1, 1, -1, 1], dt=dt)
    certifier = Certifier(fom, ReducedModel.from_projection(fom, [1, 0, 0, 0]), norm="peak", horizon=horizon)
    result, time = certifier.evaluate([[0, 0], [1, 0], [1, 0], [0, 1]]), horizon - (dt or 0) if horizon else 69.3147
    holds(result, np.array([np.exp(-0.01 * time) - np.exp(-0.02 * time), 1]), 0.005, 1e-9)
    assert result.time[0] == pytest.approx(time, rel=3e-3)


@pytest.mark.parametrize("norm", NORMS)
def test_a_short_pulse_in_a_long_time(norm):
    fom = LTISystem(np.diag([-1.0, -2.0]), [1, 1], [1, 1])
    rom, u = ReducedModel.from_projection(fom, [1, 0]), PiecewiseLinear([0, 1e-3, 2e-3], [0, 1, 0])
    truth = (l2_error if norm == "l2" else peak_error)(fom, rom, np.zeros(2), u)
    holds(Certifier(fom, rom, horizon=1e6, norm=norm).evaluate([0, 0], u=u), truth, 0.005, 1e-6)
    with pytest.raises(InputError, match="time scales"):
        Certifier(fom, rom, norm=norm).evaluate([0, 0], u=PiecewiseConstant([0, 1e70], [1]))


def test_a_late_discrete_pulse_is_reached_in_a_few_steps():
    fom = LTISystem(np.diag([0.9, 0.5]), [1, 1], [1, 1], dt=1)
    certifier = Certifier(fom, ReducedModel.from_projection(fom, [1, 0]), norm="peak")
    holds(certifier.evaluate([0, 1], u=PiecewiseConstant([1e9, 1e9 + 2], [1])), 1.5, 1e-6)
    with pytest.raises(InputError, match="step by step"):
        certifier.evaluate([0, 1], u=PiecewiseConstant([0, 1e9], [1]))


@pytest.mark.parametrize(("norm", "truth"), [("l2", 6), ("peak", 3)])
def test_a_model_whose_states_reach_no_output(norm, truth):
    fom = LTISystem(np.diag([-1.0, -2.0]), [1, 1], [0, 0], [[3]])
    certifier = Certifier(fom, ReducedModel(LTISystem([[-1]], None, [0]), None, [[1, 0]]), norm=norm)
    holds(certifier.evaluate([1, 1], u=PiecewiseConstant([0, 4], [1])), truth, 0.005)


@pytest.fixture(scope="module")
def pair():
    rng = np.random.default_rng(3)
    fom = LTISystem(*matrices(rng)[:3])
    X = rng.standard_normal((12, 400))
    return fom, morgpu.reduce(fom, "bt-aug", order=5, initial_states=X[:, :3]), X


def own_inputs(kind, count):
    values = np.random.default_rng(0).standard_normal((6, 2, count))
    values[-1] = 0
    return kind(np.linspace(0, 3, 6), values)


@pytest.mark.parametrize("norm", NORMS)
@pytest.mark.parametrize("kind", [PiecewiseConstant, PiecewiseLinear])
def test_each_sample_has_its_own_input_on_every_back_end(pair, backend, kind, norm):
    (fom, rom, X), u = pair, own_inputs(kind, 400)
    certifier = Certifier(fom.to(backend), rom.to(backend), norm=norm)
    result = certifier.evaluate(backend.asarray(X), u=u, rtol=0.05)
    for j in (0, 399):
        truth = (l2_error if norm == "l2" else peak_error)(fom, rom, X[:, j], kind(u.times, u.values[..., j]))
        assert to_host(result.lower)[j] * (1 - 1e-4) <= truth <= to_host(result.upper)[j] <= 1.01 * truth
    assert (to_host(result.total) == to_host(result.upper)).all()
    assert (to_host(certifier.screen(backend.asarray(X), u=u, rtol=0.05)) == to_host(result.accepted)).all()


@pytest.mark.parametrize("norm", NORMS)
@pytest.mark.parametrize("horizon", [None, 2.0])
def test_copies_of_a_certifier_agree(pair, norm, horizon, tmp_path):
    (fom, rom, X), u, da = pair, own_inputs(PiecewiseLinear, 400), need("dask.array")
    certifier = Certifier(fom, rom, norm=norm, horizon=horizon)
    certifier.save(tmp_path / "rom.npz")
    saved, options = morgpu.load_certifier(tmp_path / "rom.npz"), {"u": u, "rtol": 0.1}
    expected = certifier.evaluate(X, **options)
    results = [
        saved.evaluate(X, **options),
        pickle.loads(pickle.dumps(certifier)).evaluate(X, **options),
        saved.evaluate(da.from_array(X, chunks=(12, 150)), **options).compute(),
        saved.restrict(X[:, :12]).evaluate(np.linalg.solve(X[:, :12], X), **options),
    ]
    assert saved.norm == norm
    for result in results:
        np.testing.assert_allclose([result.upper, result.tol], [expected.upper, expected.tol], rtol=5e-3)
        assert ("time" in result.to_pandas()) == (norm == "peak")


@pytest.mark.parametrize("norm", NORMS)
@pytest.mark.parametrize("size", [1e-250, 1e250])
def test_results_scale_to_the_ends_of_the_range(pair, norm, size):
    (fom, rom, X), u = pair, own_inputs(PiecewiseConstant, 3)
    certifier = Certifier(fom, rom, norm=norm)
    scaled = certifier.evaluate(X[:, :3] * size, u=PiecewiseConstant(u.times, u.values * size))
    np.testing.assert_allclose(scaled.upper / size, certifier.evaluate(X[:, :3], u=u).upper, rtol=3e-3)
    assert certifier.evaluate(np.zeros(12), u=PiecewiseConstant([0], [[0, 0]])).upper == 0


@pytest.mark.parametrize(("radius", "horizon"), [(0.9, None), (0.9, 2.55), (1.05, 3.0)])
def test_discrete_time_equals_the_recurrence(rng, radius, horizon):
    A, B, C = matrices(rng)[:3]
    fom = LTISystem(A * radius / np.abs(np.linalg.eigvals(A)).max(), B, C, np.ones((3, 2)), dt=0.1)
    X = rng.standard_normal((12, 3))
    rom = morgpu.reduce(fom, "bt-aug", order=5, initial_states=X, horizon=horizon)
    u = PiecewiseLinear([0.25, 0.3, 1.27, 2], own_inputs(PiecewiseLinear, 3).values[2:])
    errors = simulated_errors(fom, rom, 0.1 * np.arange(round((horizon or 60) * 10 + 0.2)), x0=X, u=u)
    holds(Certifier(fom, rom, horizon=horizon).evaluate(X, u=u), np.linalg.norm(errors, axis=(0, 1)), 1e-3)
    peaks = Certifier(fom, rom, horizon=horizon, norm="peak").evaluate(X, u=u)
    holds(peaks, errors.max(axis=(0, 1)), 1e-3)
    np.testing.assert_allclose(errors[np.round(peaks.time * 10).astype(int), peaks.output, range(3)], peaks.delta)


def test_many_long_samples_agree_with_a_few():
    """They take blocks, or all rows where a pilot shows the need, and are marched as mixtures."""
    example = morgpu.examples.convection_diffusion(50)
    fom, X = LTISystem(example.system.A, np.ones(2500), example.system.C[:3]), example.samples(3000)
    rom, u = (
        morgpu.reduce(fom, "bt-aug", order=20, initial_states=example.training_states),
        PiecewiseConstant([0, 1], [1]),
    )
    for norm in NORMS:
        certifier = Certifier(fom, rom, norm=norm, horizon=1)
        many, few = certifier.evaluate(X, u=u), certifier.evaluate(X[:, ::100], u=u)
        assert (np.maximum(many.lower[::100], few.lower) <= np.minimum(many.upper[::100], few.upper)).all()
        assert (many.upper <= 1.03 * many.lower).all()


def test_peak_with_an_unknown_input_is_reached_by_the_reversed_impulse_response():
    fom = LTISystem(np.diag([-1.0, -2.0]), [1, 1], [1, 1])
    certifier = Certifier(fom, ReducedModel.from_projection(fom, [1, 0]), norm="peak")
    assert 0.5 <= certifier.alpha <= 0.505
    assert 1 <= certifier.evaluate([0, 0], input_norm=2).total <= 1.01
    silent = ReducedModel(certifier.rom.free, None, certifier.rom.state_map)
    with pytest.raises(InputError, match="differ in D"):
        Certifier(LTISystem(fom.A, fom.B, fom.C, [[1]]), silent, norm="peak").evaluate([0, 0], input_norm=2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"u": PiecewiseConstant([0, 1], [[1, 1]]), "input_norm": 1}, "not both"),
        ({"u": PiecewiseConstant([0], [[1, 1]])}, "never ends.*horizon"),
        ({"u": PiecewiseLinear([0, 1], [[0, 0], [1, 1]])}, "never ends"),
        ({"u": PiecewiseConstant([0, 1], [1])}, "1 channel, but the model has 2"),
        ({"u": own_inputs(PiecewiseConstant, 7)}, "7 samples, but there are 400"),
        ({"u": np.sin}, "PiecewiseConstant or a PiecewiseLinear"),
    ],
)
def test_bad_inputs_are_named(pair, options, message):
    fom, rom, X = pair
    with pytest.raises(InputError, match=message):
        Certifier(fom, rom).evaluate(X, **options)
    with pytest.raises(InputError, match=message):
        morgpu.fit(fom, X, 1.0, **options)


def test_bad_norms_and_samples_are_named(pair):
    fom, rom, X = pair
    for options in ({"norm": "max"}, {"output_weights": [1, 1, 1]}, {"norm": "peak", "output_weights": [1, 0, 1]}):
        with pytest.raises(InputError, match=r"norm is|output_weights"):
            Certifier(fom, rom, **options)
    with pytest.raises(InputError, match="sample 2"):
        Certifier(fom, rom, norm="peak").evaluate(X[:, :3] * [1, 1, np.nan])


@pytest.mark.parametrize(
    "options", [{"norm": "peak"}, {"norm": "peak", "output_weights": [1e4, 1, 1e-3]}, {"norm": "l2"}]
)
@pytest.mark.parametrize("size", [0, 1])
def test_fit_meets_the_tolerance_with_a_small_model(options, size):
    example = morgpu.examples.convection_diffusion(9)
    A, C = example.system.A, example.system.C[:3]
    fom, X = LTISystem(A, np.ones((A.shape[0], 2)), C), size * example.training_states[:, :5]
    rom, certifier = morgpu.fit(fom, X, rtol=1e-2, u=(u := own_inputs(PiecewiseConstant, 5)), **options)
    assert certifier.norm == options["norm"]
    assert certifier.screen(X, rtol=1e-2, u=u).all()
    assert rom.order <= 25


@pytest.mark.parametrize("method", ["bt-aug", "bt-bt"])
@pytest.mark.slow
def test_the_papers_beam_experiment(beam, beam_training, method):
    rom, x0 = morgpu.reduce(beam, method, order=30, initial_states=beam_training), trained_state(beam)
    simulated = morgpu.cumulated_error(beam, rom, [1000.0], x0=x0, u=PULSE).total[0, 0]
    holds(Certifier(beam, rom, horizon=1000).evaluate(x0, u=PULSE), simulated, 0.01)
    t = np.union1d(np.linspace(0, 300, 6001), np.geomspace(1e-5, 3, 3000))
    peak = simulated_errors(beam, rom, t, x0=x0, u=PULSE).max()
    holds(Certifier(beam, rom, norm="peak").evaluate(x0, u=PULSE), peak, 0.05, 1e-3)


def assert_peak_is_simulated(fom, rom, x0, end):
    """On a grid over all time, and a fine one about the time that the certificate names."""
    result = Certifier(fom, rom, norm="peak").evaluate(x0)
    t = np.union1d(np.append(np.geomspace(end * 1e-7, end, 1500), 0), result.time * np.linspace(0.98, 1.02, 41))
    holds(result, simulated_errors(fom, rom, t, x0=x0).max(), 0.05, 1e-3)


@pytest.mark.slow
def test_peak_on_the_space_station(slicot, rng):
    fom = morgpu.load_system(slicot / "iss.mat")
    x0 = rng.standard_normal(fom.order)
    assert_peak_is_simulated(fom, morgpu.reduce(fom, "bt-aug", order=30, initial_states=x0), x0, 200.0)


@pytest.mark.slow
def test_peak_on_convection_diffusion(paper_example):
    fom = paper_example.system
    rom = morgpu.reduce(fom, "bt-aug", order=30, initial_states=paper_example.training_states)
    assert_peak_is_simulated(fom, rom, paper_example.initial_state(3), 1.0)


@pytest.mark.slow
def test_peak_on_the_steel_bar():
    fom, shapes = steel_bar()
    assert_peak_is_simulated(
        fom, morgpu.reduce(fom, "bt-aug", order=12, initial_states=shapes), shapes.sum(axis=1), 0.05
    )


@pytest.mark.parametrize("solver", ["dense", "sparse"])
@pytest.mark.parametrize("kind", ["index 1", "index 2", "index 3"])
def test_constrained_models_equal_their_simulation(rng, kind, solver):
    A, B, C, E = constrained(kind, rng)
    fom, x0 = LTISystem(sp.csr_array(A), B, C, E=sp.csr_array(E), solver=solver), rng.standard_normal(len(A))
    rom = morgpu.reduce(fom, "bt-aug", order=2, initial_states=x0, horizon=2)
    u = PiecewiseLinear([0, 1], np.outer([0, 3], np.ones(fom.inputs)))
    truths = {
        "l2": morgpu.cumulated_error(fom, rom, [2.0], x0=x0, u=u).total[0, 0],
        "peak": simulated_errors(fom, rom, np.linspace(0, 2, 2001), x0=x0, u=u).max(),
    }
    for norm, truth in truths.items():
        result = Certifier(fom, rom, horizon=2, norm=norm).evaluate(x0, u=u)
        assert 0.99 * truth <= result.lower <= truth * (1 + 1e-4)
        assert truth * (1 - 1e-8) <= result.upper <= 1.01 * truth
