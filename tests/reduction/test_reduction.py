import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from oracles import assert_encloses, exact_errors, matrices, transfer

import morgpu
from morgpu import Certifier, ConvergenceWarning, InputError, LTISystem, reduce
from morgpu.backend import backend_of, to_host
from morgpu.reduction import METHODS


def system(rng, solver="auto", n=14):
    A, B, C = matrices(rng, n)
    E = np.eye(n) + 0.05 * rng.standard_normal((n, n))
    return LTISystem(sp.csr_array(A), B, C, rng.standard_normal((3, 2)), sp.csr_array(E), solver=solver)


@pytest.mark.parametrize("solver", ["dense", "sparse"])
@pytest.mark.parametrize("method", METHODS)
def test_every_method_on_every_backend(backend, method, solver):
    def run(where):
        rng = np.random.default_rng(1)
        fom = system(rng, solver, 8).to(where)
        X0 = rng.standard_normal((8, 2))
        return fom, X0, reduce(fom, method, order=4, initial_states=X0)

    fom, X0, rom = run(backend)
    assert backend_of(rom.state_map) == backend_of(rom.free.A) == backend
    assert (rom.order, rom.info.method, rom.info.converged) == (4, method, True)
    assert rom.free.E is None
    assert rom.free.A.dtype == backend.xp.float64
    assert (rom.info.iterations > 0) == ("irka" in method or "isrk" in method)
    assert np.array_equal(to_host(rom.state_map), to_host(run(backend)[2].state_map))
    result = Certifier(fom, rom).evaluate(X0)
    assert_encloses(result, exact_errors(fom, rom, X0)[0], width=1e-8)
    host, _, expected = run("numpy")
    np.testing.assert_allclose(result.delta, Certifier(host, expected).evaluate(X0).delta, rtol=1e-5)
    gap = max(np.linalg.norm(transfer(fom, s) - transfer(rom.forced, s), 2) for s in 1j * np.geomspace(1e-2, 1e4, 80))
    if method in ("irka", "isrk"):
        assert rom.alpha is None
    else:
        assert gap <= rom.alpha < 10 * gap


@pytest.mark.parametrize("solver", ["dense", "sparse"])
def test_hankel_singular_values_and_alpha(rng, solver):
    A, B, C = matrices(rng, 10)
    P, Q = (scipy.linalg.solve_continuous_lyapunov(M, -R @ R.T) for M, R in ((A, B), (A.T, C.T)))
    expected = scipy.linalg.svdvals(np.linalg.cholesky(Q).T @ np.linalg.cholesky(P))
    fom = LTISystem(A, B, C, solver=solver)
    np.testing.assert_allclose(morgpu.hankel_singular_values(fom)[:10], expected, rtol=1e-6)
    rom = reduce(fom, "bt", order=4)
    assert 2 * expected[4:].sum() <= rom.alpha <= 2 * expected[4:].sum() * (1 + 1e-6)
    assert rom.info.alpha_is_bound
    assert Certifier(fom, rom).evaluate(B, input_norm=1).total_is_bound


def test_alpha_holds_with_a_crude_low_rank_factor(rng, monkeypatch):
    monkeypatch.setattr("morgpu.structures.sparse._EXPANSION_TOLERANCE", 1e-4)
    fom = LTISystem(*matrices(rng, 30), solver="sparse")
    exact = morgpu.hankel_singular_values(LTISystem(fom.A, fom.B, fom.C))
    for order in (2, 6, 9):
        rom = reduce(fom, "bt", order=order)
        gap = max(
            np.linalg.norm(transfer(fom, s) - transfer(rom.forced, s), 2) for s in 1j * np.geomspace(1e-2, 1e3, 60)
        )
        assert gap <= 2 * exact[order:].sum() <= rom.alpha


def test_alpha_that_is_only_estimated_is_flagged(monkeypatch):
    monkeypatch.setattr("morgpu.structures.sparse.energies", lambda A, E: [])
    fom = morgpu.examples.mass_spring_damper(400)
    certifier = Certifier(fom, reduce(fom, "bt", order=6))
    assert certifier.evaluate(fom.B).total_is_bound
    assert not certifier.rom.info.alpha_is_bound
    assert certifier.evaluate(fom.B, input_norm=1).total_is_bound


def test_tol_takes_the_least_order(rng):
    fom = system(rng)
    rom = reduce(fom, "bt", tol=1e-3)
    assert rom.alpha <= 1e-3 < reduce(fom, "bt", order=rom.order - 1).alpha


@pytest.mark.parametrize("solver", ["dense", "sparse"])
def test_spa_matches_the_dc_gain_and_the_textbook(rng, solver):
    fom = system(rng, solver, 8)
    rom = reduce(fom, "spa", order=3).forced
    full = reduce(fom, "bt", order=8).forced
    np.testing.assert_allclose(transfer(rom, 0), transfer(fom, 0), rtol=1e-11)
    M = np.block([[full.A, full.B], [full.C, full.D]])
    rows = np.r_[:3, 8:11]
    columns = np.r_[:3, 8:10]
    fast = np.r_[3:8]
    M = M[rows][:, columns] - M[rows][:, fast] @ np.linalg.solve(M[fast][:, fast], M[fast][:, columns])
    textbook = LTISystem(M[:3, :3], M[:3, 3:], M[3:, :3], M[3:, 3:])
    np.testing.assert_allclose(transfer(rom, 2j), transfer(textbook, 2j), rtol=1e-7)


