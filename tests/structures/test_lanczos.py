"""The expansion of lightly damped structures from Lanczos vectors."""

import logging
from unittest import mock

import fem
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from conftest import need
from oracles import assert_encloses, exact_errors, transfer

import morgpu
from morgpu import Certifier, LTISystem, ReducedModel
from morgpu.equations.lanczos import dashpot_rows
from morgpu.errors import UndecidedError
from morgpu.proof.arithmetic.rounding import Ball
from morgpu.proof.arithmetic.sparse import SparseBall
from morgpu.proof.decay.motion import motion_decay, motion_of
from morgpu.proof.decay.protocol import UniformDecay
from morgpu.proof.expansions.basis import output_normal
from morgpu.proof.expansions.cascade import cascade_parts, state_gains
from morgpu.proving import motion
from morgpu.proving.definiteness import diagonal_below
from morgpu.structures.sparse import SparseStructure

pytestmark = pytest.mark.filterwarnings("ignore:the interval is too wide")


@pytest.fixture
def used_lanczos(caplog):
    caplog.set_level(logging.INFO, "morgpu")
    return lambda: "their checked expansion" in caplog.text


def chain(rng, n=8, dashpot=0.0, skew=0.0, grounded=True, outputs="positions"):
    step = np.eye(n) - np.eye(n, k=-1)
    step[0, 0] = grounded
    M = np.diag(rng.uniform(1, 2, n)) + skew * (np.eye(n, k=1) - np.eye(n, k=-1))
    K = step.T * rng.uniform(50, 100, n) @ step + skew * np.eye(n, k=2)
    G = 0.02 * M + 0.01 * K
    G[3, 3] += dashpot
    tip = np.eye(n)[-1]
    C = {"Cp": tip} if outputs == "positions" else {"Cp": tip, "Cv": np.eye(n)[2]}
    return LTISystem.second_order(M, G, K, tip, **C, solver="sparse")


