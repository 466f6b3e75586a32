"""The readers of text formats: what is written comes back, and what is broken is an error of ours."""

import csv
import gzip
import os

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from conftest import ROOT, need
from oracles import dense
from small_model import A, B, C, X

from morgpu import InputError, MorgpuError, TooLargeError, load_states, load_system
from morgpu.cli import main

SEEDS = int(os.environ.get("MORGPU_SEEDS", "3"))


def rows(M, form="{:.17g}"):
    return "".join(" " + " ".join(map(form.format, row)) + "\n" for row in M)


def triples(S):
    return "".join(f"{i + 1} {j + 1} {v:.17g}\n" for i, j, v in zip(S.row, S.col, S.data, strict=True))


def octave(A, B, C):
    def head(name, kind, M):
        return f"# name: {name}\n# type: {kind}\n# rows: {M.shape[0]}\n# columns: {M.shape[1]}\n"

    S = sp.coo_array(A)
    text = "# Created by Octave 9.2.0\n"
    text += head("A", f"sparse matrix\n# nnz: {S.nnz}", A) + triples(S) + "\n\n"
    text += head("B", "matrix", B) + rows(B) + "\n\n"
    text += head("C", "matrix", C) + rows(C) + "\n\n"
    return {"m.mat": text}


def openfast(A, B, C):
    D = np.zeros((len(C), B.shape[1]))
    text = "\nLinearized model: a test\n\n"
    for what, count in {"continuous states": len(A), "inputs": B.shape[1], "outputs": len(C)}.items():
        text += f"   Number of {what}:   {count}\n"
    for name, M in {"A": A, "B": B, "C": C, "D": D}.items():
        text += f"{name}: {M.shape[0]} x {M.shape[1]}\n" + rows(M, "{:24.16E}")
    return {"m.1.lin": text}


def harwell_boeing(A, B, C):
    """The fields touch, and exponents are Fortran's."""

    def cards(values, form, each):
        return ["".join(map(form.format, values[i : i + each])).replace("E", "D") for i in range(0, len(values), each)]

    def integers(*values):
        return "".join(f"{value:14d}" for value in values)

    def text(M, kind):
        S = sp.csc_array(M)
        starts = cards(S.indptr + 1, "{:2d}", 9)
        indices = cards(S.indices + 1, "{:1d}", 9)
        values = cards(S.data, "{:23.16E}", 3)
        body = starts + indices + values
        header = [
            "a title",
            integers(len(body), len(starts), len(indices), len(values), 0),
            kind.ljust(14) + integers(S.shape[0], S.shape[1], S.nnz, 0),
            "(9I2)".ljust(16) + "(9I1)".ljust(16) + "(1P,3D23.16)",
        ]
        return "\n".join(header + body) + "\n"

    return {"m.A.rsa": text(np.tril(A), "RSA"), "m.B.rra": text(B, "RRA"), "m.C.hb": text(C, "rra")}


def market(A, B, C):
    S = sp.coo_array(np.tril(A))
    files = {"m.A": f"%%matrixmarket MATRIX coordinate real Symmetric\n{len(A)} {len(A)} {S.nnz}\n{triples(S)}"}
    for name, M in (("B", B), ("C", C)):
        header = f"%%MatrixMarket matrix array real general\n{len(M)} {M.shape[1]}\n"
        files[f"m.{name}"] = header + rows(M.T.reshape(-1, 1))
    return files


WRITERS = [octave, openfast, harwell_boeing, market]


def random_model(rng):
    """A is symmetric and sparse, and the entries span many orders of magnitude."""

    def matrix(shape):
        return rng.standard_normal(shape) * 10.0 ** rng.integers(-30, 30, shape)

    n = rng.integers(2, 8)
    m, p = rng.integers(1, 4, 2)
    full = matrix((n, n))
    B = matrix((n, m))
    C = matrix((p, n))
    is_kept = rng.random((n, n)) < 0.6
    lower = np.tril(np.where(is_kept, full, 0.0) - np.eye(n))
    return lower + np.tril(lower, -1).T, B, C


def saved(folder, files, encode=str.encode):
    for name, text in files.items():
        (folder / name).write_bytes(encode(text))
    return folder / next(iter(files))


@pytest.mark.parametrize("seed", range(SEEDS))
@pytest.mark.parametrize("write", WRITERS)
def test_what_is_written_comes_back(tmp_path, write, seed):
    model = random_model(np.random.default_rng(seed))
    encodings = [str.encode, lambda t: t.replace("\n", "\r\n").encode("utf-16"), lambda t: gzip.compress(t.encode())]
    for encode in encodings:
        system = load_system(saved(tmp_path, write(*model), encode))
        for found, expected in zip((system.A, system.B, system.C), model, strict=True):
            assert np.array_equal(dense(found), expected)


