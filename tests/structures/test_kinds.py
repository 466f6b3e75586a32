"""Unstable poles, constraints and discrete time, alone and together."""

import os
import pickle
import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from fem import penalty_rod
from kinds import CONSTRAINTS, constrained, exact_errors, finite_poles
from oracles import assert_encloses, assert_useful, transfer

import morgpu
from morgpu import CertificateWarning, Certifier, InputError, LTISystem, ReducedModel, SingularError, StabilityError
from morgpu.backend import to_host

SEEDS = int(os.environ.get("MORGPU_SEEDS", "1"))
TIMES = [(None, None), (None, 2.0), (0.1, None), (0.1, 1.25)]


def model(kind, dt, horizon, rng, **options):
    """With a horizon it is unstable."""
    A, B, C, E = constrained(kind, rng)
    poles = finite_poles(A, E)
    if dt is None:
        A = A + E * (rng.uniform(0, 2) - poles.real.max() if horizon else 0.0)
    else:
        A = A * 2.0 ** np.floor(np.log2((2.4 if horizon else 0.95) / np.abs(poles).max()))
        if kind not in ("none", "fixed", "index 1", "hidden"):
            C[:, ~E.any(axis=0)] = 0
    return LTISystem(A, B, C, rng.standard_normal((2, 2)), E, dt=dt, **options)


def check(fom, horizon, rng, method="bt-aug", proved=True):
    X = rng.standard_normal((fom.order, 3))
    rom = morgpu.reduce(fom, method, order=2, initial_states=None if method == "spa" else X[:, :1], horizon=horizon)
    with warnings.catch_warnings():
        warnings.simplefilter("error" if proved else "ignore", CertificateWarning)
        certifier = Certifier(fom, rom, horizon=horizon)
        result, alpha = certifier.evaluate(X, rtol=1.0), certifier.alpha
    truth, t = exact_errors(fom, rom, X, horizon), np.linspace(0, horizon or 1.0, 6 if fom.dt is None else 2)
    assert result.is_bound == proved and rom.dt == fom.dt and rom.free.E is None
    if proved:
        assert_encloses(result, truth, width=np.maximum(1e-5, 1e-8 * to_host(result.tol) / truth))
    np.testing.assert_allclose(to_host(result.delta), truth, rtol=1e-6)
    u = morgpu.PiecewiseConstant([0, 0.3, 0.7], rng.standard_normal((2, 2)))
    simulated = morgpu.cumulated_error(fom, rom, t, u=u)
    assert to_host(simulated.total).max() <= alpha * morgpu.input_norm(u, t, dt=fom.dt)
    if horizon:
        np.testing.assert_allclose(to_host(morgpu.cumulated_error(fom, rom, t, x0=X).free)[-1], truth, rtol=1e-5)
    elif rom.forced is rom.free:
        points = 1j * np.geomspace(1e-3, 1e4, 150)
        points = points if fom.dt is None else (1 + points) / (1 - points)
        gain = max(np.linalg.norm(transfer(fom, s) - transfer(rom.forced, s), 2) for s in points)
        assert gain <= alpha <= 1.25 * gain and (rom.alpha is None or gain <= rom.alpha * (1 + 1e-6))
    return certifier, X


@pytest.mark.parametrize("seed", range(SEEDS))
@pytest.mark.parametrize("solver", ["auto", pytest.param("sparse", marks=pytest.mark.slow)])
@pytest.mark.parametrize(("dt", "horizon"), TIMES)
@pytest.mark.parametrize("kind", CONSTRAINTS)
def test_every_combination_holds_the_exact_error(kind, dt, horizon, solver, seed):
    rng = np.random.default_rng([seed, CONSTRAINTS.index(kind), TIMES.index((dt, horizon))])
    check(model(kind, dt, horizon, rng, solver=solver), horizon, rng, proved=kind != "hidden")


