"""`Certifier.alpha` and `total` hold for the very pair of models that the user gave."""

import contextlib
import pickle

import mpmath
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from conftest import need
from oracles import assert_encloses, dense, exact_errors, matrices

import morgpu
from morgpu import Certifier, LTISystem, ReducedModel, load_certifier
from morgpu.backend import to_host

METHODS = ("bt", "spa", "bt-aug", "irka", "isrk", "bt-bt", "bt-irka", "bt-isrk")

pytestmark = pytest.mark.filterwarnings("ignore::morgpu.ConvergenceWarning")


def reduced(fom, method, order, training):
    return morgpu.reduce(fom, method, order=order, initial_states=None if method in ("bt", "spa") else training)


def peer_norm(fom, forced):
    """The H∞ norm of the error system from SLICOT, for systems with E = I."""
    need("slycot")
    control = need("control")
    ours, theirs = (
        control.ss(dense(s.A), dense(s.B), dense(s.C), 0 if s.D is None else dense(s.D)) if s else 0
        for s in (fom, forced)
    )
    return float(control.linfnorm(ours - theirs, tol=1e-9)[0])


def assert_sharp(alpha, truth):
    assert truth * (1 - 1e-7) <= alpha <= 1.05 * truth, alpha / truth


def exact_gain(fom, forced, frequencies):
    """The largest gain of the error at these frequencies, to 50 digits, for one input and one output."""

    def response(system, w):
        A, B, C = (mpmath.matrix(dense(M).tolist()) for M in (system.A, system.B, system.C))
        E = mpmath.eye(system.order) if system.E is None else mpmath.matrix(dense(system.E).tolist())
        return (C * mpmath.lu_solve(mpmath.mpc(0, w) * E - A, B))[0] + (0 if system.D is None else system.D[0, 0])

    with mpmath.workdps(80):
        return max(float(abs(response(fom, w) - response(forced, w))) for w in frequencies)


def proved_total(fom, rom):
    result = Certifier(fom, rom).evaluate(np.zeros(fom.order), input_norm=1.0)
    assert result.total_is_bound
    return float(result.total)


def skewed(rng, n, condition):
    U, _, Vt = np.linalg.svd(rng.standard_normal((n, n)))
    return U * np.geomspace(1, condition, n) @ Vt


@pytest.fixture
def fom(rng):
    return LTISystem(*matrices(rng), rng.standard_normal((3, 2)))


@pytest.mark.parametrize("solver", ["dense", "sparse"])
@pytest.mark.parametrize("method", METHODS)
def test_alpha_is_the_norm_of_the_error_system(rng, method, solver):
    A, B, C = matrices(rng)
    fom = LTISystem(sp.csr_array(A) if solver == "sparse" else A, B, C, np.ones((3, 2)), solver=solver)
    rom = reduced(fom, method, 6, rng.standard_normal((12, 2)))
    certifier, norms = Certifier(fom, rom), np.array([0, 0.5, 40])
    assert type(certifier.alpha) is float
    assert_sharp(certifier.alpha, peer_norm(fom, rom.forced))
    result = certifier.evaluate(rng.standard_normal((12, 3)), input_norm=norms)
    assert result.total_is_bound
    np.testing.assert_allclose(result.total, certifier.alpha * norms + result.upper, rtol=1e-14)


def test_alpha_of_a_projection(fom):
    rom = ReducedModel.from_projection(fom, np.eye(12, 4))
    assert rom.alpha is None
    assert_sharp(proved_total(fom, rom), peer_norm(fom, rom.forced))


@pytest.mark.parametrize("input_norm", [0.0, 0.5])
def test_alpha_of_a_fitted_model(fom, rng, input_norm):
    X = rng.standard_normal((12, 2))
    rom, certifier = morgpu.fit(fom, X, 0.3, input_norm=input_norm)
    assert_sharp(certifier.alpha, peer_norm(fom, rom.forced))
    assert certifier.evaluate(X, input_norm=input_norm, tol=0.3).accepted.all()


def test_alpha_without_an_input_or_without_a_forced_part(fom):
    free = LTISystem([[-1]], None, np.ones((3, 1)))
    rom = ReducedModel(free, None, np.eye(1, 12))
    assert Certifier(LTISystem(fom.A, None, fom.C), rom).alpha == 0.0
    assert_sharp(Certifier(fom, rom).alpha, peer_norm(fom, None))


def test_the_reduced_model_keeps_the_a_priori_figure(fom):
    rom = morgpu.reduce(fom, "bt", order=3)
    assert Certifier(fom, rom).alpha < rom.alpha
    assert rom.alpha == pytest.approx(2 * morgpu.hankel_singular_values(fom)[3:].sum(), rel=1e-6)


