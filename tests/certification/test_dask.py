import csv
import os
import signal
import time

import numpy as np
import pytest
from conftest import need

from morgpu import InputError
from morgpu.cli import main


@pytest.fixture
def client():
    distributed = need("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, silence_logs=50, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def X(small_example):
    return small_example.samples(480)


@pytest.mark.parametrize("chunks", [(-1, 100), (700, 77)])
def test_lazy_and_blockwise(small_certifier, X, chunks):
    reads = []
    lazy = need("dask.array").from_array(X, chunks=chunks).map_blocks(lambda b: reads.append(1) or b, meta=X[:0, :0])
    tol = np.geomspace(1e-9, 1e-5, 480)
    result, verdicts = small_certifier.evaluate(lazy, tol=tol, rtol=1e-5), small_certifier.screen(lazy, 1e-7)
    assert not reads and "lazy" in repr(result)
    found, expected = result.compute(), small_certifier.evaluate(X, tol=tol, rtol=1e-5)
    assert len(reads) == lazy.npartitions
    np.testing.assert_allclose([found.upper, found.tol], [expected.upper, expected.tol], rtol=1e-9)
    assert np.array_equal(found.accepted, expected.accepted) and found.accepted.dtype == bool
    assert np.array_equal(verdicts.compute(), expected.total <= 1e-7)
    assert small_certifier.evaluate(lazy[:, 3]).delta.compute() == pytest.approx(expected.delta[3], rel=1e-9, abs=0)


def test_a_bad_sample_keeps_its_number(small_certifier, X):
    X = X.copy()
    X[5, 333] = np.nan
    with pytest.raises(InputError, match="sample 333 holds NaN"):
        small_certifier.evaluate(need("dask.array").from_array(X, chunks=(-1, 100))).compute()


@pytest.mark.parametrize("kill", [False, True])
@pytest.mark.slow
def test_on_a_cluster(client, small_certifier, X, kill):
    slow = need("dask.array").from_array(X, chunks=(-1, 20)).map_blocks(lambda b: time.sleep(0.1) or b, meta=X[:0, :0])
    upper = client.persist(small_certifier.evaluate(slow).upper)
    futures = need("distributed").futures_of(upper)
    if kill:
        worker = next(iter(client.run(os.getpid).values()))
        while sum(future.done() for future in futures) < 4:
            time.sleep(0.01)
        assert not all(future.done() for future in futures)
        os.kill(worker, signal.SIGKILL)
    np.testing.assert_allclose(upper.compute(), small_certifier.evaluate(X).upper, rtol=1e-9)
    if not kill:
        logs = client.run(
            lambda dask_worker: [str(k) for entry in dask_worker.transfer_incoming_log for k in entry["keys"]]
        )
        assert all(sum("morgpu-certifier" in key for key in keys) <= 1 for keys in logs.values())


@pytest.mark.slow
def test_command_line_on_a_cluster(client, small_certifier, X, tmp_path, monkeypatch):
    from morgpu.io.disk import DiskArray

    monkeypatch.chdir(tmp_path)
    small_certifier.save("rom.npz")
    np.save("X.npy", X.T)
    monkeypatch.setattr(DiskArray, "__getitem__", None)  # only the workers may read
    command = f"certify rom.npz --samples X.npy --tol 1e-7 --scheduler {client.scheduler.address} --out results.csv"
    assert main(command.split()) == 1
    with open("results.csv") as stream:
        upper = [float(row["upper"]) for row in csv.DictReader(stream)]
    np.testing.assert_allclose(upper, small_certifier.evaluate(X).upper, rtol=1e-9)
