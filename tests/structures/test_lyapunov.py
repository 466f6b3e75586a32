import logging

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from oracles import dense, matrices, stable

import morgpu
from morgpu import ConvergenceError, InputError, SingularError, StabilityError, TooLargeError, solve_lyapunov
from morgpu.backend import backend_of, to_host


def residual(A, B, Z, E=None):
    half = (A @ Z) @ (Z if E is None else E @ Z).T
    return np.linalg.norm(half + half.T + B @ B.T) / np.linalg.norm(B.T @ B)


@pytest.mark.parametrize("solver", ["dense", "sparse"])
@pytest.mark.parametrize("trans", [False, True])
@pytest.mark.parametrize("with_mass", [False, True])
@pytest.mark.parametrize("n", [1, 2, 25])
def test_agrees_with_scipy(backend, rng, n, with_mass, trans, solver):
    spread = 0.3 if with_mass else 0.0
    E = np.eye(n) + spread * rng.standard_normal((n, n)) / np.sqrt(n)
    A = E @ stable(rng, n)
    B = rng.standard_normal((n, 2))
    mass = backend.asarray(E) if with_mass else None
    Z = solve_lyapunov(backend.asarray(A), backend.asarray(B), E=mass, trans=trans, solver=solver)
    assert backend_of(Z) == backend
    if trans:
        A = A.T
        E = E.T
    scaled = np.linalg.solve(E, B)
    expected = scipy.linalg.solve_continuous_lyapunov(np.linalg.solve(E, A), -scaled @ scaled.T)
    assert np.linalg.norm(to_host(Z @ Z.T) - expected) < 1e-11 * np.linalg.norm(expected)


def test_large_dense_inverses(rng, monkeypatch):
    monkeypatch.setattr("morgpu.backend.linalg._LARGE", 2)
    A = stable(rng, 30)
    B = rng.standard_normal((30, 2))
    assert residual(A, B, solve_lyapunov(A, B)) < 1e-12
    assert residual(A.T, B, solve_lyapunov(A, B, trans=True)) < 1e-12
    with pytest.raises(StabilityError, match="marginally"):
        solve_lyapunov(np.diag([-1, 0]), np.ones(2))


@pytest.mark.parametrize("make", [morgpu.examples.penzl, lambda: morgpu.examples.mass_spring_damper(500)])
def test_default_shifts_handle_complex_poles(make):
    system = make()
    for B, trans in ((system.B, False), (system.C.T, True)):
        Z = solve_lyapunov(system.A, B, trans=trans, solver="sparse")
        assert Z.dtype == float
        assert residual(system.A.T if trans else system.A, B, Z) < 1e-10


@pytest.mark.parametrize("name", ["CDplayer", "iss", "pde", "heat-cont"])
def test_adi_on_slicot_models(slicot, name):
    system = morgpu.load_system(slicot / f"{name}.mat")
    assert residual(system.A, system.B, solve_lyapunov(system.A, system.B, solver="sparse")) < 1e-10


def test_sparse_mass_matrix_and_dependent_columns(rng):
    n = 1500
    A = sp.diags_array([1.0, -2.0, 1.1], offsets=[-1, 0, 1], shape=(n, n)) * n - sp.eye_array(n) * 0.1 * n
    E = sp.diags_array([1.0, 4.0, 1.0], offsets=[-1, 0, 1], shape=(n, n)) / (6 * n)
    b = rng.standard_normal((n, 1))
    B = b * np.arange(1.0, 9)
    Z = solve_lyapunov(A, B, E=E)
    assert residual(A, B, Z, E) < 1e-12
    assert Z.shape[1] < 2 * solve_lyapunov(A, b, E=E).shape[1]  # one column a step, not eight


@pytest.mark.parametrize("solver", ["dense", "sparse"])
@pytest.mark.parametrize("columns", [0, 2])
def test_zero_right_hand_side(rng, solver, columns):
    assert solve_lyapunov(stable(rng, 4), np.zeros((4, columns)), solver=solver).shape == (4, 0)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
@pytest.mark.parametrize("solver", ["dense", "sparse"])
def test_extreme_right_hand_side(solver, scale):
    assert np.linalg.norm(solve_lyapunov([[-2]], [2 * scale], solver=solver) / scale) == pytest.approx(1)


