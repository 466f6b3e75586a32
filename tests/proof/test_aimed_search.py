"""The quick part of the aimed search, and checks of the values that it trusts."""

from dataclasses import replace

import numpy as np
import pytest
from conftest import need
from oracles import exact_errors, hard_system

import morgpu
from morgpu import LTISystem


@pytest.fixture
def aimed():
    flint = need("flint")
    import aimed_search

    with flint.ctx.workprec(aimed_search.BITS):
        yield aimed_search


def test_no_proved_bound_is_false_and_most_are_proved(aimed):
    outcomes = list(aimed.search(150))
    assert [str(o) for o in outcomes if o.verdict in ("wrong", "crash", "undecided")] == []
    assert sum(o.proved for o in outcomes) >= 0.9 * len(outcomes), aimed.table(outcomes)
    assert {o.family for o in outcomes} == set(aimed.FAMILIES)


@pytest.mark.parametrize("damping", [0.3, 1e-2, 1e-7])
def test_the_search_finds_the_peak_of_an_oscillator(aimed, damping):
    full = LTISystem([[0, 2], [-1, -2 * damping]], [0, 1], [1, 0], E=[[2, 0], [0, 1]])
    silent = LTISystem([[-1]], [0], [0])
    peak = 1 / (2 * damping * np.sqrt(1 - damping**2))
    assert 0.9999 * peak <= aimed.peak_gain(aimed.Modes(full), aimed.Modes(silent)) <= peak


@pytest.mark.parametrize("horizon", [None, 0.7])
def test_the_search_agrees_with_mpmath_and_notices_a_false_certificate(aimed, rng, horizon):
    A, B, C, E, _ = hard_system("general mass", rng, 5)
    fom, X = LTISystem(A, B, C, E=E), np.c_[rng.standard_normal((5, 2)), np.zeros(5)]
    rom = morgpu.reduce(fom, "bt", order=2)
    full, pair = aimed.Modes(fom), aimed.as_reduced(rng, fom, rom, "dense")
    squares = aimed.squared_errors(full, aimed.Modes(rom.free), rom.state_map, X, horizon)
    np.testing.assert_allclose(np.sqrt([float(s) for s in squares]), exact_errors(fom, rom, X, [horizon])[0], 1e-14)
    result = morgpu.Certifier(fom, rom, horizon=horizon).evaluate(X, input_norm=float(horizon is None))
    assert not aimed.judge(pair, full, result, X, horizon)[0]
    assert aimed.judge(pair, full, replace(result, upper=result.lower), X, horizon)[0]
    assert horizon or aimed.judge(pair, full, replace(result, total=result.total / 10), X, horizon)[0]