@pytest.mark.parametrize("claimed", [None, 0.0, 1e-3, 1e3])
def test_a_claimed_alpha_is_ignored(claimed):
    """The error is 2/(s + 4) + 3, whose gain is largest at s = 0."""
    fom, part = LTISystem(np.diag([-1, -4]), [1, 2], [1, 1], [[1]]), LTISystem([[-1]], [1], [1], [[-2]])
    assert_sharp(proved_total(fom, ReducedModel(part, part, [[1, 0]], claimed)), 3.5)


def test_a_peak_at_infinite_frequency():
    """The error is s/(s + 1)."""
    fom, part = LTISystem(np.diag([-1, -3]), [1, 1], [-1, 1], [[1]]), LTISystem([[-3]], [1], [1])
    assert_sharp(proved_total(fom, ReducedModel(part, part, [[0, 1]])), 1.0)


@pytest.mark.parametrize("method", ["bt", "spa"])
@pytest.mark.parametrize("damping, condition", [(3e-3, 3e3), (2e-4, 5e2), (1e-5, 2e3)])
def test_a_resonance_in_a_skewed_basis(rng, method, damping, condition):
    poles = scipy.linalg.block_diag([[-damping, 2.5], [-2.5, -damping]], -0.7, -6)
    for _ in range(3):
        T, weights = skewed(rng, 4, condition), np.array([1, -2, 1e-6, 3e-6])
        inverse = np.linalg.inv(T)
        fom = LTISystem(T @ poles @ inverse, T @ weights, weights @ inverse)
        rom = morgpu.reduce(fom, method, order=2)
        assert proved_total(fom, rom) >= exact_gain(fom, rom.forced, 2.5 + damping * np.linspace(-1, 1, 5))


@pytest.mark.parametrize("method", ["bt", "spa"])
@pytest.mark.parametrize("conductance", [1e7, 1e9, 1e11])
def test_nodes_joined_by_a_huge_conductance(rng, method, conductance):
    for _ in range(3):
        A = -np.diag(np.r_[rng.uniform(0.3, 3, 3), 200, 900])
        A[:3, :3] -= conductance * np.array([[1, -1, 0], [-1, 2, -1], [0, -1, 1]])
        port = np.r_[rng.uniform(0.2, 1, 3), 1e-5, 1e-5]
        fom = LTISystem(A, port, port)
        rom = morgpu.reduce(fom, method, order=1)
        assert proved_total(fom, rom) >= exact_gain(fom, rom.forced, [0, 1, 1e3])


def test_a_model_reduced_from_another_system():
    """The damping is 1e-12 of the largest entry of A, and sets the height of the peak."""

    def quartz(damping):
        blocks = [[[0, 1], [-w * w, -2 * damping * w]] for w in (2e7, 9e7)]
        return LTISystem(scipy.linalg.block_diag(*blocks), [0, 4e14, 0, 1e10], [1, 0, 1, 0])

    rom, fom = morgpu.reduce(quartz(3e-5), "bt", order=2), quartz(2e-5)
    assert_sharp(proved_total(fom, rom), exact_gain(fom, rom.forced, [2e7]))


def test_a_reduced_model_with_its_own_mass_is_certified_as_given(rng, tmp_path):
    """The full model is the reduced one with E⁻¹ multiplied out, so the error is just what that rounding loses."""

    class Given:
        state_map = np.eye(3)

    for _ in range(4):
        E, T = skewed(rng, 3, 1e7), skewed(rng, 3, 3)
        A, B = E @ T @ np.diag([-1, -30, -1e3]) @ np.linalg.inv(T), E @ rng.standard_normal(3)
        Given.free = part = LTISystem(A, B, rng.standard_normal(3), E=E)
        rom = ReducedModel(part, part, Given.state_map)
        fom, X = LTISystem(np.linalg.solve(E, A), np.linalg.solve(E, B), part.C), rng.standard_normal((3, 4))
        errors, gain = exact_errors(fom, Given, X)[0], exact_gain(fom, part, [0, 1, 30, 1e3])
        first = Certifier(fom, rom)
        first.save(tmp_path / "rom.npz")
        loaded = load_certifier(tmp_path / "rom.npz")
        copies = loaded.rom, pickle.loads(pickle.dumps(rom))
        for certifier in (first, loaded, *(Certifier(fom, copy) for copy in copies)):
            result = certifier.evaluate(X, input_norm=1.0)
            assert result.total_is_bound and certifier.alpha >= gain
            assert_encloses(result, errors)


