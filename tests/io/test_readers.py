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


def octave(A, B, C):
    S = sp.coo_array(A)
    triples = "".join(f"{i + 1} {j + 1} {v:.17g}\n" for i, j, v in zip(S.row, S.col, S.data, strict=True))
    head = "# name: {}\n# type: {}\n# rows: {}\n# columns: {}\n"
    parts = [head.format("A", f"sparse matrix\n# nnz: {S.nnz}", *A.shape) + triples]
    parts += [head.format(name, "matrix", *M.shape) + rows(M) for name, M in (("B", B), ("C", C))]
    return {"m.mat": "# Created by Octave 9.2.0\n" + "\n\n".join([*parts, ""])}


def openfast(A, B, C):
    sizes = zip(("continuous states", "inputs", "outputs"), (len(A), B.shape[1], len(C)), strict=True)
    text = "\nLinearized model: a test\n\n" + "".join(f"   Number of {what}:   {n}\n" for what, n in sizes)
    for name, M in zip("ABCD", (A, B, C, np.zeros((len(C), B.shape[1]))), strict=True):
        text += f"{name}: {M.shape[0]} x {M.shape[1]}\n" + rows(M, "{:24.16E}")
    return {"m.1.lin": text}


def harwell_boeing(A, B, C):
    """The fields touch, and exponents are Fortran's."""

    def cards(values, form, each):
        return ["".join(map(form.format, values[i : i + each])).replace("E", "D") for i in range(0, len(values), each)]

    def text(M, kind):
        M = sp.csc_array(M)
        parts = cards(M.indptr + 1, "{:2d}", 9), cards(M.indices + 1, "{:1d}", 9), cards(M.data, "{:23.16E}", 3)
        counts = "".join(f"{n:14d}" for n in (sum(map(len, parts)), *map(len, parts), 0))
        sizes = kind.ljust(14) + "".join(f"{n:14d}" for n in (*M.shape, M.nnz, 0))
        formats = "(9I2)".ljust(16) + "(9I1)".ljust(16) + "(1P,3D23.16)"
        return "\n".join(["a title", counts, sizes, formats, *(line for part in parts for line in part), ""])

    return {"m.A.rsa": text(np.tril(A), "RSA"), "m.B.rra": text(B, "RRA"), "m.C.hb": text(C, "rra")}


def market(A, B, C):
    S = sp.coo_array(np.tril(A))
    triples = "".join(f"{i + 1} {j + 1} {v:.17g}\n" for i, j, v in zip(S.row, S.col, S.data, strict=True))
    files = {"m.A": f"%%matrixmarket MATRIX coordinate real Symmetric\n{len(A)} {len(A)} {S.nnz}\n{triples}"}
    for name, M in (("B", B), ("C", C)):
        files[f"m.{name}"] = f"%%MatrixMarket matrix array real general\n{len(M)} {M.shape[1]}\n" + rows(
            M.T.reshape(-1, 1)
        )
    return files


WRITERS = [octave, openfast, harwell_boeing, market]


def random_model(rng):
    n, m, p = rng.integers(2, 8), *rng.integers(1, 4, 2)
    A, B, C = (rng.standard_normal(s) * 10.0 ** rng.integers(-30, 30, s) for s in ((n, n), (n, m), (p, n)))
    A = np.tril(A * (rng.random((n, n)) < 0.6) - np.eye(n))
    return A + np.tril(A, -1).T, B, C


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
    rng, refused = np.random.default_rng(1), 0
    for _ in range(60 * SEEDS):
        files = write(*random_model(rng))
        name = rng.choice(list(files))
        start = rng.integers(len(files[name]))
        junk = rng.choice(["", "9" * 14, "-", ".", "\n", "\0", "é", "# name: A\n# type: ", " 0 ", "1e999", "%"])
        files[name] = files[name][:start] + junk + files[name][start + rng.choice([0, 1, 30, 10**6]) :]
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
    assert dense(system.A).tolist() == [[-1, 2], [0, -3]] and dense(system.E).tolist() == [[2, 0], [0, 2]]
    assert (system.B.tolist(), system.C.tolist(), system.D) == ([[1, 2], [3, 4]], [[0.5, 1]], None)


LABELS = ["cold start", "=1+1", "007", "Größe, groß"]


@pytest.mark.parametrize("layout", ["first", "last", "both", "header", "xlsx"])
def test_labels_come_back_as_text(tmp_path, monkeypatch, layout):
    monkeypatch.chdir(tmp_path)
    labels = [label.replace("007", "1-2") if layout == "header" else label for label in LABELS]
    labels[1] = "warm" if layout == "xlsx" else labels[1]
    table = [
        [label] * (layout != "last") + list(x) + [label] * (layout == "last")
        for label, x in zip(labels, X.T.tolist(), strict=True)
    ]
    table = [[*row[:3], "ok", *row[3:]] for row in table] if layout == "both" else table
    table = [labels, *X.tolist()] if layout == "header" else table
    if layout in ("first", "last", "both", "xlsx"):  # the later rows decide what a column is
        table, labels = table[::-1], labels[::-1]
        table[1][-1 if layout == "last" else 0] = labels[1] = "1 May"
    with open("s.csv", "w", newline="", encoding="utf-8") as stream:
        csv.writer(stream).writerows(table)
    if layout == "xlsx":
        book = need("openpyxl").Workbook()
        for row in table:
            book.active.append(row)
        book.create_sheet("notes").append(["made for a test"])
        book.save("s.xlsx")
    name = "s.xlsx" if layout == "xlsx" else "s.csv"
    np.testing.assert_allclose(load_states(name, 6), X if layout == "header" else X[:, ::-1], rtol=1e-15)
    scipy.io.savemat("m.mat", {"A": A, "B": B, "C": C})
    assert main(["certify", "m.mat", "--order", "2", "--samples", name, "--out", "r.csv"]) == 0
    with open("r.csv", encoding="utf-8") as stream:
        found = [row["label"] for row in csv.DictReader(stream)]
    assert found == ["'" * (label[0] in "=01") + label + " ok" * (layout == "both") for label in labels]
