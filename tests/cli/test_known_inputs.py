"""Known inputs and the peak norm on the command line."""

import csv

import numpy as np
import pytest
from oracles import matrices

import morgpu
from morgpu.cli import main


@pytest.fixture
def files(tmp_path, monkeypatch, rng):
    monkeypatch.chdir(tmp_path)
    morgpu.save_mat("model.mat", morgpu.LTISystem(*matrices(rng)[:3]))
    X = rng.standard_normal((12, 4))
    np.save("states.npy", X)
    (tmp_path / "load.csv").write_text("time,left,right\n0,0,1\n1,2,-1\n2.5,0,0\n")
    np.savez("loads.npz", times=[0, 1, 2.5], values=np.multiply.outer([[0, 1], [2, -1], [0, 0]], np.ones(4)))
    return X


@pytest.mark.parametrize(("hold", "kind"), [("constant", morgpu.PiecewiseConstant), ("linear", morgpu.PiecewiseLinear)])
def test_fit_and_certify_a_peak_under_a_known_input(files, hold, kind):
    common = ["--samples", "states.npy", "--tol", "0.1", "--hold", hold, "--input"]
    measure = ["--norm", "peak", "--output-weights", "1,2,0.5"]
    assert main(["fit", "model.mat", *measure, "--out", "rom.npz", *common, "load.csv"]) == 0
    expected = morgpu.load_certifier("rom.npz").evaluate(files, u=kind([0, 1, 2.5], [[0, 1], [2, -1], [0, 0]]))
    for name in ("load.csv", "loads.npz"):
        assert main(["select", "rom.npz", *common, name]) == 0
        assert main(["certify", "rom.npz", "--out", "out.csv", "--plot", "out.png", *common, name]) == 0
        with open("out.csv") as stream:
            rows = list(csv.DictReader(stream))
        for column in ("upper", "output", "time"):
            np.testing.assert_allclose([float(row[column]) for row in rows], getattr(expected, column))


@pytest.mark.parametrize(
    ("text", "more", "message"),
    [
        ("0,1,1\n1,1,1\n", [], "never ends"),
        ("0,1\n1,0\n", [], "rows of 3 numbers"),
        ("0,1\n1,0\n2,0\n", [], "rows of 3 numbers"),
        ("1,1,1\n0,0,0\n", [], "strictly increasing"),
        ("0,1,1\n1,0,0\n", ["--input-norm", "2"], "not both"),
    ],
)
def test_bad_inputs_are_named(files, tmp_path, capsys, text, more, message):
    (tmp_path / "bad.csv").write_text(text)
    assert main(["certify", "model.mat", "--order", "3", "--samples", "states.npy", "--input", "bad.csv", *more]) == 2
    assert message in capsys.readouterr().err