def test_alpha_on_every_backend(fom, backend, rng):
    moved, training = fom.to(backend), rng.standard_normal((12, 2))
    rom = morgpu.reduce(moved, "bt-bt", order=(3, 4), initial_states=backend.asarray(training))
    certifier = Certifier(moved, rom)
    assert_sharp(certifier.alpha, peer_norm(fom, rom.forced))
    result = certifier.evaluate(backend.asarray(training), input_norm=2.0)
    assert result.total_is_bound
    np.testing.assert_allclose(to_host(result.total), 2 * certifier.alpha + to_host(result.upper), rtol=1e-14)
    assert certifier.to("numpy").alpha == certifier.alpha


@pytest.mark.parametrize("computed_first", [False, True])
@pytest.mark.parametrize("how", ["save", "pickle", "restrict", "to"])
def test_alpha_goes_with_the_certifier(fom, backend, tmp_path, how, computed_first):
    rom = morgpu.reduce(fom, "irka", order=4)
    certifier, expected = Certifier(fom, rom), Certifier(fom, rom).alpha
    if computed_first:
        assert certifier.alpha == pytest.approx(expected, rel=1e-9)
    certifier = certifier.to(backend) if how == "to" else certifier
    if how == "save":
        certifier.save(tmp_path / "rom.npz")
        certifier = load_certifier(tmp_path / "rom.npz")
    elif how == "pickle":
        certifier = pickle.loads(pickle.dumps(certifier))
    elif how == "restrict":
        certifier = certifier.restrict(np.eye(12)[::-1])
    result = certifier.to(backend).evaluate(backend.zeros(12), input_norm=1.0)
    assert result.total_is_bound
    assert float(result.total) == pytest.approx(expected, rel=1e-9)


def test_numpy_matrices_are_read_only(fom, tmp_path):
    state_map = np.eye(2, 12)
    part = LTISystem(-np.eye(2), np.ones((2, 2)), np.ones((3, 2)), np.ones((3, 2)), [[2, 1], [0, 1]])
    own = ReducedModel(part, part, state_map)
    state_map[0, 0] = 7
    assert own.state_map[0, 0] == 1
    Certifier(fom, own).save(tmp_path / "rom.npz")
    copies = load_certifier(tmp_path / "rom.npz").rom, pickle.loads(pickle.dumps(own))
    for rom in (own, *copies, morgpu.reduce(fom, "spa", order=3)):
        for M in (rom.state_map, *(getattr(s, name) for s in (fom, rom.free, rom.forced) for name in "ABCDE")):
            if M is not None:
                with pytest.raises(ValueError, match="read-only"):
                    M[0, 0] = 7


def test_a_sparse_matrix_cannot_be_swapped_under_its_system():
    fom = LTISystem(sp.diags_array([-1.0, -2]), None, [1, 1])
    fom.A.data = fom.A.data / 100
    assert list(fom.A.diagonal()) == [-1, -2]
    with pytest.raises(ValueError, match="read-only"):
        fom.A.indices[0] = 1


def test_an_edit_never_reaches_the_model(fom, backend):
    fom = LTISystem(fom.A, fom.B, fom.C, fom.D, 2 * np.eye(12)).to(backend)
    rom = morgpu.reduce(fom, "bt", order=3)
    places = [(rom, "state_map"), *((fom, name) for name in "ABCDE"), *((rom.free, name) for name in "ABCD")]
    for owner, name in places:
        before = to_host(getattr(owner, name)).copy()
        with contextlib.suppress(ValueError):
            getattr(owner, name)[0, 0] = 77.0
        np.testing.assert_array_equal(to_host(getattr(owner, name)), before, err_msg=name)


@pytest.mark.parametrize(
    "method, truth", [("bt", 0.0842617), ("spa", 0.0979143), ("bt-aug", 0.2264808), ("bt-bt", 0.9289960)]
)
def test_alpha_of_the_beam(beam, beam_training, method, truth):
    """The values are python-control's `linfnorm`, to the digits given."""
    assert (1 - 1e-5) * truth <= proved_total(beam, reduced(beam, method, 30, beam_training)) <= 1.05 * truth


@pytest.fixture(scope="module", params=["iss", "CDplayer"])
def benchmark_model(request, slicot):
    return morgpu.load_system(slicot / f"{request.param}.mat")


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow
def test_alpha_of_benchmark_models(benchmark_model, method):
    fom = benchmark_model
    rom = reduced(fom, method, 20, fom.B @ np.ones(fom.inputs))
    assert_sharp(proved_total(fom, rom), peer_norm(fom, rom.forced))