@pytest.mark.parametrize("solver", ["dense", "sparse"])
@pytest.mark.parametrize("method", ["irka", "isrk"])
def test_interpolation_conditions(rng, solver, method):
    fom = system(rng, solver, 40)
    X0 = rng.standard_normal((40, 2))
    rom = reduce(fom, method, order=6, initial_states=X0)
    B = np.hstack([fom.B, fom.E @ X0])
    Br = np.hstack([rom.forced.B, rom.state_map @ X0])
    poles, X = np.linalg.eig(rom.free.A)
    assert rom.info.converged
    assert poles.real.max() < 0
    for pole, b, c in zip(poles, np.linalg.solve(X, Br), (rom.free.C @ X).T, strict=True):
        G = transfer(fom, -pole, B)
        Gr = transfer(rom.free, -pole, Br)
        assert np.linalg.norm((G - Gr) @ b) < 1e-7 * np.linalg.norm(G @ b)
        if method == "irka":
            dG = transfer(fom, -pole, B, True)
            dGr = transfer(rom.free, -pole, Br, True)
            assert np.linalg.norm(c @ (G - Gr)) < 1e-7 * np.linalg.norm(c @ G)
            assert abs(c @ (dG - dGr) @ b) < 1e-7 * abs(c @ dG @ b)


def test_unconverged_irka_warns_and_stays_stable(rng, monkeypatch):
    monkeypatch.setattr("morgpu.reduction.interpolation.MAX_STEPS", 2)
    with pytest.warns(ConvergenceWarning, match="IRKA did not converge") as caught:
        rom = reduce(system(rng), "irka", order=4)
    assert caught[0].filename == __file__
    assert not rom.info.converged
    assert rom.info.iterations == 2
    assert np.linalg.eigvals(rom.free.A).real.max() < 0


def test_cycling_is_detected():
    """The third-order example of Flagg, Beattie and Gugercin, whose optimum of order 1 repels the iteration."""
    import scipy.signal

    fom = LTISystem(*scipy.signal.tf2ss([-1, 7 / 4, 5 / 4], [1, 2, 17 / 16, 15 / 32])[:3])
    with pytest.warns(ConvergenceWarning, match="IRKA (cycles|reached an unstable|did not converge)"):
        rom = reduce(fom, "irka", order=1)
    assert not rom.info.converged
    assert rom.free.A[0, 0] < 0

    from morgpu.reduction.interpolation import Iterate, _fixed_point

    def flip(old):
        return Iterate(Wt=None, A=old.A, B=old.B, C=old.C, poles=2 / old.poles)

    zero = np.zeros((1, 1))
    start = Iterate(Wt=None, A=zero, B=zero, C=zero, poles=np.array([-1.0]))
    _, steps, failure = _fixed_point(flip, start, 100, 1e-6, lambda _: None)
    assert steps == 2
    assert failure == "cycles with period 2"


def test_split_orders(rng):
    fom = system(rng)
    X0 = rng.standard_normal((14, 2))
    for order, expected in (((2, 5), (2, 5)), (6, (3, 3)), (7, (3, 4))):
        rom = reduce(fom, "bt-bt", order=order, initial_states=X0)
        assert (rom.forced.order, rom.free.order) == expected
    rom = reduce(LTISystem(fom.A, None, fom.C), "bt-isrk", order=6, initial_states=X0)
    assert (rom.forced, rom.free.order, rom.alpha) == (None, 6, 0)


@pytest.mark.parametrize("solver, counted", [("dense", "equations.sign.inv"), ("sparse", "factorisation.superlu.splu")])
def test_the_full_model_is_factorised_once(monkeypatch, solver, counted):
    import pkgutil

    example = morgpu.examples.convection_diffusion(12)
    fom = LTISystem(example.system.A, np.ones(144), example.system.C, solver=solver)
    X0 = example.training_states
    Certifier(fom, reduce(fom, "bt", order=4))
    sizes = []
    original = pkgutil.resolve_name(f"morgpu.{counted}")

    def recorded(M, *args, **options):
        sizes.append(M.shape[0])
        return original(M, *args, **options)

    monkeypatch.setattr(f"morgpu.{counted}", recorded)
    for method, order in (("bt-aug", 8), ("bt-aug", 5), ("bt-bt", 8), ("bt", 2)):
        Certifier(fom, reduce(fom, method, order=order, initial_states=X0.copy()))
    assert 144 not in sizes


@pytest.mark.parametrize(
    "method, options, message",
    [
        ("pod", {"order": 2}, "unknown method"),
        ("bt", {}, "exactly one of order and tol"),
        ("bt", {"order": 2, "tol": 1.0}, "exactly one of order and tol"),
        ("bt", {"order": 0}, "positive integer"),
        ("bt", {"order": 2.5}, "positive integer"),
        ("bt", {"order": True}, "positive integer"),
        ("bt", {"order": (1, 1)}, "take a pair"),
        ("bt", {"order": 3}, "above the numerical rank 2"),
        ("bt", {"tol": 1e-30}, "cannot be reached"),
        ("bt", {"tol": np.nan}, "tol must be"),
        ("bt-aug", {"order": 1}, "needs training states"),
        ("bt-bt", {"order": 1, "initial_states": np.ones(4)}, "at least 2"),
        ("bt-bt", {"order": 2, "initial_states": np.zeros(4)}, "rank is 0"),
        ("bt-aug", {"order": 1, "initial_states": np.ones((2, 4))}, "X.T"),
        ("bt-aug", {"order": 1, "initial_states": [1, np.nan, 0, 0]}, "NaN at index 1"),
    ],
)
@pytest.mark.parametrize("solver", ["dense", "sparse"])
def test_bad_requests(method, options, message, solver):
    with pytest.raises(InputError, match=message):
        reduce(LTISystem(np.diag([-1, -2, -3, -4]), [1, 1, 0, 0], np.ones(4), solver=solver), method, **options)
