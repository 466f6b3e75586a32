"""Modes and shapes, against closed forms and dense eigenproblems."""

import pickle

import fem
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

import morgpu
from morgpu import InputError, LTISystem, ReducedModel, SingularError
from morgpu.backend import backend_of, to_host
from morgpu.equations.vibration import Vibrations


def chain(n, is_free=False):
    """The stiffness of n nodes joined by unit springs, with one more to a wall at each end unless it is free."""
    stretch = sp.eye_array(n + 1, n) - sp.eye_array(n + 1, n, k=-1)
    stretch = sp.csr_array(stretch)[1:-1] if is_free else stretch
    return sp.csr_array(stretch.T @ stretch)


def structure(M, K, damping=None):
    tip = np.eye(1, M.shape[0], M.shape[0] - 2)[0]
    return LTISystem.second_order(M, 0 * K if damping is None else damping, K, tip, tip)


def beam(elements=10):
    M, K = (S.toarray() for S in fem.cantilever_matrices(elements))
    return M, 0.5 * M + 1e-4 * K, K, np.eye(2 * elements)[:, [-2]]


def squares(rom):
    return scipy.linalg.eigvalsh(rom.second_order.K, rom.second_order.M)


@pytest.fixture(params=[30, 700], ids=["dense", "lanczos"])
def n(request, monkeypatch):
    if request.param == 700:
        monkeypatch.delattr(Vibrations, "_all_modes")
    return request.param


@pytest.mark.parametrize("is_free", [False, True])
@pytest.mark.parametrize("copies", [1, 7])
def test_frequencies_of_chains(n, is_free, copies):
    K = sp.block_diag([chain(n, is_free)] * copies)
    rom = morgpu.reduce(structure(2 * sp.eye_array(n * copies), K), "modal", order=32)
    angles = np.arange(n) / n if is_free else np.arange(1, n + 1) / (n + 1)
    expected = np.repeat(1 - np.cos(np.pi * angles), copies)[:16]
    assert squares(rom) == pytest.approx(expected, rel=1e-9, abs=1e-14)
    assert abs(rom.second_order.M - np.eye(16)).max() < 1e-12


@pytest.mark.parametrize("has_zero_rows", [True, False])
@pytest.mark.parametrize("is_free", [False, True])
def test_massless_unknowns(n, has_zero_rows, is_free):
    """Every other node has no mass, so pairs of springs act in series. A rotation of the unknowns hides that."""
    M = sp.diags_array(np.arange(2 * n + 1) % 2.0)
    K = chain(2 * n + 1, is_free)
    if not has_zero_rows:
        turn = sp.block_diag([[[0.6, 0.8], [-0.8, 0.6]]] * n + [[[1.0]]])
        M, K = turn.T @ M @ turn, turn.T @ K @ turn
    angles = np.arange(20) / n if is_free else np.arange(1, 21) / (n + 1)
    rom = morgpu.reduce(structure(M, K), "modal", order=40)
    assert squares(rom) == pytest.approx(1 - np.cos(np.pi * angles), rel=1e-8, abs=1e-13)


def test_a_fine_beam_held_by_a_penalty():
    M, K = fem.cantilever_matrices(200)
    K = K + sp.diags_array(1e30 * (np.arange(400) < 2))
    exact = 1.875104068711961**4 * 2.1e11 * 0.005**2 / 12 / 7850 / (199 / 200) ** 4
    assert squares(morgpu.reduce(structure(M, K), "modal", order=10))[0] == pytest.approx(exact, rel=1e-6)


def pencils():
    M, G, K, B = beam()
    one, zero = np.eye(20), np.zeros((20, 20))
    forces, C = np.vstack([0 * B, B]), np.hstack([B.T, B.T])
    diag = scipy.linalg.block_diag
    yield LTISystem(np.block([[zero, one], [-K, -G]]), forces, C, E=diag(one, M))
    yield LTISystem(np.block([[zero, K], [K, G]]), -forces, C, E=diag(K, -M))
    yield LTISystem(diag(-K, M), np.vstack([B, 0 * B]), C, E=np.block([[G, M], [M, zero]]))
    rows = np.append(np.ones(20), np.linspace(1, 9, 20))[:, None]
    yield LTISystem(rows * np.block([[zero, one], [-K, -G]]), rows * forces, C, E=rows * diag(one, M))


@pytest.mark.parametrize("fom", list(pencils()), ids=["companion", "symmetric", "rows swapped", "rows scaled"])
def test_first_order_pencils_are_recognised(fom):
    M, G, K, B = beam()
    expected = morgpu.reduce(LTISystem.second_order(M, G, K, B, B.T, B.T), "modal", order=6)
    t, x0 = np.linspace(0, 0.3, 7), np.cos(np.arange(40))
    runs = [
        morgpu.simulate(rom, t, x0=x0, u=np.ones((7, 1))).y for rom in (morgpu.reduce(fom, "modal", order=6), expected)
    ]
    assert runs[0] == pytest.approx(runs[1], rel=1e-6)


def test_all_shapes_give_the_full_model_back_whatever_the_units_of_velocity():
    rng = np.random.default_rng(0)
    A = np.block([[np.zeros((3, 3)), np.diag([2.0, 3, 5])], [rng.standard_normal((3, 6))]])
    fom = LTISystem(A, np.eye(6)[4], rng.standard_normal((2, 6)), [[1], [2]])
    rom = ReducedModel.from_shapes(fom, rng.standard_normal((3, 3)))
    runs = [morgpu.simulate(model, [0, 1], x0=np.arange(6), u=np.ones((2, 1))).y for model in (rom, fom)]
    assert runs[0] == pytest.approx(runs[1], rel=1e-9)


