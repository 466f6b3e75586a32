"""The exact pair inside an output-normal basis, against rational arithmetic."""

import numpy as np
import pytest
from test_operations import assert_holds, exact, graded

from morgpu.proof.arithmetic.rounding import Ball, accurate_sum
from morgpu.proof.expansions.basis import output_normal, split_product


def exact_S(lower, G):
    gram = exact(G).T @ exact(G)
    return exact(lower) - exact(lower).T - np.triu(gram, 1) - np.diag(np.diag(gram) / 2)


@pytest.fixture(params=[1, 2, 3, 64])
def strips(request, monkeypatch):
    monkeypatch.setattr("morgpu.backend.wide._STRIP", request.param)


@pytest.mark.parametrize("order", [1, 13, 14])
def test_the_exact_S_is_held_to_twice_the_digits(backend, rng, strips, order):
    lower, G = np.tril(rng.standard_normal((order, order)), -1), rng.standard_normal((3, order))
    S = output_normal(backend.asarray(lower), backend.asarray(G)).exact_S
    assert_holds(S.low, exact_S(lower, G), exact(S.high))
    assert S.low.error() < 1e-25


@pytest.mark.parametrize("order", [1, 13, 14])
@pytest.mark.parametrize("is_graded", [False, True])
def test_the_split_product_holds_the_exact_one_as_tightly_as_the_whole(rng, strips, order, is_graded):
    lower = np.diag(rng.standard_normal(order - 1), -1)
    G, W = (graded(rng, order, n) if is_graded else rng.standard_normal((order, n)) for n in (3, 5))
    basis = output_normal(lower, G.T)
    near, far = split_product(basis, W)
    found = accurate_sum((near, Ball(W)), start=far)
    assert_holds(found, -exact_S(lower, G.T) @ exact(W))
    assert found.error() < 2 * accurate_sum((basis.S, Ball(W))).error()
