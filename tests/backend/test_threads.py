"""The threaded paths give what the serial ones do, whatever the test process's own thread count is."""

import threading

import numpy as np
import pytest
from interruption import count_calls, interrupt
from threadpoolctl import threadpool_info, threadpool_limits

import morgpu
from morgpu.backend import HOST
from morgpu.backend.threads import cores, is_shared, run_all, sheltered, single_threaded, tasks_only


@pytest.fixture
def three_threads():
    with threadpool_limits(3):
        if cores() != 3:
            pytest.skip("this BLAS has no thread control")
        yield


def test_tasks_run_side_by_side_with_one_blas_thread_each(three_threads):
    meeting = threading.Barrier(3, timeout=30)
    assert sorted(run_all([lambda: (meeting.wait(), cores())] * 3, HOST)) == [(0, 1), (1, 1), (2, 1)]
    assert {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"} == {3}


def test_the_first_failure_is_raised_and_nested_calls_finish(three_threads):
    assert run_all([lambda: run_all([int, float], HOST)] * 2, HOST) == [[0, 0], [0, 0]]
    with pytest.raises(ZeroDivisionError):
        run_all([int, lambda: 1 / 0, lambda: [][0]], HOST)
    assert cores() == 3


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("limit", [single_threaded, tasks_only])
def test_blas_has_its_threads_back_after_an_interruption_at_any_call(three_threads, limit):
    def work():
        with limit():
            cores()
        run_all([int, float], HOST)

    for stop in range(1, count_calls(work)[0] + 1):
        held = interrupt(work, stop)
        assert not is_shared(), held
        assert cores() == 3
        assert {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"} == {3}


def test_a_sheltered_task_runs_on_another_thread_and_hands_back_its_error():
    thread = sheltered(threading.current_thread)
    assert thread is not threading.current_thread()
    with pytest.raises(ZeroDivisionError):
        sheltered(lambda: 1 / 0)


@pytest.mark.slow
def test_threaded_pipeline_equals_the_serial_one():
    example = morgpu.examples.convection_diffusion(60)
    X = example.samples(3000)

    def certify(threads):
        with threadpool_limits(threads):
            fom = morgpu.LTISystem(example.system.A, None, example.system.C)
            certifier = morgpu.Certifier(
                fom, morgpu.reduce(fom, "isrk", order=10, initial_states=example.training_states)
            )
            result = certifier.evaluate(X)
            tol = np.sort(result.total)[1500]
            assert np.array_equal(certifier.screen(X, tol), result.total <= tol)
            return result.delta

    threaded = certify(2)
    assert np.array_equal(threaded, certify(2))
    np.testing.assert_allclose(threaded, certify(1), rtol=1e-6)
