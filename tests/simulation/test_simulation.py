import numpy as np
import pytest
import scipy.linalg
import scipy.signal
import scipy.sparse as sp
from conftest import need
from oracles import dense, exact_errors, matrices

import morgpu
from morgpu import Certifier, InputError, LTISystem, PiecewiseConstant, TooLargeError, cumulated_error, simulate
from morgpu.backend import backend_of, to_host

SOLVERS = pytest.mark.parametrize("solver", ["dense", "sparse"])


def assert_close(found, expected, tolerance=1e-9):
    found = to_host(found)
    assert found.shape == np.shape(expected)
    assert np.abs(found - expected).max() <= tolerance * np.abs(expected).max()


@SOLVERS
@pytest.mark.parametrize("samples", [1, 7])
def test_agrees_with_lsim(backend, rng, solver, samples):
    A, B, C = matrices(rng, 30)
    E = np.eye(30) + 0.05 * rng.standard_normal((30, 30))
    D = rng.standard_normal((3, 2))
    t = np.linspace(0, 4, 101)
    u = rng.standard_normal((101, 2))
    X = rng.standard_normal((30, samples))
    y = simulate(LTISystem(A, B, C, D, E, solver=solver), t, x0=backend.asarray(X), u=u).y
    standard = np.linalg.solve(E, A), np.linalg.solve(E, B), C, D
    assert backend_of(y) == backend
    assert_close(y, np.stack([scipy.signal.lsim(standard, u, t, x0)[1] for x0 in X.T], axis=2))


@SOLVERS
def test_stiff_integer_matrix_on_a_logarithmic_grid(backend, solver):
    t = np.append(0, np.geomspace(1e-20, 30, 10_000))
    system = LTISystem(np.diag([-1, -(10**8)]), [1, 10**8], np.eye(2, dtype=int), solver=solver).to(backend)
    decay = np.exp(np.outer(t, [-1, -1e8]))[:, :, None]
    assert_close(simulate(system, t, x0=[1, 1]).y, decay, 1e-8)
    assert_close(simulate(system, t, u=PiecewiseConstant([0], [1])).y, 1 - decay, 1e-8)


@SOLVERS
def test_defective_unstable_and_singular_matrices(solver):
    t = np.array([0.3, 1.0, 1.1, 7.0])
    for pole in (-2, 0, 1):
        system = LTISystem(pole * np.eye(3) + np.eye(3, k=1), None, [1, 0, 0], solver=solver)
        assert_close(simulate(system, t, x0=[0, 0, 1]).y[:, 0, 0], t**2 / 2 * np.exp(pole * t))
    assert_close(simulate(LTISystem([[0]], [1], [1], solver=solver), t, u=lambda s: s).y[:, 0, 0], t**2 / 2)


@SOLVERS
def test_function_input_on_a_coarse_grid(backend, solver):
    t = np.array([0, 0.1, 2.5, 9])
    w = 7.0
    trajectory = simulate(LTISystem([[-1]], [1], [1], 2, solver=solver).to(backend), t, u=lambda s: np.sin(w * s))
    expected = (np.sin(w * t) - w * np.cos(w * t) + w * np.exp(-t)) / (1 + w * w) + 2 * np.sin(w * t)
    assert_close(trajectory.y[:, 0, 0], expected)
    assert trajectory.input_norm == pytest.approx(np.sqrt(9 / 2 - np.sin(18 * w) / (4 * w)), rel=1e-10)


@SOLVERS
@pytest.mark.parametrize("u", [PiecewiseConstant([0.75, 2], [3]), lambda s: 3.0 * (0.75 <= s < 2)])
def test_jumps_between_and_on_grid_points(solver, u):
    t = np.arange(5.0)

    def step(s):
        return np.where(s >= 0, 3 * (2 - np.exp(-2 * np.maximum(s, 0))), 0)

    y = simulate(LTISystem([[-2]], [2], [1], 1, solver=solver), t, u=u).y
    assert_close(y[:, 0, 0], step(t - 0.75) - step(t - 2))
    assert morgpu.input_norm(u, t) == pytest.approx(3 * np.sqrt(1.25), rel=1e-12)