@pytest.mark.parametrize("solver", ["dense", "sparse"])
@pytest.mark.parametrize(
    "block, message",
    [
        ([[2.5]], r"unstable, with a pole at 2\.5"),
        ([[0.25, 3], [-3, 0.25]], r"unstable, with a pole at 0\.25 ± 3i"),
        ([[0.0]], "marginally stable"),
        ([[0, 3], [-3, 0]], "marginally stable.*± 3i"),
    ],
)
@pytest.mark.parametrize("mixed", [False, True])
def test_instability_names_the_pole(backend, rng, solver, block, message, mixed):
    A = scipy.linalg.block_diag(stable(rng, 5) - np.eye(5), block)
    Q = np.linalg.qr(rng.standard_normal(A.shape))[0] if mixed else np.eye(len(A))
    with pytest.raises(StabilityError, match=message):  # though B does not reach the pole
        solve_lyapunov(backend.asarray(Q @ A @ Q.T), Q[:, 0], solver=solver)


@pytest.mark.parametrize("block", [[[7.0]], [[5, 40], [-40, 5]], [[0.0]], [[0, 30], [-30, 0]]])
def test_instability_of_a_large_sparse_model(block):
    A = sp.block_diag([sp.diags_array(-np.linspace(1, 500, 5000)), np.array(block)])
    with pytest.raises(StabilityError, match="pole at"):
        solve_lyapunov(A, np.ones(A.shape[0]))


def waves(n):
    return sp.block_diag([np.array([[-1e-3, w], [-w, -1e-3]]) for w in np.linspace(1, 50, n // 2)], format="csr")


def test_slow_adi_is_an_error_or_gives_way_to_the_dense_solver(monkeypatch, caplog):
    monkeypatch.setattr("morgpu.equations.adi.MAX_STEPS", 30)
    A = waves(602)
    B = np.ones((602, 1))
    with pytest.raises(ConvergenceError, match=r"did not converge.*dense"):
        solve_lyapunov(A, B, solver="sparse")
    assert residual(A, B, solve_lyapunov(A, B)) < 1e-9
    assert not caplog.text  # so light a damping is seen before ADI starts
    monkeypatch.setattr("morgpu.structures.choice.is_lightly_damped", lambda A, mass: False)
    assert residual(A, B, solve_lyapunov(A, B)) < 1e-9
    assert "using the dense one" in caplog.text
    assert morgpu.reduce(morgpu.LTISystem(A, B, B.T), "bt", order=4).order == 4


def test_unconverged_sign_iteration_is_an_error(monkeypatch, rng):
    monkeypatch.setattr("morgpu.equations.sign.MAX_STEPS", 1)
    with pytest.raises(ConvergenceError, match="did not converge"):
        solve_lyapunov(dense(waves(8)), np.ones(8))


@pytest.mark.parametrize("solver", ["dense", "sparse"])
@pytest.mark.parametrize("exactly", [True, False])
def test_singular_mass(backend, rng, solver, exactly):
    A, B, _ = matrices(rng, 6)
    factor = rng.standard_normal((6, 5))
    E = np.diag([1.0, 1, 1, 1, 1, 0]) if exactly else factor @ factor.T
    with pytest.raises(SingularError, match="E is singular"):
        solve_lyapunov(backend.asarray(A), B, E=E, solver=solver)


@pytest.mark.parametrize("n, fill, expected", [(600, 0, "dense"), (601, 0, "sparse"), (620, 0.12, "dense")])
def test_choice_of_solver(caplog, n, fill, expected):
    A = sp.random_array((n, n), density=fill, rng=0) / n - sp.eye_array(n)
    with caplog.at_level(logging.INFO, "morgpu"):
        solve_lyapunov(A, np.ones(n))
    assert f"{expected} solvers" in caplog.text


def test_dense_solve_that_cannot_fit_is_refused_at_once():
    with pytest.raises(TooLargeError, match=r"order 2,000,000 needs \d+ TB"):
        solve_lyapunov(-sp.eye_array(2_000_000), np.ones(2_000_000), solver="dense")


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"A": np.ones((2, 3))}, "A has shape"),
        ({"B": np.ones((3, 2))}, "transpose"),
        ({"A": [[-1, np.nan], [0, -1]]}, r"A holds NaN at index \(0, 1\)"),
        ({"B": [1j, 0]}, "B is complex"),
        ({"E": np.eye(3)}, "E has shape"),
        ({"solver": "fast"}, "unknown solver"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(InputError, match=message):
        solve_lyapunov(**({"A": -np.eye(2), "B": np.ones(2)} | arguments))