@pytest.mark.parametrize(
    ("kind", "dt", "horizon", "solver"),
    [("index 2", None, 1.0, "sparse"), ("none", 0.1, 0.55, "dense"), ("index 1", 0.1, None, "sparse")],
)
def test_on_every_backend_and_through_a_file(backend, kind, dt, horizon, solver, rng, tmp_path):
    fom = model(kind, dt, horizon, rng, solver=solver).to(backend)
    certifier, X = check(fom, horizon, rng)
    certifier.save(tmp_path / "rom.npz")
    loaded = morgpu.load_certifier(tmp_path / "rom.npz")
    assert (loaded.rom.dt, loaded.horizon, loaded.alpha) == (dt, horizon, certifier.alpha)
    np.testing.assert_allclose(loaded.evaluate(X).upper, certifier.evaluate(X).upper, rtol=1e-9)
    rom, fitted = morgpu.fit(fom, X, rtol=1e-2, horizon=horizon)
    assert np.all(exact_errors(fom, rom, X, horizon) <= fitted.evaluate(X, rtol=1e-2).tol)


@pytest.mark.parametrize("method", ["spa", "irka", "bt-bt"])
@pytest.mark.parametrize(("dt", "horizon"), TIMES[1:3])
@pytest.mark.filterwarnings("ignore::morgpu.ConvergenceWarning")
def test_other_methods(method, dt, horizon, rng):
    check(model("index 1", dt, horizon, rng), horizon, rng, method)


def test_discrete_model_in_closed_form():
    fom = LTISystem([[0.9]], [1], [1], dt=0.1)
    assert morgpu.simulate(fom, [5.0], x0=[1]).y.item() == pytest.approx(0.9**50)
    assert morgpu.simulate(fom, [0, 0.1, 0.3], u=lambda t: 1.0).y.ravel() == pytest.approx([0, 1, 2.71])
    assert morgpu.hankel_singular_values(fom) == pytest.approx([1 / 0.19])
    silent = ReducedModel(LTISystem([[0.0]], None, [0], dt=0.1), None, [[0]])
    for horizon, steps in ((0.3, 3), (0.31, 4), (0.01, 1), (1e9, np.inf)):
        truth = np.sqrt((1 - 0.81**steps) / 0.19)
        assert Certifier(fom, silent, horizon=horizon).evaluate([1]).delta == pytest.approx(truth, rel=1e-12)
    assert pickle.loads(pickle.dumps(fom)).dt == 0.1
    with pytest.raises(InputError, match="no multiple of the sampling time"):
        morgpu.simulate(fom, [0.25], x0=[1])
    with pytest.raises(InputError, match="continuous time"):
        Certifier(LTISystem([[-1]], [1], [1]), silent)
    with pytest.raises(InputError, match="continuous time and a regular E"):
        morgpu.literature.three_term_estimate(fom, silent, [1])


@pytest.mark.parametrize(("A", "dt", "pole"), [(0.5, None, "0.5"), (0.0, None, "0"), (1.5, 1, "1.5"), (-1.0, 1, "-1")])
def test_an_unstable_model_points_to_the_horizon(A, dt, pole):
    fom = LTISystem([[A]], [1], [1], dt=dt)
    with pytest.raises(StabilityError, match=rf"pole at {pole}\b.*(horizon|dt)"):
        morgpu.reduce(fom, "bt", order=1)
    assert morgpu.reduce(fom, "bt", order=1, horizon=3).free.A.item() == pytest.approx(A, abs=1e-12)


def test_growth_beyond_double_precision():
    with pytest.raises(InputError, match="double precision cannot carry; choose a horizon below 65"):
        morgpu.reduce(LTISystem([[2.0]], [1], [1]), "bt", order=1, horizon=1000)


def test_an_unstable_reduced_model_of_a_stable_one():
    fom, rom = LTISystem([[-1.0]], None, [1]), ReducedModel(LTISystem([[3.0]], None, [1]), None, [[1]])
    assert_encloses(Certifier(fom, rom, horizon=5).evaluate([[1]]), exact_errors(fom, rom, np.ones((1, 1)), 5), 1e-8)


def test_a_chain_of_integrators_projects():
    fom = LTISystem(np.eye(4, k=1), np.eye(4)[3], np.eye(4)[0])
    rom = ReducedModel.from_projection(fom, np.eye(4, 2))
    # The error is t²/2 + t³/6.
    assert_encloses(Certifier(fom, rom, horizon=1).evaluate(np.ones(4)), np.sqrt(1 / 20 + 1 / 36 + 1 / 252), 1e-9)


