"""The error map in its form of low rank on stretches of states."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

import morgpu
from morgpu.backend import to_host
from morgpu.certification.certifier import judge_of
from morgpu.certification.online.products import enclose
from morgpu.certification.online.screening import ROUGH
from morgpu.proof.enclosures.interval import PRECISION
from morgpu.proving.blocks import blocked_stage


@pytest.fixture(autouse=True)
def always_worthwhile(monkeypatch):
    monkeypatch.setattr("morgpu.proving.blocks._WORTHWHILE", 9.0)


@pytest.fixture(scope="module", params=["trained", "weighted"])
def certifier(request, small_example, small_certifier):
    if request.param == "trained":
        return small_certifier.to("numpy")  # a copy: other tests may have found that blocks do not pay
    fom, mass = small_example.system, sp.diags_array(np.geomspace(1, 1e4, small_example.system.order))
    fom = morgpu.LTISystem(mass @ fom.A, mass @ np.ones(fom.order), fom.C, E=mass)
    return morgpu.Certifier(fom, morgpu.reduce(fom, "bt", order=10))


@pytest.mark.parametrize("precision", [PRECISION, ROUGH])
def test_intervals_hold_for_the_states_that_the_blocks_miss_most(certifier, small_example, precision, backend):
    error = judge_of(certifier).engine.error
    stage = blocked_stage(error, precision)
    missed = stage.rows - stage.blocks.left @ scipy.linalg.block_diag(*stage.blocks.right)
    aimed = (missed / np.linalg.norm(missed, axis=1)[:, None]).T
    smooth = small_example.samples(aimed.shape[1])
    X = np.hstack([aimed, smooth + 1e-3 * aimed, smooth, small_example.training_states])
    exact = enclose(error.stage(error.depth), X, 0.0, np.inf)[0]
    for order in "CF":
        found = enclose(stage.to(backend, error.to(backend)), backend.asarray(np.asarray(X, order=order)), 0.0, np.inf)[
            0
        ]
        assert np.all(to_host(found.lower) <= exact.delta) and np.all(exact.delta <= to_host(found.upper))
    assert precision == ROUGH or stage.allowance < 3 * error.allowance


def test_many_samples_get_the_same_intervals_and_verdicts(certifier, small_example, backend, monkeypatch):
    host = small_example.samples(500)
    host[:, 3], host[:, 4] = 0, 1e200 * host[:, 4]
    plain, X = certifier.evaluate(host), backend.asarray(host)
    monkeypatch.setattr("morgpu.certification.online.engine._WORTH_BLOCKS", 100)
    found = certifier.evaluate(X)
    assert any(judge_of(certifier).engine._with_blocks.values())
    np.testing.assert_allclose(to_host(found.delta), plain.delta, rtol=1e-5)
    assert np.all(to_host(found.upper - found.lower) <= 1.1e-5 * plain.delta + 4 * (plain.upper - plain.lower))
    for options in ({"tol": float(np.sort(to_host(found.upper))[250])}, {"rtol": 1e-5}):
        assert np.array_equal(
            to_host(certifier.screen(X, **options)), to_host(certifier.evaluate(X, **options).accepted)
        )


def test_a_shuffled_mesh_keeps_its_plain_rows(small_certifier, monkeypatch, rng):
    monkeypatch.undo()
    error = judge_of(small_certifier).engine.error
    assert blocked_stage(replace(error, rows=rng.permutation(error.rows, axis=1)), PRECISION) is None
