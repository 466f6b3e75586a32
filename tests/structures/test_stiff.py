"""Heat, transport and circuits with penalties, slow poles, and matrices that are symmetric up to rounding."""

import fem
import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse as sp
from conftest import need
from oracles import assert_useful, exact_errors, hammarling_errors, quadrature_errors

import morgpu
from morgpu import Certifier, LTISystem, ReducedModel, StabilityError, reduce

pytestmark = pytest.mark.filterwarnings("error::morgpu.CertificateWarning")


@pytest.mark.parametrize("solver", ["auto", "dense", "sparse"])
@pytest.mark.parametrize("penalty", [1e10, 1e20, 1e30, 1e36])
def test_a_rod_whose_end_is_held_by_a_penalty(penalty, solver):
    fom, x0 = fem.penalty_rod(penalty, solver=solver)
    rom = reduce(fom, "bt", order=3)
    truth = fem.parseval_error(fem.refined_response(fom, x0), rom, x0, [1, 100, 1e4, 1e14])
    assert truth == pytest.approx(4.85e-4, rel=1e-3)
    assert_useful(Certifier(fom, rom), x0, truth, 1e-7)


@pytest.mark.parametrize("penalty", [None, 1e12, 1e36])
def test_a_heat_cube_as_assembled(penalty, monkeypatch):
    need("skfem")
    monkeypatch.setattr("morgpu.structures.sparse.DENSE_CHECK_LIMIT", 0)
    fom, X = fem.heat_cube(6, penalty)
    fom = LTISystem(fom.A, fom.B, fom.C, E=fom.E, solver="sparse")
    assert (fom.E != fom.E.T).nnz
    rom = reduce(fom, "bt-aug", order=4, initial_states=X)
    truth = fem.parseval_error(fem.refined_response(fom, X[:, 1]), rom, X[:, 1], [1, 1e4, 1e13])
    assert_useful(Certifier(fom, rom), X[:, 1], truth, 1e-7)


@pytest.mark.parametrize("solver", ["dense", "sparse"])
@pytest.mark.parametrize("A, order", [([[-1e-7, 1, 1], [0, -1, 1], [0, 0, -100]], 2), (np.diag([-1, -2, -1e16]), 1)])
def test_one_pole_far_from_the_others(backend, A, order, solver):
    fom, x0 = LTISystem(A, np.ones(3), np.ones(3), solver=solver).to(backend), np.ones((3, 1))
    rom = reduce(fom, "bt", order=order)
    certifier, truth = Certifier(fom, rom), exact_errors(fom, rom, x0)[0]
    assert_useful(certifier, x0, truth)
    assert certifier.evaluate(x0).delta == pytest.approx(truth, rel=0.01)


@pytest.mark.slow
def test_a_graded_mesh_on_a_horizon():
    h = np.geomspace(1, 1e5, 800) / np.geomspace(1, 1e5, 800).sum()
    step, x0 = sp.eye_array(800) - sp.eye_array(800, k=-1), np.cumsum(h)
    fom = LTISystem(-step.T @ sp.diags_array(1 / h) @ step, None, h, E=sp.diags_array(h))
    rom = reduce(fom, "bt-aug", order=3, initial_states=x0)
    truth = fem.parseval_error(fem.refined_response(fom, x0), rom, x0, [1, 1e4, 1e18])
    assert_useful(Certifier(fom, rom, horizon=20.0), x0, truth, 1e-7)


@pytest.mark.parametrize("sections, with_mass", [(1300, False), pytest.param(10_000, True, marks=pytest.mark.slow)])
def test_an_rlc_ladder(sections, with_mass):
    fom, x0 = fem.rlc_ladder(sections, with_mass), np.exp(-np.arange(2 * sections) / 30)
    rom = reduce(fom, "bt-aug", order=6, initial_states=x0)
    truth = fem.parseval_error(fem.refined_response(fom, x0), rom, x0, [1e-2, 1e3, 1e7, 1e9, 1e16])
    assert_useful(Certifier(fom, rom), x0, truth, 1e-6)


def test_transport_with_a_diagonal_lyapunov_function():
    """Some cells pass on more than they lose, so A + Aᵀ is indefinite."""
    rates = np.tile([1.0, 30, 0.2], 900)
    A = sp.diags_array([-rates - 0.05, rates[:-1]], offsets=[0, -1])
    fom, x0 = LTISystem(A, None, np.eye(1, 2700, 5)), np.ones((2700, 1))
    rom = reduce(fom, "bt-aug", order=2, initial_states=x0)
    assert_useful(Certifier(fom, rom), x0, quadrature_errors(fom, [rom], x0, 1e-6, 1e8, step=0.2)[0], 1e-7)


@pytest.mark.slow
def test_the_electrochemical_microscope(public_models, rng):
    fom = morgpu.load_system(public_models / "converted/secm.mat")
    x0 = rng.standard_normal(fom.order)
    rom = reduce(fom, "bt-aug", order=8, initial_states=x0)
    assert_useful(Certifier(fom, rom), x0, quadrature_errors(fom, [rom], x0[:, None], 1e-4, 1e12, step=0.5)[0, 0], 1e-5)


@pytest.mark.parametrize("name", ["cm3", pytest.param("cm5", marks=pytest.mark.slow)])
def test_barely_damped_cables(public_models, name):
    need("slycot")
    path = public_models / f"compleib/{name}.mat"
    fom, x0 = morgpu.load_system(path), morgpu.load_states(path, morgpu.load_system(path).order, variable="x0")
    rom = reduce(fom, "bt-aug", order=20, initial_states=x0)
    assert_useful(Certifier(fom, rom), x0, hammarling_errors(fom, rom, x0), 1e-3)
    assert morgpu.fit(fom, x0, rtol=1e-2)[1].screen(x0, rtol=1e-2).all()


@pytest.mark.parametrize("order", [49, 70])
def test_a_stable_model_is_never_called_unstable(order):
    A = scipy.linalg.companion(np.poly(np.full(order, -1 / 8)))
    part = LTISystem([[-1]], None, [1])
    with pytest.raises(StabilityError, match="rounding") as caught:
        Certifier(LTISystem(A, None, np.eye(order)[-1]), ReducedModel(part, None, np.eye(1, order)))
    assert "unstable" not in str(caught.value) and "pole at" not in str(caught.value)


def test_a_multiple_unstable_pole_is_called_unstable():
    with pytest.raises(StabilityError, match="unstable, with a pole at 2"):
        morgpu.solve_lyapunov(2 * np.eye(3) + np.eye(3, k=1), np.ones(3))


@pytest.mark.parametrize("penalty", [1.0, 1e30])
def test_a_negative_spring_is_not_proved_stable(penalty):
    K = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(400, 400)).tolil()
    K[0, 0], K[200, 200] = penalty + 1, 1.9
    M, tip = sp.eye_array(400), np.eye(400)[-1]
    with pytest.raises(StabilityError):
        reduce(LTISystem.second_order(M, M, K, tip, tip), "bt", order=2)
