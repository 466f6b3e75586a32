"""Each operation that carries its own rounding, against exact rational arithmetic."""

from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp
from diagonals import proved_least_eigenvalue

from morgpu.backend import to_host
from morgpu.backend.linalg import product
from morgpu.equations.mass import DenseMass
from morgpu.proof.arithmetic.definiteness import is_positive_definite
from morgpu.proof.arithmetic.extended import Extended
from morgpu.proof.arithmetic.rounding import Ball, accurate_sum, rotate, spectral_norm
from morgpu.proof.arithmetic.sparse import SparseBall
from morgpu.proof.decay.allowance import Allowance
from morgpu.proving.inverse import sparse_inverse
from morgpu.proving.mass import CheckedMass


def exact(M):
    return np.vectorize(Fraction, otypes=[object])(to_host(M))


def assert_holds(ball, truth, offset=0):
    assert (abs(truth - offset - exact(ball.mid)) <= exact(ball.radii()) * Fraction(1001, 1000)).all()


def graded(rng, rows, columns):
    return (
        rng.standard_normal((rows, columns)) * 10 ** rng.uniform(-6, 6, (rows, 1)) * 10 ** rng.uniform(-2, 2, columns)
    )


def test_balls_hold_their_sums_and_products(backend, rng):
    A, B, C = graded(rng, 4, 9), graded(rng, 9, 3), graded(rng, 4, 3)
    a, b = 1e-9 * abs(A), 1e-9 * abs(B)
    left, right = (Ball(backend.asarray(M), backend.asarray(r)) for M, r in ((A, a), (B, b)))
    for sign in (1, -1):  # the corners that move the product furthest
        truth = (exact(A) + sign * exact(a * np.sign(A))) @ (exact(B) + sign * exact(b * np.sign(B))) - exact(C)
        assert_holds(left @ right - Ball(backend.asarray(C)), truth)
    assert_holds(Ball(left.mid) @ Ball(right.mid), exact(A) @ exact(B))
    assert_holds(Ball(left.mid).times(1 / 3, 1), exact(A) / 3)


@pytest.mark.parametrize("inner", [1, 7, 300])
def test_a_residual_is_not_rounding_noise(backend, rng, inner):
    A, X = rng.standard_normal((3, inner)), rng.standard_normal((inner, 2))
    left, right, start = (Ball(backend.asarray(M)) for M in (A, X, -A @ X))
    residual = accurate_sum((left, right), start=start)
    assert_holds(residual, exact(A) @ exact(X) - exact(A @ X))
    assert residual.error() < 1e-4 * (left @ right).error()


@pytest.mark.parametrize("inner", [1, 7, 300])
def test_extended_products_have_25_digits(backend, rng, inner):
    A, B = rng.standard_normal((3, inner)), rng.standard_normal((inner, 3))
    square = (Extended.of(backend.asarray(A)) @ Extended.of(backend.asarray(B))).times(Fraction(1, 7))
    found, truth = square @ square.T - square, exact(A) @ exact(B) / 7
    assert_holds(found.low, truth @ truth.T - truth, exact(found.high))
    assert found.low.error() < 1e-23 * found.ball().norm()


def test_a_rotation_accounts_for_what_it_loses(rng):
    M, z = rng.standard_normal((6, 4)), rng.standard_normal((4, 50))
    rotation = rotate(M, np.linalg.qr(M[:, :3])[0] * (1 + 1e-3))
    true, kept = (np.linalg.norm(K @ z, axis=0) for K in (M, rotation.rotated))
    assert (abs(true - kept) <= rotation.defect * kept + np.linalg.norm(rotation.residual.mid @ z, axis=0)).all()
    assert 1 <= spectral_norm(M) / np.linalg.norm(M, 2) < 1 + 1e-12


@pytest.mark.parametrize("order", [3, 200])
@pytest.mark.parametrize("leak", [-(2.0**-50), 0.0, 2.0**-36])
def test_definiteness_at_the_edge(backend, order, leak):
    """A ring's Laplacian is singular, so the leak is the least eigenvalue."""
    identity = np.eye(order)
    S = (2 + leak) * identity - np.roll(identity, 1, 0) - np.roll(identity, -1, 0)
    assert is_positive_definite(Ball(backend.asarray(S))) == (leak > 0)
    assert not is_positive_definite(Ball(backend.asarray(S), backend.asarray(2.0**-36 * identity)))
    signs = (-1.0) ** np.arange(order)
    assert leak / 10 <= proved_least_eigenvalue(sp.csr_array(S * signs * signs[:, None])) <= max(leak, 0)


