"""Lightly damped models, in their eigenvectors."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from conftest import need
from oracles import assert_encloses, hammarling_errors

import morgpu
from morgpu.equations.modal import ModalForm, is_lightly_damped
from morgpu.errors import SingularError


def modes(rng, count):
    blocks = [[[0, w], [-w, -0.01 * w]] for w in rng.uniform(1, 30, count)]
    return scipy.linalg.block_diag(*blocks, blocks[0], [[-2.0]])  # with a double pair and a real pole


@pytest.mark.parametrize("coupled", [False, True])
@pytest.mark.parametrize("columns", [1, 3])
def test_against_bartels_stewart(rng, coupled, columns):
    A = modes(rng, 30)
    mix = np.eye(len(A))[rng.permutation(len(A))] + coupled * 0.05 * rng.standard_normal(A.shape)
    A, B = mix @ A @ np.linalg.inv(mix), rng.standard_normal((len(A), columns))
    form = ModalForm(A, "A")
    for M, transposed in ((A, False), (A.T, True)):
        Z, P = form.factor(B, transposed=transposed), scipy.linalg.solve_continuous_lyapunov(M, -B @ B.T)
        np.testing.assert_allclose(Z @ Z.T, P, atol=1e-10 * np.abs(P).max())
    np.testing.assert_allclose(form.solve_transposed(B @ B.T), P, atol=1e-10 * np.abs(P).max())


@pytest.mark.parametrize("A", [[[-1.0, 1], [0, -1]], [[0.0, 1], [-1, 0]]])
def test_what_it_leaves_to_the_sign_iteration(A):
    with pytest.raises(SingularError):
        ModalForm(np.array(A), "A")


@pytest.mark.slow
def test_a_sparse_model_goes_straight_to_dense_algebra(rng, caplog):
    need("slycot")
    A = modes(rng, 310)
    assert is_lightly_damped(A) and not is_lightly_damped(morgpu.examples.penzl().A)
    fom, X = morgpu.LTISystem(sp.csr_array(A), np.ones(len(A)), np.ones(len(A))), rng.standard_normal((len(A), 2))
    rom = morgpu.reduce(fom, "bt", order=10)
    assert_encloses(morgpu.Certifier(fom, rom).evaluate(X), hammarling_errors(fom, rom, X), width=1e-7)
    assert "did not converge" not in caplog.text