@pytest.mark.parametrize("cells", [40, 2700])
def test_a_sphere_with_no_flux_out(cells):
    edges = np.linspace(0, 1e-5, cells + 1)
    step, volumes = sp.eye_array(cells - 1, cells, k=1) - sp.eye_array(cells - 1, cells), np.diff(edges**3) / 3
    K = step.T @ sp.diags_array(1e-14 * edges[1:-1] ** 2 / edges[1]) @ step
    surface, x0 = np.eye(1, cells, cells - 1)[0], 1 + np.cos(3e5 * edges[1:])
    fom = LTISystem(-K, 1e-10 * surface, surface, E=sp.diags_array(volumes))
    rom = morgpu.reduce(fom, "bt-aug", order=4, initial_states=x0, horizon=3600)
    truth = morgpu.cumulated_error(fom, rom, [3600], x0=x0).free[0]
    assert_useful(Certifier(fom, rom, horizon=3600), x0, truth, 1e-4)
    assert morgpu.fit(fom, x0, rtol=1e-2, horizon=3600)[0].order <= 4


def test_a_model_made_for_a_short_horizon_is_better_there(beam, beam_training):
    x0, options = beam_training @ [10, -1], {"order": 12, "initial_states": beam_training}
    roms = (morgpu.reduce(beam, "bt-aug", horizon=horizon, **options) for horizon in (5.0, None))
    made_for_it, plain = (Certifier(beam, rom, horizon=5.0).evaluate(x0) for rom in roms)
    assert made_for_it.upper < plain.lower


def test_a_fixed_node_is_as_if_it_were_removed():
    (whole, x0), (removed, _) = penalty_rod(1.0), penalty_rod(None)
    A, E = whole.A.tolil(), whole.E.tolil()
    A[0], E[0] = np.eye(1, 21), 0
    fom = LTISystem(A, whole.B, whole.C, E=E)
    roms = [morgpu.reduce(system, "bt", order=3) for system in (fom, removed)]
    expected = Certifier(removed, roms[1]).evaluate(x0[1:]).delta
    assert_useful(Certifier(fom, roms[0]), x0, expected, 1e-8)
    assert fom.consistent(x0) == pytest.approx(x0) and fom.consistent(x0 + 1)[0] == 0


@pytest.mark.parametrize("kind", CONSTRAINTS)
def test_consistent_states(kind, rng):
    A, B, C, E = constrained(kind, rng)
    fom, X = LTISystem(A, B, C, E=E), rng.standard_normal((len(A), 2))
    start = fom.consistent(X)
    np.testing.assert_allclose(fom.consistent(start), start, atol=1e-9)
    np.testing.assert_allclose(morgpu.simulate(fom, [0], x0=X).y[0], C @ start, atol=1e-9)
    assert np.linalg.matrix_rank(np.hstack([E, A @ start]), 1e-8) == np.linalg.matrix_rank(E, 1e-8)


@pytest.mark.parametrize("mix", [np.eye(3), np.array([[1.0, 1, 0], [0, 1, 1], [1, 0, 1]])])
@pytest.mark.filterwarnings("ignore::morgpu.CertificateWarning")
def test_an_improper_model_has_no_forced_bound(mix, tmp_path):
    A, E = np.array([[-1.0, 0, 0], [0, -1, 1], [0, 1, 0]]), np.diag([1.0, 1, 0])
    fom = LTISystem(mix @ A @ mix, mix @ np.ones(3), np.ones(3) @ mix, E=mix @ E @ mix)
    Certifier(fom, morgpu.reduce(fom, "bt", order=1)).save(tmp_path / "rom.npz")
    certifier = morgpu.load_certifier(tmp_path / "rom.npz")
    assert certifier.evaluate(np.ones(3)).upper < 1e-10 and certifier.rom.alpha is None
    with pytest.raises(InputError, match="improper"):
        certifier.evaluate(np.ones(3), input_norm=1)
    with pytest.raises(InputError, match="improper"):
        morgpu.simulate(fom, [1], u=np.sin)


def test_thresholds_are_reported_and_singular_pencils_refused(rng):
    A, B, C, E = constrained("hidden", rng)
    fom = LTISystem(A, B, C, E=E)
    with pytest.raises(morgpu.ProofError, match="2 algebraic states were found by taking singular values"):
        Certifier(fom, morgpu.reduce(fom, "bt", order=2), require_proof=True)
    for A, E in ((np.diag([-1.0, 0]), np.diag([1.0, 0])), (-np.ones((2, 2)), 3 * np.ones((2, 2)))):
        with pytest.raises(SingularError, match="singular for every s"):
            morgpu.reduce(LTISystem(A, [1, 1], [1, 1], E=E), "bt", order=1)