def two_shapes(fom):
    ramp = np.linspace(0.1, 1, fom.order // 2)
    return ReducedModel.from_projection(fom, np.kron(np.eye(2), np.column_stack([ramp, ramp**3])))


@pytest.mark.parametrize("goal", [1e-8, 1e3])
@pytest.mark.parametrize("options", [{}, {"dashpot": 3.0}, {"skew": 1e-6}, {"outputs": "both"}], ids=str)
def test_the_interval_holds_however_few_the_vectors(rng, used_lanczos, goal, options):
    need("flint")
    fom = chain(rng, **options)
    rom = two_shapes(fom)
    X = rng.standard_normal((fom.order, 4))
    with fem.lanczos_at_any_size(goal):
        certifier = Certifier(fom, rom)
        result = certifier.evaluate(X)
        alpha = certifier.alpha
    assert used_lanczos() and result.is_bound
    assert_encloses(result, exact_errors(fom, rom, X)[0], width=1e-2 if goal < 1 else None)
    sweep = [abs(transfer(fom, 1j * w) - transfer(rom.forced, 1j * w)).max() for w in np.linspace(0.5, 5, 300)]
    assert alpha >= max(sweep)


@pytest.mark.parametrize("field", ["P", "Y", "Z", "N"])
@pytest.mark.parametrize("amount", [1e-10, 1e-5, 1.0])
def test_a_spoiled_proposal_only_widens_the_interval(rng, monkeypatch, used_lanczos, field, amount):
    need("flint")
    propose = motion._proposal

    def spoiled(*args):
        found = propose(*args)
        value = getattr(found, field)
        return found._replace(**{field: value * (1 + amount * rng.uniform(-1, 1, value.shape))})

    monkeypatch.setattr(motion, "_proposal", spoiled)
    fom = chain(rng)
    rom = two_shapes(fom)
    X = rng.standard_normal((fom.order, 4))
    with fem.lanczos_at_any_size(1e-8 if field in "PY" else 1e3):
        result = Certifier(fom, rom).evaluate(X)
    assert used_lanczos()
    assert_encloses(result, exact_errors(fom, rom, X)[0])


def test_a_free_structure_on_a_horizon(rng, used_lanczos):
    fom = chain(rng, grounded=False)
    rom = two_shapes(fom)
    x0 = rng.standard_normal(fom.order)
    with fem.lanczos_at_any_size(1e-8):
        result = Certifier(fom, rom, horizon=2.0).evaluate(x0)
    nodes, weights = np.polynomial.legendre.leggauss(60)
    A = np.linalg.solve(fom.E.toarray(), fom.A.toarray())
    full = np.array([fom.C @ scipy.linalg.expm(t * A) @ x0 for t in nodes + 1])
    reduced = np.array([rom.free.C @ scipy.linalg.expm(t * rom.free.A) @ rom.state_map @ x0 for t in nodes + 1])
    truth = np.sqrt(weights @ (full - reduced)[:, 0] ** 2)
    assert used_lanczos() and result.is_bound
    assert result.lower <= truth * (1 + 1e-12) and truth * (1 - 1e-12) <= result.upper < truth * (1 + 1e-6)


@pytest.mark.parametrize("norm, horizon", [("l2", None), ("l2", 3.0), ("peak", 3.0)])
def test_massless_unknowns_give_what_their_elimination_gives(rng, used_lanczos, norm, horizon):
    """The dense solvers eliminate them, by another lemma."""
    n = 10
    step = np.eye(n) - np.eye(n, k=-1)
    M = np.diag(rng.uniform(1, 2, n) * (np.arange(n) % 3 != 1))
    K = step.T * rng.uniform(50, 100, n) @ step
    matrices = (M, 0.02 * M + 0.01 * K, K, np.eye(n)[-1], np.eye(n)[[-1, 4]])
    dense = LTISystem.second_order(*matrices, solver="dense")
    fom = LTISystem.second_order(*matrices, solver="sparse")
    X = rng.standard_normal((2 * n, 3))
    u = morgpu.PiecewiseLinear([0, 1, 2], [0, 30, 0])
    with fem.lanczos_at_any_size(1e-8):
        rom = morgpu.reduce(fom, "bt-aug", order=4, initial_states=X)
        certifier = Certifier(fom, rom, norm=norm, horizon=horizon)
        found = certifier.evaluate(X, u=u)
        alpha = certifier.alpha
    assert used_lanczos() and found.is_bound
    reference = Certifier(dense, rom, norm=norm, horizon=horizon)
    expected = reference.evaluate(X, u=u)
    assert (found.lower <= expected.upper).all() and (expected.lower <= found.upper).all()
    assert (found.upper < 1.01 * found.lower).all()
    assert alpha == pytest.approx(reference.alpha, rel=0.03)


@pytest.mark.parametrize("method", ["bt", "spa", "irka", "isrk"])
def test_reductions_of_a_structure_with_massless_unknowns(rng, used_lanczos, method):
    n = 12
    step = np.eye(n) - np.eye(n, k=-1)
    M = np.diag(rng.uniform(1, 2, n) * (np.arange(n) % 2))
    K = step.T * rng.uniform(50, 100, n) @ step
    matrices = (M, 0.02 * M + 0.01 * K, K, np.eye(n)[-1], np.eye(n)[-2])
    with fem.lanczos_at_any_size(1e-8):
        rom = morgpu.reduce(LTISystem.second_order(*matrices, solver="sparse"), method, order=4)
    assert used_lanczos()
    expected = morgpu.reduce(LTISystem.second_order(*matrices, solver="dense"), method, order=4)
    np.testing.assert_allclose(transfer(rom.forced, 1j), transfer(expected.forced, 1j), rtol=1e-4)


@pytest.mark.parametrize("massless", [False, True])
def test_a_wide_interval_goes_on_to_the_other_solvers(rng, used_lanczos, massless):
    n = 8
    step = np.eye(n) - np.eye(n, k=-1)
    M = np.diag(np.r_[not massless, np.ones(n - 1)])
    K = 80 * step.T @ step
    fom = LTISystem.second_order(M, 0.02 * M + 0.01 * K, K, np.eye(n)[-1], np.eye(n)[-1], solver="sparse")
    with fem.lanczos_at_any_size(1e3), mock.patch("morgpu.structures.second_order._MOST_FOR_ADI", 100):
        result = Certifier(fom, ReducedModel.from_shapes(fom, np.arange(1.0, n + 1))).evaluate(
            rng.standard_normal(2 * n)
        )
    assert used_lanczos() and result.is_bound
    assert result.upper < (1 + 1e-6) * result.lower


@pytest.mark.parametrize("massless", [False, True])
@pytest.mark.parametrize("is_undecided", [False, True])
def test_the_other_solvers_never_cost_the_proof(rng, monkeypatch, used_lanczos, massless, is_undecided):
    """On a large model their decay may rest on a probe, or their dense check may fail."""

    def without_proof(structure):
        if is_undecided:
            raise UndecidedError("rounding hides whether the model is stable")
        return UniformDecay(structure._decay.l2, proved=False)

    monkeypatch.setattr(SparseStructure, "_best_decay", without_proof)
    n = 8
    step = np.eye(n) - np.eye(n, k=-1)
    M = np.diag(np.r_[not massless, np.ones(n - 1)])
    K = 80 * step.T @ step
    fom = LTISystem.second_order(M, 0.02 * M + 0.01 * K, K, np.eye(n)[-1], np.eye(n)[-1], solver="sparse")
    monkeypatch.setattr("morgpu.structures.choice._SMALL", 0)
    with fem.lanczos_at_any_size(1e3), mock.patch("morgpu.structures.second_order._MOST_FOR_ADI", 100):
        certifier = Certifier(fom, ReducedModel.from_shapes(fom, np.arange(1.0, n + 1)), require_proof=True)
    assert used_lanczos() and certifier.evaluate(rng.standard_normal(2 * n)).is_bound


def test_orders_and_tolerances_beyond_the_vectors_go_on_to_adi(rng, used_lanczos):
    fom = chain(rng)
    X = rng.standard_normal((fom.order, 3))
    with fem.lanczos_at_any_size(1e3), mock.patch("morgpu.structures.second_order._MOST_FOR_ADI", 100):
        assert morgpu.reduce(fom, "bt", order=10).order == 10
        _, certifier = morgpu.fit(fom, X, rtol=1e-3, require_proof=True)
        assert certifier.evaluate(X, rtol=1e-3).accepted.all()
    assert used_lanczos()


def test_on_every_back_end_and_through_a_file(rng, backend, tmp_path, used_lanczos):
    need("flint")
    fom = chain(rng)
    X = rng.standard_normal((fom.order, 3))
    with fem.lanczos_at_any_size(1e-8):
        placed = fom.to(backend)
        rom = morgpu.reduce(placed, "bt-aug", order=4, initial_states=backend.asarray(X))
        certifier = Certifier(placed, rom)
        certifier.save(tmp_path / "rom.npz")
    assert used_lanczos()
    truth = exact_errors(fom, rom.to("numpy"), X)[0]
    assert_encloses(certifier.evaluate(backend.asarray(X)), truth, width=1e-6)
    assert_encloses(morgpu.load_certifier(tmp_path / "rom.npz").evaluate(X), truth, width=1e-6)


@pytest.mark.parametrize("skew", [0.0, 1e-5])
def test_the_bound_on_the_motion_holds_for_the_worst_state(rng, skew):
    fom = chain(rng, skew=skew)
    found = motion_of(SparseBall.of(fom.A), SparseBall.of(fom.E))
    M, G, K = (ball.mid.toarray() for ball in (found.M, found.G, found.K))
    decay = motion_decay(
        found, np.ones(fom.order), lambda S, sharp: diagonal_below(S, sharp=sharp), np.linalg.inv(G).dot, fom._backend
    )
    A = np.linalg.solve(fom.E.toarray(), fom.A.toarray())
    measured = scipy.linalg.block_diag(K + K.T, (G + G.T) * decay.reach**2) / (2 * decay.reach**2)
    integral = scipy.linalg.solve_continuous_lyapunov(A.T, -measured)
    worst = scipy.linalg.eigvalsh(integral, scipy.linalg.block_diag(K + K.T, M + M.T) / 2).max()
    assert 0.5 <= worst <= decay.slack**2


def test_gains_of_a_cascade_hold_on_a_sweep(rng):
    lower = np.diag([3.0, 0.0, 0.0, -40.0, 0.0, 1e-3], k=-1)
    basis = output_normal(lower, rng.standard_normal((2, 7)) * np.geomspace(0.1, 10, 7))
    S, G = basis.S.mid, basis.G.mid
    frequencies = np.append(np.geomspace(1e-3, 1e3, 300), np.linalg.eigvals(S).imag)
    seen = np.max([np.linalg.norm(G @ np.linalg.inv(1j * w * np.eye(7) - S), axis=0) for w in frequencies], axis=0)
    gains = state_gains(basis)
    assert (seen <= gains).all() and gains[0] < 3 * seen[0]
    assert cascade_parts(basis.S, 1) == [slice(0, 2), slice(2, 3), slice(3, 5), slice(5, 7)]
    assert cascade_parts(Ball(S, np.eye(7, k=-6)), 1) == [slice(0, 7)]


def test_dashpots_are_told_from_proportional_damping():
    M, K = fem.cantilever_matrices(60)
    dashpots = sp.coo_array(([50.0, 80.0], ([10, 70], [10, 70])), K.shape)
    assert len(dashpot_rows(M, 0.5 * M + 1e-5 * K, K, most=8)) == 0
    assert list(dashpot_rows(M, 0.5 * M + 1e-5 * K + dashpots, K, most=8)) == [10, 70]
    assert dashpot_rows(M, sp.diags_array(np.arange(1.0, 121)), K, most=8) is None


@pytest.mark.slow
def test_a_steel_plate_against_its_modes(rng, used_lanczos):
    """The reference sums over all modes of the dense problem, which is accurate to about 1e-5 of the error."""
    need("skfem")
    M, G, K, B, C = fem.steel_plate((15, 5, 2))
    fom = LTISystem.second_order(M, G, K, B, C)
    flexibilities, shapes = scipy.linalg.eigh(M.toarray(), K.toarray())
    squares = 1 / flexibilities[::-1]
    modes = shapes[:, ::-1] * np.sqrt(squares)
    certifier = Certifier(fom, ReducedModel.from_shapes(fom, modes[:, :20]))
    q = np.linalg.solve(K.toarray(), B)
    result = certifier.evaluate(np.vstack([q, 0 * q]))

    left_out, squares = modes[:, 20:], squares[20:]
    rates = np.einsum("ij,ij->j", left_out, G @ left_out)
    first = (-rates - np.sqrt(rates**2 - 4 * squares + 0j)) / 2
    second = squares / first
    poles = np.append(first, second)
    shares = np.append(second, -first) / np.tile(second - first, 2)
    for j, amplitudes in enumerate((left_out.T @ M @ q).T):
        residues = np.tile(C @ left_out * amplitudes, 2) * shares
        truth = np.sqrt(np.sum(residues.T @ residues / -(poles[:, None] + poles)).real)
        assert result.lower[j] <= truth <= result.upper[j] < 1.01 * truth

    frequencies = np.append(np.abs(first.imag), 0.0)[:, None]
    responses = np.einsum(
        "pk,wk,km->wpm", C @ left_out, 1 / (squares - frequencies**2 + 1j * frequencies * rates), left_out.T @ B
    )
    peak = np.linalg.norm(responses, 2, axis=(1, 2)).max()
    gain = certifier.gain()
    assert peak <= gain.upper < 1.05 * peak and peak <= certifier.alpha < 1.05 * peak
    assert used_lanczos() and result.is_bound and gain.is_bound
