"""`fit` with a modal method, against certifiers of `reduce` and against simulation."""

import fem
import numpy as np
import pytest

import morgpu
from morgpu import FitError, InputError, LTISystem
from morgpu.backend import to_host


def beam(mass_damping=0.5, stiffness_damping=1e-5):
    """A cantilever, and its release from forces at three nodes."""
    M, K = (S.toarray() for S in fem.cantilever_matrices(12))
    tip = np.eye(24)[-2]
    shapes = np.linalg.solve(K, np.eye(24)[:, [2, 10, 22]])
    X = np.vstack([shapes, 0 * shapes]) @ np.random.default_rng(0).standard_normal((3, 200))
    return LTISystem.second_order(M, mass_damping * M + stiffness_damping * K, K, tip, tip), X


def test_the_fewest_modes_take_two_certifiers(backend, caplog):
    fom, X = beam()
    with caplog.at_level("INFO", "morgpu"):
        rom, certifier = morgpu.fit(fom.to(backend), backend.asarray(X), rtol=1e-3, method="modal", require_proof=True)
    assert caplog.text.count("fit: order") == 2
    assert to_host(certifier.screen(backend.asarray(X), rtol=1e-3)).all()
    fewer = morgpu.reduce(fom, "modal", order=rom.order - 2)
    assert not morgpu.Certifier(fom, fewer).screen(X, rtol=1e-3).all()
    assert rom.info.method == "modal" and rom.second_order.shapes.shape == (24, rom.order // 2)


@pytest.mark.parametrize(
    ("damping", "measure", "request_"),
    [
        ((0.5, 1e-5), {}, {"tol": 1e-5, "input_norm": 1.0}),
        ((0, 0), {"horizon": 0.05}, {"rtol": 1e-2}),
        ((5, 1e-4), {"norm": "peak", "output_weights": [1000]}, {"tol": 1e-2}),
    ],
    ids=["input", "undamped", "peak"],
)
def test_one_mode_fewer_fails(damping, measure, request_):
    fom, X = beam(*damping)
    X = X[:, :5]
    rom, certifier = morgpu.fit(fom, X, method="modal", **measure, **request_)
    assert certifier.screen(X, **request_).all()
    fewer = morgpu.reduce(fom, "modal", order=rom.order - 2)
    assert not morgpu.Certifier(fom, fewer, **measure).screen(X, **request_).all()


def test_static_shapes_save_modes_under_a_held_load():
    fom, X = beam(5, 1e-4)
    step = morgpu.PiecewiseLinear([0, 1, 2], [[0], [100], [0]])
    roms = [morgpu.fit(fom, X[:, :3], rtol=1e-4, u=step, method=method)[0] for method in ("modal", "modal-aug")]
    assert roms[1].order < roms[0].order
    t = np.linspace(0, 6, 7)
    error = morgpu.cumulated_error(fom, roms[1], t, x0=X[:, :3], u=step).total[-1]
    assert (error < 1e-4 * morgpu.cumulated_output(fom, t, x0=X[:, :3], u=step)[-1]).all()


def test_a_sample_that_is_one_high_mode_becomes_a_shape():
    fom, _ = beam()
    x0 = np.append(morgpu.reduce(fom, "modal", order=20).second_order.shapes[:, -1], np.zeros(24))
    assert morgpu.fit(fom, x0, rtol=1e-4, method="modal")[0].order == 20
    assert morgpu.fit(LTISystem(fom.A, None, fom.C, E=fom.E), x0, rtol=1e-4, method="modal-aug")[0].order == 2


def test_a_share_of_the_samples_and_samples_at_rest():
    fom, X = beam()
    _, certifier = morgpu.fit(fom, X, rtol=1e-3, share=0.5, method="modal-aug")
    assert 0.5 <= certifier.screen(X, rtol=1e-3).mean() < 1
    assert morgpu.fit(fom, 0 * X, tol=1, method="modal-aug")[0].order == 2


def test_failures_name_their_cause():
    fom, X = beam()
    with pytest.raises(FitError, match="maximum order 7") as failure:
        morgpu.fit(fom, X, rtol=1e-6, max_order=7, method="modal")
    assert failure.value.rom.order == 6 and failure.value.certifier.screen(X, rtol=failure.value.best_tol).all()
    with pytest.raises(FitError, match="rounding"):
        morgpu.fit(fom, X, rtol=1e-17, method="modal")
    K = np.array([[2.0, -1], [-1, 2]])
    creeping = LTISystem.second_order(np.diag([1, 0]), K, K, None, [0, 1])  # no mode holds the massless node's creep
    with pytest.raises(FitError, match="every mode"):
        morgpu.fit(creeping, np.eye(4)[1], rtol=0.1, method="modal")
    with pytest.raises(InputError, match="at least 2 states"):
        morgpu.fit(fom, X, rtol=0.1, max_order=1, method="modal")
    with pytest.raises(InputError, match="no method 'bt'"):
        morgpu.fit(fom, X, rtol=0.1, method="bt")
    with pytest.raises(InputError, match="second order"):
        morgpu.fit(morgpu.examples.penzl(), np.ones(1006), rtol=0.1, method="modal")
