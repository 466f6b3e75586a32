"""Models from and to other packages."""

import numpy as np
import pytest
import scipy.io
import scipy.signal
from conftest import need
from oracles import assert_encloses, exact_errors, transfer
from small_model import MODEL, A, B, C, X

import morgpu
from morgpu import (
    Certifier,
    InputError,
    LTISystem,
    interop,
)


@pytest.mark.parametrize("convert", [interop.to_control, interop.to_scipy, interop.to_pymor])
def test_round_trip_through_other_packages(convert):
    need("control"), need("pymor")
    system = LTISystem(**(MODEL | {"D": np.ones((3, 2))}))
    np.testing.assert_allclose(transfer(interop.from_model(convert(system)), 2j), transfer(system, 2j), rtol=1e-12)
    assert interop.from_model(convert(morgpu.reduce(system, "bt-bt", order=(2, 3), initial_states=X))).order == 5
    assert not interop.from_model(convert(LTISystem(A, None, C))).B.any()


def test_transfer_functions_and_discrete_systems():
    control, iosys = need("control"), need("pymor.models.iosys")
    for model in (control.tf([2], [1, 3]), scipy.signal.lti([2], [1, 3]), scipy.signal.lti([], [-3], 2)):
        assert transfer(interop.from_model(model), 1) == pytest.approx(0.5)
    discrete = (
        control.ss(A, B, C, 0, 0.1),
        scipy.signal.dlti([1], [1, 0.5]),
        iosys.LTIModel.from_matrices(A, B, C, sampling_time=1),
    )
    assert [interop.from_model(model).dt for model in discrete] == [0.1, 1, 1]
    for convert in (interop.to_control, interop.to_scipy, interop.to_pymor):
        assert interop.from_model(convert(LTISystem(A, B, C, dt=2))).dt == 2
    with pytest.raises(InputError, match="singular E"):
        interop.to_control(LTISystem(A, B, C, E=np.diag([1, 1, 1, 1, 1, 0])))
    with pytest.raises(InputError, match="not a model of"):
        interop.from_model(A)


def test_a_model_reduced_by_pymor_gets_true_intervals():
    fom = LTISystem(**MODEL)
    reductor = need("pymor.reductors.bt").BTReductor(interop.to_pymor(fom))
    theirs, W = interop.from_model(reductor.reduce(3)), reductor.W.to_numpy()
    overlap = W.T @ fom.E @ reductor.V.to_numpy()
    by_hand = morgpu.ReducedModel(theirs, theirs, np.linalg.solve(overlap, W.T @ fom.E))
    for rom in (by_hand, morgpu.ReducedModel.from_projection(fom, reductor.V.to_numpy(), W)):
        result = Certifier(fom, rom).evaluate(X)
        assert_encloses(result, exact_errors(fom, rom, X)[0], width=1e-9)
        np.testing.assert_allclose(result.delta, Certifier(fom, morgpu.reduce(fom, "bt", order=3)).evaluate(X).delta)
