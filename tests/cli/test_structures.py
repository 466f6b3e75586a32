"""The modal methods and --keep-unstable on the command line."""

import fem
import numpy as np
import pytest
import scipy.io

import morgpu
from morgpu.cli import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    M, K = (S.toarray() for S in fem.cantilever_matrices(6))
    tip = np.eye(12)[:, [-2]]
    scipy.io.savemat("beam.mat", {"M": M, "K": K, "Damp": M + 1e-4 * K, "B": tip, "C": tip.T})
    np.save("X.npy", np.vstack([np.linalg.solve(K, tip), 0 * tip]))
    scipy.io.savemat("plant.mat", {"A": np.diag([0.5, 0, -1, -2, -3]), "B": np.ones((5, 1)), "C": np.ones((1, 5))})
    return lambda command: (main(command.split()), *capsys.readouterr())


def test_modal_methods(run):
    assert run("fit beam.mat --samples X.npy --rtol 1e-3 --method modal-aug --out rom.npz")[0] == 0
    assert morgpu.load_certifier("rom.npz").rom.second_order is not None
    status, out, _ = run("certify beam.mat --samples X.npy --method modal --order 2 --rtol 1e-3")
    assert status == 1 and "reduced to 2 by modal" in out
    status, _, err = run("reduce beam.mat --method modal --order 2 --out rom.npz --plot values.png")
    assert status == 2 and "no Hankel singular values" in err


def test_keep_unstable(run):
    assert run("reduce plant.mat --keep-unstable --order 3 --out rom.mat")[0] == 0
    assert run("reduce plant.mat --keep-unstable --order 3 --horizon 5 --out rom.npz")[0] == 0
    A = scipy.io.loadmat("rom.mat")["A"]
    assert np.sort(np.linalg.eigvals(A))[1:] == pytest.approx([0, 0.5])
    assert np.array_equal(morgpu.load_certifier("rom.npz").rom.free.A, A)
    status, _, err = run("reduce plant.mat --keep-unstable --order 3 --out rom.npz")
    assert status == 2 and "horizon" in err
    status, _, err = run("certify rom.npz --samples X.npy --keep-unstable")
    assert status == 2 and "--keep-unstable does not apply" in err