def stokes(cells):
    """On a staggered grid, with one pressure left out."""
    inner, step = sp.eye_array(cells - 1), sp.eye_array(cells, cells - 1) - sp.eye_array(cells, cells - 1, k=-1)
    along, across = step.T @ step, sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(cells, cells))
    whole = sp.eye_array(cells)
    L = sp.block_diag([sp.kron(whole, along) + sp.kron(across, inner), sp.kron(along, whole) + sp.kron(inner, across)])
    G = sp.csr_array(sp.hstack([sp.kron(whole, step), sp.kron(step, whole)]))[1:] * cells
    A = sp.block_array([[-L * cells**2, G.T], [G, None]])
    force = np.sin(np.arange(A.shape[0]) / cells**2 * 9) * (np.arange(A.shape[0]) < L.shape[0])
    return LTISystem(A, force, force / cells**2, E=sp.diags_array(1.0 * (np.arange(A.shape[0]) < L.shape[0])))


@pytest.mark.slow
def test_a_large_stokes_flow_is_proved_by_its_energy(rng):
    fom = stokes(45)
    x0 = rng.standard_normal(fom.order)
    rom = morgpu.reduce(fom, "bt-aug", order=4, initial_states=x0)
    truth = morgpu.cumulated_error(fom, rom, [2.0], x0=x0).free[0]
    assert_useful(Certifier(fom, rom, require_proof=True), x0, truth, 1e-4)


def test_a_large_free_structure_is_proved_on_a_horizon():
    n = 1400
    step = sp.eye_array(n - 1, n, k=1) - sp.eye_array(n - 1, n)
    K, end = step.T @ step * n, np.eye(1, n)[0]
    fom = LTISystem.second_order(sp.eye_array(n) / n, 0.05 * K, K, end, end[::-1])
    x0 = np.append(np.linspace(0, 1, n) ** 2, np.ones(n))
    rom = morgpu.reduce(fom, "bt-aug", order=5, initial_states=x0, horizon=3)
    assert_useful(Certifier(fom, rom, horizon=3), x0, morgpu.cumulated_error(fom, rom, [3], x0=x0).free[0], 1e-4)


@pytest.mark.parametrize("horizon", [None, 1e5])
def test_a_reduced_model_with_its_own_mass_is_certified_in_both_forms(horizon):
    fom = LTISystem([[3 - 3e-6]], [1.0], [1.0], E=[[3.0]], dt=1)
    rom = ReducedModel(fom, fom, [[1.0]])
    assert_encloses(Certifier(fom, rom, horizon=horizon).evaluate([[1.0]]), exact_errors(fom, rom, np.eye(1), horizon))


@pytest.mark.filterwarnings("ignore::morgpu.CertificateWarning")
def test_an_improper_model_whose_only_pole_is_zero():
    A, E = [[0, 1, -2, 2], [-1, 0, 0, -2], [1, 0, -2, 2], [0, 0, -3, 0]], np.zeros((4, 4))
    E[:2] = [[0, 0, -2, 0], [3, -2, 0, 0]]
    with pytest.raises(InputError, match="improper"):
        morgpu.simulate(LTISystem(A, [0, 2, 0, 2], [2, 0, -2, 1], E=E), [1], u=np.sin)


@pytest.mark.parametrize("dt", [None, 1.0])
def test_a_zero_row_of_a_does_not_make_e_look_singular(dt):
    A, E = np.array([[0, 0, 0], [0.2, -0.4, 0.2], [0, 0.2, -0.4]]), np.array([[4.0, 1, 0], [1, 4, 1], [0, 1, 4]])
    fom = LTISystem(A, [1, 1, 1], [1, 2, 3], E=E, dt=dt, solver="sparse")
    rom = morgpu.reduce(fom, "bt", order=1, horizon=4)
    assert_useful(Certifier(fom, rom, horizon=4), np.ones((3, 1)), exact_errors(fom, rom, np.ones((3, 1)), 4))