def test_sampled_input_on_an_irregular_grid(rng):
    t = np.append(0, np.sort(rng.uniform(0, 5, 200)))
    trajectory = simulate(LTISystem([[-1]], [1], [1]), t, u=t)
    assert_close(trajectory.y[:, 0, 0], t - 1 + np.exp(-t), 1e-12)
    assert trajectory.input_norm == pytest.approx(np.sqrt(t[-1] ** 3 / 3))


@SOLVERS
def test_one_time_no_state_no_samples(solver):
    system = LTISystem([[-1]], [1], [2], solver=solver)
    assert simulate(system, [0], x0=[3], u=lambda s: 1).y.tolist() == [[[pytest.approx(6)]]]
    assert not simulate(system, [0, 1]).y.any() and not simulate(system, [0, 1], x0=[0]).y.any()
    assert simulate(system, [0, 1], x0=np.zeros((1, 0))).y.shape == (2, 1, 0)


@pytest.mark.parametrize("samples", [2, 12])
@pytest.mark.parametrize("with_mass", [False, True])
def test_sparse_diffusion_reuses_a_few_factorisations(rng, monkeypatch, samples, with_mass):
    from morgpu.factorisation import superlu

    example = morgpu.examples.convection_diffusion(26)
    A = example.system.A
    C = example.system.C
    X = rng.standard_normal((676, samples))
    E = sp.diags_array([1 / 6, 2 / 3, 1 / 6], offsets=[-1, 0, 1], shape=A.shape) if with_mass else None
    calls = []
    splu = superlu.splu

    def counted_splu(*args, **options):
        calls.append(1)
        return splu(*args, **options)

    monkeypatch.setattr(superlu, "splu", counted_splu)
    t = np.append(0, np.geomspace(1e-20, 1, 10_000))
    y = simulate(LTISystem(A, None, C, E=E), t, x0=X).y
    M = dense(A) if E is None else np.linalg.solve(dense(E), dense(A))
    picked = [0, 8000, 8700, 9300, 10_000]
    assert_close(y[picked], np.array([C @ scipy.linalg.expm(M * s) @ X for s in t[picked]]))
    assert len(calls) <= 8


@pytest.mark.slow
def test_sparse_waves_are_cut_into_windows(rng):
    w = np.linspace(1, 5, 350)
    t = np.linspace(0, 150, 301)
    A = sp.block_diag([np.array([[0, v], [-v, 0]]) for v in w])
    system = LTISystem(A, np.tile([0.0, 1], 350), np.tile([1.0, 0], 350))
    y = simulate(system, t, x0=np.tile([1.0, 0], 350), u=PiecewiseConstant([0], [1])).y[:, 0, 0]
    assert_close(y, (np.cos(np.outer(t, w)) + (1 - np.cos(np.outer(t, w))) / w).sum(axis=1), 1e-8)


def test_split_model_adds_its_parts(backend, rng):
    fom = LTISystem(*matrices(rng), rng.standard_normal((3, 2)))
    X = rng.standard_normal((12, 2))
    rom = morgpu.reduce(fom, "bt-bt", order=(3, 4), initial_states=X)
    t = np.linspace(0, 2, 21)
    u = rng.standard_normal((21, 2))
    forced = scipy.signal.lsim((rom.forced.A, rom.forced.B, rom.forced.C, rom.forced.D), u, t)[1]
    free = np.array([rom.free.C @ scipy.linalg.expm(rom.free.A * s) @ rom.state_map @ X for s in t])
    assert_close(simulate(rom.to(backend), t, x0=backend.asarray(X), u=u).y, free + forced[:, :, None])


@SOLVERS
def test_cumulated_error_on_any_grid(backend, rng, solver):
    fom = LTISystem(*matrices(rng, 7), solver=solver)
    X = rng.standard_normal((7, 4))
    rom = morgpu.reduce(fom, "bt", order=3)
    t = [1e-6, 0.4, 3, 1e6]
    result = cumulated_error(fom, rom, t, x0=backend.asarray(X))
    np.testing.assert_allclose(to_host(result.total), exact_errors(fom, rom, X, t), rtol=1e-7)
    assert np.array_equal(to_host(result.free), to_host(result.total))


