"""Damped structures, as finite-element programs assemble them."""

import os
import pickle

import fem
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from conftest import need
from oracles import assert_useful, exact_errors, transfer

import morgpu
from morgpu import Certifier, InputError, LTISystem, reduce
from morgpu.backend import to_host
from morgpu.factorisation.host import HostShiftedSolver

pytestmark = pytest.mark.filterwarnings("error::morgpu.CertificateWarning")


def test_the_constructor_keeps_the_model_sparse(rng):
    M, G, K = (sp.diags_array(rng.uniform(1, 2, 4)) + 0.1 * sp.eye_array(4, k=1) for _ in range(3))
    B, Cp, Cv, D = rng.standard_normal((4, 2)), *rng.standard_normal((2, 3, 4)), rng.standard_normal((3, 2))
    fom, s = LTISystem.second_order(M, G, K.toarray(), B, Cp, Cv, D), 0.3 + 2j
    assert sp.issparse(fom.A) and sp.issparse(fom.E)
    np.testing.assert_allclose(
        transfer(fom, s), (Cp + s * Cv) @ np.linalg.solve((s * s * M + s * G + K).toarray(), B) + D
    )
    assert LTISystem.second_order(M, G, K, [], Cv=Cv).inputs == LTISystem(-K, [], Cp, []).inputs == 0


@pytest.mark.parametrize(
    "change, message",
    [
        ({"K": np.eye(3)}, r"K has shape \(3, 3\).*like M"),
        ({"damping": None}, "damping is None"),
        ({"Cp": None}, "pass Cp or Cv"),
        ({"Cv": np.ones((2, 2))}, "Cp and Cv have shapes"),
        ({"Cp": np.ones(4)}, "Cp has shape"),
        ({"M": [[1, np.nan], [0, 1]]}, "M holds NaN"),
    ],
)
def test_bad_matrices_are_named(change, message):
    with pytest.raises(InputError, match=message):
        LTISystem.second_order(
            **{"M": np.eye(2), "damping": np.eye(2), "K": np.eye(2), "B": [1, 0], "Cp": [0, 1]} | change
        )


@pytest.mark.parametrize("shift", [0j, 1e-3 + 0j, 2 + 5j, 1e9 + 0j])
@pytest.mark.parametrize("transposed", [False, True])
def test_solves_of_half_the_size_are_backward_stable(rng, shift, transposed):
    M, G, K = rng.standard_normal((3, 5, 5)) + 4 * np.eye(5)
    A = sp.block_array([[None, sp.diags_array(rng.uniform(1, 2, 5))], [-K, -G]], format="csr")
    E, b = sp.block_diag([sp.diags_array(rng.uniform(1, 2, 5)), M], format="csr"), rng.standard_normal((10, 2))
    factor, matrix = HostShiftedSolver(A, E).factor(shift), (A - shift * E).toarray()
    assert factor.entries <= 30
    np.testing.assert_allclose(
        factor.solve(b, transposed), np.linalg.solve(matrix.T if transposed else matrix, b), 1e-9
    )


@pytest.mark.parametrize(
    "elements, solver",
    [(10, "auto"), *(pytest.param(*case, marks=pytest.mark.slow) for case in ((20, "dense"), (50, "auto")))],
)
def test_a_cantilever(elements, solver):
    need("flint")
    fom, x0 = fem.cantilever(elements, solver=solver)
    rom = reduce(fom, "bt-aug", order=6, initial_states=x0)
    frequencies = [1, 26.2, 164, 461, 903, 1490, 2230, 1e4, 1e6, 1e9, 1e14]
    truth = fem.parseval_error(fem.banded_response(fom, x0), rom, x0, frequencies)
    assert truth == pytest.approx(1.606e-6, rel=2e-3)
    assert_useful(Certifier(fom, rom), x0, truth, 1e-7)


def test_the_energy_norm_goes_with_the_certifier(backend, tmp_path):
    """With 700 elements, the Euclidean norm of the smooth state would allow for more than the whole error."""
    fom, x0 = fem.cantilever(700 if backend.is_numpy else 60)
    fom, X = fom.to(backend), np.column_stack([x0, -2 * x0, 0 * x0, 1e200 * x0])
    certifier = Certifier(fom, reduce(fom, "bt-aug", order=6, initial_states=x0))
    certifier.save(tmp_path / "rom.npz")
    truth = 1.6056e-6 * np.array([1, 2, 0])
    for copy in (
        certifier,
        morgpu.load_certifier(tmp_path / "rom.npz"),
        pickle.loads(pickle.dumps(certifier.to("numpy"))),
    ):
        assert_useful(copy, backend.asarray(X[:, :3]), truth, 1e-4)
        assert_useful(copy.restrict(X[:, :2]), np.eye(2, 3), truth, 1e-4)
        assert copy.evaluate(x0, tol=1.61e-6).accepted
        assert list(to_host(copy.screen(backend.asarray(X), 1.61e-6))) == [True, False, True, False]


@pytest.mark.slow
def test_a_steel_bar_and_a_fit_to_it(rng):
    need("skfem")
    fom, shapes = fem.steel_bar((12, 2, 2))
    rom, x0 = reduce(fom, "bt-aug", order=10, initial_states=shapes), shapes[:, 2]
    truth = fem.parseval_error(fem.refined_response(fom, x0), rom, x0, [1, 1e3, 1e4, 1e5, 1e7, 1e14])
    assert_useful(Certifier(fom, rom), x0, truth, 1e-7)
    X = shapes @ rng.standard_normal((3, 20))
    assert morgpu.fit(fom, X, rtol=1e-2, require_proof=True)[1].screen(X, rtol=1e-2).all()