def test_shapes_are_projected_in_the_mass_and_kept(backend, tmp_path):
    M, G, K, B = beam()
    Phi = np.linalg.solve(K, np.eye(20)[:, [4, 10, 18]])
    fom = LTISystem.second_order(M, G, K, B, B.T).to(backend)
    rom = ReducedModel.from_shapes(fom, backend.asarray(Phi))
    assert backend_of(rom.second_order.shapes, rom.second_order.K) == backend
    rows = np.linalg.solve(Phi.T @ M @ Phi, Phi.T @ M)
    assert to_host(rom.state_map) == pytest.approx(scipy.linalg.block_diag(rows, rows), rel=1e-8)
    assert morgpu.reduce(fom, "modal-aug", order=4).second_order.shapes.shape == (20, 2)

    copies = [rom, rom.to("numpy"), pickle.loads(pickle.dumps(rom.to("numpy")))]
    if backend.is_numpy:
        morgpu.Certifier(fom, rom).save(tmp_path / "rom.npz")
        copies.append(morgpu.load_certifier(tmp_path / "rom.npz").rom)
        assert ReducedModel.from_projection(fom, np.eye(40, 4)).second_order is None
    expected = {"M": Phi.T @ M @ Phi, "damping": Phi.T @ G @ Phi, "K": Phi.T @ K @ Phi, "shapes": Phi}
    expected |= {"B": Phi.T @ B, "Cp": B.T @ Phi, "Cv": np.zeros((1, 3))}
    for copy in copies:
        for name, value in expected.items():
            assert to_host(getattr(copy.second_order, name)) == pytest.approx(value, rel=1e-9)


def test_augmented_shapes_hold_the_static_response_and_the_states():
    M, G, K, B = beam()
    modes = scipy.linalg.eigh(K, M)[1]
    X0 = np.column_stack([np.cos(np.arange(40)), np.append(modes[:, 0], np.zeros(20))])
    fom = LTISystem.second_order(M, G, K, np.hstack([B, 2 * B]), B.T)
    rom = morgpu.reduce(fom, "modal-aug", order=12, initial_states=np.hstack([X0, X0]))
    small = rom.second_order
    assert small.shapes @ np.linalg.solve(small.K, small.B[:, :1]) == pytest.approx(np.linalg.solve(K, B), rel=1e-8)
    assert scipy.linalg.block_diag(small.shapes, small.shapes) @ rom.state_map @ X0 == pytest.approx(X0, abs=1e-9)
    assert np.diag(small.K)[:3] == pytest.approx(scipy.linalg.eigvalsh(K, M)[:3], rel=1e-7)


def test_a_free_structure_gets_its_inertia_relief(n):
    fom = structure(sp.eye_array(n), chain(n, is_free=True))
    small = morgpu.reduce(fom, "modal-aug", order=8).second_order
    load = fom.B[n:]
    tensions = np.cumsum(load - load.mean())
    deflection = -np.append(0, np.cumsum(tensions[:-1]))
    elastic = small.shapes[:, 1:] @ np.linalg.solve(small.K[1:, 1:], small.B[1:, 0])
    assert elastic == pytest.approx(deflection - deflection.mean(), abs=1e-8 * n)


def test_the_error_of_a_modal_model_is_that_of_the_modes_left_out():
    """Mode j alone, released from 1, has the squared L2 norm (d² + λ) / (2 d λ)."""
    M, G, K, B = beam()
    fom = LTISystem.second_order(M, G, K, B, B.T)
    values, modes = scipy.linalg.eigh(K, M)
    d = 0.5 + 1e-4 * values[3]
    exact = abs(modes[-2, 3]) * np.sqrt((d**2 + values[3]) / (2 * d * values[3]))
    x0 = np.append(modes[:, :4].sum(axis=1), np.zeros(20))
    result = morgpu.Certifier(fom, morgpu.reduce(fom, "modal", order=6), require_proof=True).evaluate(x0)
    assert [result.lower.item(), result.upper.item()] == pytest.approx([exact, exact], rel=1e-5)


def test_bad_requests_name_their_cause():
    M, G, K, B = beam(3)
    fom = LTISystem.second_order(M, G, K, B, B.T)
    skewed = LTISystem.second_order(M, G, K + np.triu(K, 1), B, B.T)
    for model, options, message in [
        (fom, {"order": 5}, "each shape has two"),
        (fom, {"order": 14}, "only 6 modes"),
        (fom, {"tol": 0.1}, "give order"),
        (skewed, {"order": 2}, "symmetric M and K"),
        (morgpu.examples.penzl(), {"order": 2}, "second order"),
        (LTISystem(fom.A, fom.B, fom.C, dt=1), {"order": 2}, "discrete"),
        (LTISystem(fom.A, np.ones(12), fom.C), {"order": 2}, "drives the positions"),
        (structure(0 * M, K), {"order": 2}, "no mass"),
    ]:
        for method in ("modal", "modal-aug"):
            with pytest.raises(InputError, match=message):
                morgpu.reduce(model, method, **options)
    with pytest.raises(InputError, match="alone take more"):
        morgpu.reduce(fom, "modal-aug", order=4, initial_states=np.eye(12, 2))
    with pytest.raises(InputError, match=r"expects \(6, k\)"):
        ReducedModel.from_shapes(fom, np.eye(12, 2))
    with pytest.raises(SingularError, match="shapes are dependent"):
        ReducedModel.from_shapes(fom, np.ones((6, 2)))