def test_cumulated_error_with_an_input_and_feedthrough():
    fom = LTISystem([[-1]], [1], [1])
    rom = morgpu.ReducedModel(LTISystem([[-1]], None, [0]), LTISystem([[-1]], [0], [0], 1), [[1]])
    t = np.array([0, 1, 2, 50.0])
    result = cumulated_error(fom, rom, t, x0=[3], u=PiecewiseConstant([1], [1]))
    # y − ŷ is 3 e^{-t} before time 1, and (3 − e) e^{-t} after it.
    early = (1 - np.exp(-2 * np.minimum(t, 1))) / 2
    late = (np.exp(-2) - np.exp(-2 * np.maximum(t, 1))) / 2
    np.testing.assert_allclose(result.total[:, 0], np.sqrt(9 * early + (3 - np.e) ** 2 * late), rtol=1e-9)
    np.testing.assert_allclose(result.free[:, 0], np.sqrt(9 * (early + late)), rtol=1e-9)


@pytest.mark.parametrize("t", [np.linspace(0, 3, 7), np.array([0, 0.1, 3])])
def test_cumulated_output(backend, rng, t):
    fom = LTISystem(*matrices(rng, 6))
    X = rng.standard_normal((6, 3))
    found = morgpu.cumulated_output(fom, t, x0=backend.asarray(X))
    np.testing.assert_allclose(to_host(found), exact_errors(fom, None, X, t), rtol=1e-9)


def test_finite_horizon_of_a_large_sparse_model_agrees_with_simulation(small_example, small_certifier):
    fom = small_example.system
    rom = small_certifier.rom
    X = small_example.samples(3)
    for T, simulated in zip((1e-5, 0.02), cumulated_error(fom, rom, [1e-5, 0.02], x0=X).free, strict=True):
        result = Certifier(fom, rom, horizon=T).evaluate(X)
        assert np.all(result.lower <= simulated * (1 + 1e-8)) and np.all(simulated <= result.upper * (1 + 1e-8))
        assert np.all(result.upper - result.lower < 1e-3 * simulated)


def test_simulation_uses_no_gramian(rng):
    fom = LTISystem(*matrices(rng))
    rom = morgpu.ReducedModel.from_projection(fom, np.eye(12, 3))
    cumulated_error(fom, rom, [1.0], x0=np.ones(12))
    assert "realisation" not in vars(fom._solutions.dynamics)
    assert "sign" not in vars(fom._solutions.dynamics.structure)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"t": [0, 2, 1]}, "strictly increasing, but 2 at index 1"),
        ({"t": [0, 1, 1]}, "strictly increasing"),
        ({"t": [-1, 0]}, "negative time"),
        ({"t": [0, np.nan]}, "NaN"),
        ({"t": []}, "one or more times"),
        ({"u": np.ones((3, 1))}, r"u has shape \(3, 1\).*\(3, 2\)"),
        ({"u": np.ones((2, 3))}, "u has shape"),
        ({"u": lambda s: 1.0}, "1 channel, but the model has 2"),
        ({"u": lambda s: [1.0, np.nan]}, "NaN or Inf at t = 0"),
        ({"u": PiecewiseConstant([0], [1])}, "1 channel"),
        ({"x0": np.ones((2, 12))}, "X.T"),
    ],
)
def test_bad_input(rng, options, message):
    with pytest.raises(InputError, match=message):
        simulate(LTISystem(*matrices(rng)), **({"t": [0, 1, 2]} | options))


def test_what_cannot_be_simulated():
    system = LTISystem([[1]], None, [1])
    with pytest.raises(InputError, match="no input"):
        simulate(system, [0, 1], u=[1, 1])
    with pytest.raises(InputError, match="overflows"):
        simulate(system, [0, 1e4], x0=[1])
    with pytest.raises(TooLargeError, match=r"needs 36 TB"):
        simulate(system, np.arange(2_000_000), x0=np.ones((1, 2_000_000)))


def test_plots_show_the_data(rng):
    need("matplotlib")
    fom = LTISystem(*matrices(rng))
    t = np.linspace(0, 1, 9)
    rom = morgpu.reduce(fom, "bt", order=3)
    trajectory = simulate(fom, t, x0=fom.B)
    error = cumulated_error(fom, rom, t, x0=fom.B)
    assert np.array_equal(trajectory.plot(1).lines[2].get_ydata(), trajectory.y[:, 2, 1])
    assert [line.get_ydata()[-1] for line in error.plot({"bound": [2.0, 3.0]}, 1).lines] == [error.total[-1, 1], 3]
    sigma = rom.info.hankel_singular_values
    assert np.array_equal(morgpu.plots.hankel_singular_values(sigma, order=3).lines[0].get_ydata(), sigma)