def test_fit_stops_at_once_when_the_allowance_is_in_its_way():
    fom, x0 = fem.cantilever(40)
    with pytest.raises(morgpu.FitError, match=r"below what rounding allows \(the") as caught:
        morgpu.fit(fom, x0, rtol=1e-15)
    assert caught.value.rom.info.iterations == 1


@pytest.mark.parametrize("penalty", [1e20, 1e36])
@pytest.mark.parametrize("stiffness_damping", [0, 1e-3])
def test_a_clamp_that_is_a_penalty(penalty, stiffness_damping):
    def chain(first):
        step = sp.eye_array(7, 8, k=1) - sp.eye_array(7, 8)
        K = (1e4 * step.T @ step).tolil()
        K[0, 0] = penalty
        M, K, tip = sp.eye_array(8 - first), K.tocsr()[first:, first:], np.eye(8)[-1, first:]
        x0 = np.append(np.linspace(0, 1, 8)[first:], 0 * tip)
        return LTISystem.second_order(M, 0.5 * M + stiffness_damping * K, K, tip, tip), x0

    (fom, x0), (removed, y0) = chain(0), chain(1)
    truth = exact_errors(removed, reduce(removed, "bt-aug", order=4, initial_states=y0), y0[:, None])[0, 0]
    assert_useful(Certifier(fom, reduce(fom, "bt-aug", order=4, initial_states=x0)), x0, truth, 1e-6)


@pytest.mark.parametrize("form", ["file", "lumped", "momenta", "gyroscopic", "rounded"])
def test_other_forms_of_a_large_chain_are_proved(rng, tmp_path, form):
    n = 1300
    step, masses, identity = sp.eye_array(n) - sp.eye_array(n, k=-1), rng.uniform(1, 3, n), sp.eye_array(n)
    M, K, inverse = sp.diags_array(masses), step.T @ step + identity, sp.diags_array(1 / masses)
    G, tip = 2 * M + K, np.eye(1, 2 * n, n - 1)[0]
    if form == "file":
        scipy.io.savemat(tmp_path / "chain.mat", {"M": M.tocsc(), "K": K.tocsc(), "Damp": G.tocsc(), "C": tip[:n]})
        fom = morgpu.load_system(tmp_path / "chain.mat")
    elif form == "lumped":
        fom = LTISystem(sp.block_array([[None, identity], [-inverse @ K, -inverse @ G]]), None, tip)
    elif form == "momenta":
        fom = LTISystem(sp.block_array([[None, inverse], [-K, -G @ inverse]]), None, tip)
    elif form == "gyroscopic":
        fom = LTISystem.second_order(M, G + 3 * (step - step.T), K, None, tip[:n])
    else:
        fom = LTISystem.second_order(M + 0.1 * K + 1e-16 * step, G, K + 1e-15 * step, None, tip[:n])
    rom = reduce(fom, "bt-aug", order=3, initial_states=tip)
    truth = fem.parseval_error(fem.refined_response(fom, tip), rom, tip, [0.1, 10, 1e9])
    assert_useful(Certifier(fom, rom), tip, truth, 1e-7)


@pytest.mark.slow
def test_the_example_chain_is_proved():
    fom = morgpu.examples.mass_spring_damper()
    certifier = Certifier(fom, reduce(fom, "bt", order=10), require_proof=True)
    result = certifier.evaluate(fom.B, input_norm=1.0)
    assert result.total_is_bound and (result.upper < 1.05 * result.lower).all()


@pytest.mark.filterwarnings("ignore::morgpu.CertificateWarning")
@pytest.mark.parametrize("seed", range(int(os.environ.get("MORGPU_SEEDS", 6))))
@pytest.mark.parametrize("solver", ["dense", "sparse"])
@pytest.mark.parametrize("damping", ["Rayleigh", "local"])
def test_random_structures_in_any_units(seed, solver, damping):
    flint = need("flint")
    import aimed_search as aimed

    rng = np.random.default_rng([seed, damping == "local"])
    n = int(rng.integers(2, 6))
    M, K = (Q * aimed.power(rng, 0, decades, n) @ Q.T for Q, decades in ((aimed.rotation(rng, n), d) for d in (2, 8)))
    dashpot = rng.standard_normal(n)
    G = np.outer(dashpot, dashpot) * aimed.power(rng, 0, 2)
    G = aimed.power(rng, -2, 1) * M + aimed.power(rng, -7, -2) * K if damping == "Rayleigh" else G
    units, rate = aimed.power(rng, -6, 6, n), aimed.power(rng, -3, 3)
    M, G, K = (X * np.outer(units, units) * rate**k for k, X in enumerate((M, G, K)))
    Cp, Cv = rng.standard_normal((2, 2, n)) * units
    fom = LTISystem.second_order(M, G, K, units * rng.standard_normal(n), Cp, Cv / rate, solver=solver)
    X = np.c_[np.append(1 / units, rate / units)[:, None] * rng.standard_normal((2 * n, 3)), np.zeros(2 * n)]
    X[:, 0] = np.append(np.linalg.solve(K, units), np.zeros(n))
    rom = reduce(fom, "bt-aug", order=2, initial_states=X[:, 1])
    horizon = None if seed % 3 else 10 / rate
    result = Certifier(fom, rom, horizon=horizon).evaluate(X, input_norm=1.0)
    with flint.ctx.workprec(aimed.BITS):
        assert not aimed.judge(aimed.as_reduced(rng, fom, rom, solver), aimed.Modes(fom), result, X, horizon)[0]
    assert result.total_is_bound