def test_a_solve_with_an_ill_conditioned_mass(rng):
    E = np.round(2.0**30 / (1 + np.add.outer(np.arange(6), np.arange(6))))
    X = rng.integers(-9, 9, (6, 2)).astype(float)
    solved = CheckedMass(Ball(3 * E), DenseMass(3 * E)).solve(Ball(E @ X))
    assert_holds(solved, exact(X) / 3)
    assert solved.error() < 1e-12


def test_a_solve_with_a_diagonal_mass(rng):
    diagonal, B = np.array([[3.0], [-7e-9], [0.25], [1e11]]), graded(rng, 4, 5)
    E = np.diagflat(diagonal)
    mass = CheckedMass(Ball(E), DenseMass(E))
    found = mass.solve(Ball(B))
    assert_holds(found, exact(B) / exact(diagonal))
    assert not found.radius[2].any() and (found.radius < 2e-16 * abs(found.mid)).all()
    radius = 1e-9 * abs(B)
    assert_holds(mass.solve(Ball(B, radius)), (exact(B) + exact(radius)) / exact(diagonal))


@pytest.mark.parametrize("kind", ["sparse", "sparse on the right", "triangular", "banded", "corner", "zero rows"])
def test_a_product_that_skips_zeros_is_the_same(rng, monkeypatch, kind):
    monkeypatch.setattr("morgpu.backend.linalg._WORTH_COUNTING", 10)
    A, B = (rng.integers(-9, 9, (600, 600)).astype(float) for _ in range(2))
    if kind.startswith("sparse"):
        (A if kind == "sparse" else B)[rng.random(A.shape) > 0.002] = 0
    else:
        A = np.tril(np.triu(A, k=-1), k=9 if kind == "banded" else 600)
        A[-2, 0] = kind == "corner"
        A[200:] *= kind != "zero rows"
    assert np.array_equal(product(A, B), A @ B)


def test_allowances_bound_their_sums_and_compositions(rng):
    def value(allowance, X):
        rows = 0 if allowance.rows is None else np.linalg.norm(allowance.rows @ X, axis=0)
        return allowance.scalar * np.linalg.norm(X, axis=0) + rows

    first, second = Allowance(0.1, graded(rng, 12, 15)), Allowance(0.2, graded(rng, 3, 15))
    M, X = rng.standard_normal((15, 15)), rng.standard_normal((15, 200))
    assert (value((first + second).compact(), X) >= value(first, X) + value(second, X)).all()
    assert (value(first.after(M), X) >= value(first, M @ X)).all()
    assert (value(first, M @ X) <= first.largest_on(Ball(M)) * np.linalg.norm(X, axis=0)).all()


@pytest.mark.parametrize("conductance", [1.81, 2.37, 2.86, 3.11, 6.49])
def test_a_guess_near_rounding_is_never_taken_for_a_proof(conductance):
    """A hub with 640 leaves, whose only leak is the rounding of the hub's diagonal. It may be negative."""
    n, hub = 640, 640 * conductance
    S = sp.diags_array(np.append(np.full(n, conductance), hub)).tolil()
    S[n, :n] = S[:n, n] = -conductance
    leak = (Fraction(hub) - n * Fraction(conductance)) / (n + 1)
    assert proved_least_eigenvalue(sp.csr_array(S)) <= max(leak, 0)


@pytest.mark.parametrize("kind", ["definite", "saddle", "graded"])
def test_a_sparse_inverse_holds_the_exact_solution(kind, rng):
    M = rng.integers(-9, 10, (30, 30)) * (rng.random((30, 30)) < 0.2) + 0.0
    M = M @ M.T + np.eye(30) if kind == "definite" else M + np.eye(30)[::-1] * 7
    if kind == "graded":  # its Gram matrix is singular to working precision
        M[0] = M[1] + M[2] + 2.0**-32 * np.eye(30)[3]
    X = rng.integers(-99, 100, (30, 2)) + 0.0
    inverse = sparse_inverse(SparseBall.of(M), "M")
    assert inverse.proved
    for solved in (inverse @ Ball(M @ X), inverse.T @ Ball(M.T @ X)):
        assert np.all(np.abs(solved.mid - X) <= solved.radius) and solved.radius.max() < 1e-5
    weights = 2.0 ** rng.integers(-9, 9, 30)
    assert np.linalg.norm(weights[:, None] * np.linalg.inv(M) / inverse.dominating(weights), 2) <= 1
