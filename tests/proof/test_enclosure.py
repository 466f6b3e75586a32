"""The promise that comes first: the true error lies in the interval."""

import os

import mpmath
import numpy as np
import pytest
from oracles import KINDS, assert_encloses, exact_errors, hard_system, matrices, stable

import morgpu
from morgpu import Certifier, LTISystem, ReducedModel

SEEDS = range(int(os.environ.get("MORGPU_SEEDS", 5)))


def hard_case(kind, solver, seed):
    rng = np.random.default_rng([KINDS.index(kind), seed])
    n = int(rng.integers(3, 9))
    A, B, C, E, units = hard_system(kind, rng, n)
    fom = LTISystem(A, B, C, E=E, solver=solver)
    X0 = units[:, None] * rng.standard_normal((n, 2))
    rank = int((morgpu.hankel_singular_values(fom, initial_states=X0) > 0).sum())
    for order in range(min(rank, int(rng.integers(2, n + 2))), 0, -1):  # the full order has only rounding as its error
        try:
            rom = morgpu.reduce(fom, "bt-aug", order=order, initial_states=X0)
        except morgpu.MorgpuError as error:
            assert "numerical rank" in str(error) or "the reduced model" in str(error)
        else:
            return fom, rom, np.hstack([X0, units[:, None] * rng.standard_normal((n, 2)), np.eye(n)[:, :2]])
    raise AssertionError("no order gave a model")


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("solver", ["dense", "sparse"])
@pytest.mark.parametrize("kind", KINDS)
def test_interval_holds_the_exact_error(kind, solver, seed):
    fom, rom, X = hard_case(kind, solver, seed)
    certifier = Certifier(fom, rom)
    X = np.column_stack([X, certifier.worst_case()[1]])
    result, truth = certifier.evaluate(X), exact_errors(fom, rom, X)[0]
    assert result.is_bound
    assert_encloses(result, truth)
    assert_encloses(certifier.restrict(X).evaluate(np.eye(X.shape[1])), truth)
    # The interval is of use, too: narrow beside the output itself.
    outputs = exact_errors(fom, None, X[:, :4])[0]
    assert np.all((result.upper - result.lower)[:4] < 1e-3 * outputs.max())