@pytest.mark.parametrize("write", WRITERS)
def test_broken_files_give_only_our_errors(tmp_path, write):
    rng = np.random.default_rng(1)
    refused = 0
    for _ in range(60 * SEEDS):
        files = write(*random_model(rng))
        name = rng.choice(list(files))
        start = rng.integers(len(files[name]))
        junk = rng.choice(["", "9" * 14, "-", ".", "\n", "\0", "é", "# name: A\n# type: ", " 0 ", "1e999", "%"])
        end = start + rng.choice([0, 1, 30, 10**6])
        files[name] = files[name][:start] + junk + files[name][end:]
        try:
            load_system(saved(tmp_path, files))
        except MorgpuError:
            refused += 1
    assert refused > 20 * SEEDS


@pytest.mark.parametrize("write", WRITERS)
def test_a_file_cut_in_half_is_never_read(tmp_path, write):
    files = write(A + A.T, B, C)
    name = next(iter(files))
    with pytest.raises(InputError, match="damaged"):
        load_system(saved(tmp_path, files | {name: files[name][: len(files[name]) * 4 // 7]}))


def test_declared_sizes_beyond_memory(tmp_path, monkeypatch):
    text = "# name: A\n# type: matrix\n# rows: 3000000\n# columns: 3000000\n 1\n"
    with pytest.raises(TooLargeError):
        load_system(saved(tmp_path, {"m.mat": text}))
    for module in ("morgpu.backend.memory", "morgpu.io.plain"):
        monkeypatch.setattr(f"{module}.host_memory", lambda: 10**7)
    with pytest.raises(TooLargeError):
        load_states(saved(tmp_path, {"s.csv.gz": "1\n" * 10**7}, lambda text: gzip.compress(text.encode(), 1)), 1)


@pytest.mark.parametrize(
    ("entry", "value"), [("-4.-2", -0.04), ("1.5.3", None), ("1e", None), ("1 2", None), ("--1", None)]
)
def test_market_entries(tmp_path, entry, value):
    text = f"%%MatrixMarket matrix coordinate real general\n1 1 1\n1 1 {entry}\n"
    path = saved(tmp_path, {"A.mtx": text, "C.mtx": text})
    if value is None:
        with pytest.raises(InputError, match=r"A\.mtx"):
            load_system(path)
    else:
        assert load_system(path).A[0, 0] == value


def test_a_file_that_octave_wrote():
    """Its struct also holds a cell, a string, a function, a range, a complex number and a nested struct."""
    system = load_system(ROOT / "tests/fixtures/octave-text.mat")
    assert dense(system.A).tolist() == [[-1, 2], [0, -3]]
    assert dense(system.E).tolist() == [[2, 0], [0, 2]]
    assert system.B.tolist() == [[1, 2], [3, 4]]
    assert system.C.tolist() == [[0.5, 1]]
    assert system.D is None


# The later rows decide what a column is, so a label that is a number comes first.
LABELS = ["007", "1 May", "=1+1", "Größe, groß"]
# What a spreadsheet would take for a number, a date or a formula is written behind an apostrophe.
REPORTED = ["'007", "'1 May", "'=1+1", "Größe, groß"]
STATES = X.T.tolist()


@pytest.fixture
def reported_labels(tmp_path, monkeypatch):
    """The labels that `certify` writes for a file that holds the states X."""
    monkeypatch.chdir(tmp_path)

    def reported_labels(name):
        np.testing.assert_allclose(load_states(name, 6), X, rtol=1e-15)
        scipy.io.savemat("m.mat", {"A": A, "B": B, "C": C})
        assert main(["certify", "m.mat", "--order", "2", "--samples", name, "--out", "r.csv"]) == 0
        with open("r.csv", encoding="utf-8") as stream:
            return [row["label"] for row in csv.DictReader(stream)]

    return reported_labels


def write_csv(name, table):
    with open(name, "w", newline="", encoding="utf-8") as stream:
        csv.writer(stream).writerows(table)


def test_labels_in_the_first_column(reported_labels):
    write_csv("s.csv", [[label, *x] for label, x in zip(LABELS, STATES, strict=True)])
    assert reported_labels("s.csv") == REPORTED


def test_labels_in_the_last_column(reported_labels):
    write_csv("s.csv", [[*x, label] for label, x in zip(LABELS, STATES, strict=True)])
    assert reported_labels("s.csv") == REPORTED


def test_labels_in_two_columns_are_joined(reported_labels):
    write_csv("s.csv", [[label, *x[:2], "ok", *x[2:]] for label, x in zip(LABELS, STATES, strict=True)])
    assert reported_labels("s.csv") == ["007 ok", "'1 May ok", "'=1+1 ok", "Größe, groß ok"]


def test_labels_in_the_header(reported_labels):
    write_csv("s.csv", [["cold start", "=1+1", "1-2", "Größe, groß"], *X.tolist()])
    assert reported_labels("s.csv") == ["cold start", "'=1+1", "'1-2", "Größe, groß"]


def test_labels_in_a_workbook(reported_labels):
    book = need("openpyxl").Workbook()
    for label, x in zip(["Größe, groß", "1 May", "warm", "cold start"], STATES, strict=True):
        book.active.append([label, *x])
    book.create_sheet("notes").append(["made for a test"])
    book.save("s.xlsx")
    assert reported_labels("s.xlsx") == ["Größe, groß", "'1 May", "warm", "cold start"]