@pytest.mark.parametrize("seed", SEEDS[: max(2, len(SEEDS) // 3)])
@pytest.mark.parametrize("solver", ["dense", "sparse"])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_finite_horizon_holds_the_exact_error(kind, solver, seed):
    fom, rom, X = hard_case(kind, solver, 1000 + seed)
    poles = np.linalg.eigvals(fom.A if fom.E is None else np.linalg.solve(fom.E, fom.A))
    horizons = [*np.geomspace(1e-8 / abs(poles).max(), 1e3 / abs(poles.real).min(), 7), 1e200]
    for T, truth in zip(horizons, exact_errors(fom, rom, X, horizons), strict=True):
        assert_encloses(Certifier(fom, rom, horizon=T).evaluate(X), truth)


@pytest.mark.parametrize("seed", range(2 * len(SEEDS)))
@pytest.mark.parametrize("solver", ["dense", "sparse"])
@pytest.mark.parametrize("kind", KINDS)
def test_alpha_holds_where_the_classical_bound_is_attained(kind, solver, seed):
    """Truncating one state of a scalar system makes the bound an equality, so only the allowances keep it true."""
    rng = np.random.default_rng([7, seed])
    A, B, C, E, _ = hard_system(kind, rng, 3)
    fom = LTISystem(A, B[:, 0], C[0], E=E, solver=solver)
    rom = morgpu.reduce(fom, "bt", order=2)

    def dc_gain(system):
        C, A, B = (mpmath.matrix(M.tolist()) for M in (system.C, system.A, system.B))
        return (C * A**-1 * B)[0]

    with mpmath.workdps(60):
        assert abs(dc_gain(fom) - dc_gain(rom.forced)) <= rom.alpha


@pytest.mark.parametrize("horizon", [1e-9, 1e-3, 0.7, 1e4])
def test_finite_horizon_is_narrow_on_every_backend(backend, rng, horizon):
    fom = LTISystem(*matrices(rng, 8))
    rom, X = morgpu.reduce(fom, "bt", order=3), rng.standard_normal((8, 3))
    result = Certifier(fom.to(backend), rom, horizon=horizon).evaluate(backend.asarray(X))
    assert_encloses(result, exact_errors(fom, rom, X, [horizon])[0], width=1e-6)


@pytest.mark.parametrize("solver", ["dense", "sparse"])
@pytest.mark.parametrize("speed", [1e-7, 1e-3, 1, 1e4, 1e9])
def test_reduced_poles_far_from_the_full_ones(rng, solver, speed):
    fom = LTISystem(*matrices(rng, 7), solver=solver)
    free = LTISystem(speed * stable(rng, 3), None, np.sqrt(speed) * rng.standard_normal((3, 3)))
    rom, X = ReducedModel(free, None, rng.standard_normal((3, 7))), rng.standard_normal((7, 4))
    assert_encloses(Certifier(fom, rom).evaluate(X), exact_errors(fom, rom, X)[0], width=1e-5)


@pytest.mark.parametrize("solver", ["dense", "sparse"])
@pytest.mark.parametrize("full, reduced", [(0, 1), (1, 0), (0, 0)])
def test_outputs_that_are_zero(rng, solver, full, reduced):
    A, B, C = matrices(rng, 5)
    fom = LTISystem(A, B, full * C, solver=solver)
    rom = ReducedModel(LTISystem(stable(rng, 2), None, reduced * C[:, :2]), None, np.eye(2, 5))
    X = rng.standard_normal((5, 3))
    for horizon in (None, 1.0):
        result = Certifier(fom, rom, horizon=horizon).evaluate(X, rtol=0.1)
        assert_encloses(result, exact_errors(fom, rom, X, [horizon])[0], width=1e-9)


@pytest.mark.parametrize("solver", ["dense", "sparse"])
def test_repeated_outputs_and_a_defective_matrix(solver):
    fom = LTISystem([[-1, 1], [0, -1]], None, [[1, 0], [2, 0], [0, 0]], solver=solver)
    rom = ReducedModel.from_projection(fom, [1, 0])
    assert_encloses(Certifier(fom, rom).evaluate([5, 1]), np.sqrt(5 / 4), width=1e-9)  # the error is t e^{-t} (1, 2, 0)


@pytest.mark.parametrize("scale", [1e-300, 1e-170, 1e-45, 1e45, 1e170, 1e300])
def test_states_whose_squares_leave_the_range(backend, rng, scale):
    fom = LTISystem(*matrices(rng, 6))
    rom, X = morgpu.reduce(fom, "bt", order=2), rng.standard_normal((6, 3)) * [scale, 1, 0]
    result = Certifier(fom, rom).evaluate(backend.asarray(X))
    assert_encloses(result, exact_errors(fom, rom, X)[0], width=1e-9)


@pytest.mark.parametrize("error", [1e-12, 1e-8, 1e-4])
def test_a_wrong_gramian_widens_the_interval_and_never_moves_it_off(rng, monkeypatch, error):
    """The allowance comes from residuals, so it holds whatever the solver did."""
    from morgpu.equations.sign import SignIteration

    fom = LTISystem(*matrices(rng, 7))
    rom, X = morgpu.reduce(fom, "bt", order=4), rng.standard_normal((7, 6))
    factor = SignIteration.factor

    def spoilt(self, B, **options):
        Z = factor(self, B, **options)
        return Z * (1 + error * rng.standard_normal(Z.shape))

    monkeypatch.setattr(SignIteration, "factor", spoilt)
    assert_encloses(Certifier(LTISystem(fom.A, fom.B, fom.C), rom).evaluate(X), exact_errors(fom, rom, X)[0])


@pytest.mark.parametrize("error", [1e-12, 1e-8, 1e-4])
def test_wrong_sparse_solves_widen_the_interval_and_never_move_it_off(rng, monkeypatch, error):
    from morgpu.factorisation.superlu import HostFactor

    fom = LTISystem(*matrices(rng, 7))
    rom, X = morgpu.reduce(fom, "bt", order=4), rng.standard_normal((7, 6))
    solve = HostFactor.solve
    monkeypatch.setattr(HostFactor, "solve", lambda *args: solve(*args) * (1 + error))
    result = Certifier(LTISystem(fom.A, fom.B, fom.C, solver="sparse"), rom).evaluate(X)
    assert_encloses(result, exact_errors(fom, rom, X)[0])
