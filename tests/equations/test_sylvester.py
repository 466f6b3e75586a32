import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from oracles import stable

from morgpu import InputError, SingularError, solve_sylvester
from morgpu.backend import backend_of, to_host

SPECTRA = {
    "stable": lambda rng, n, m: (stable(rng, n), stable(rng, m)),
    "antistable": lambda rng, n, m: (-stable(rng, n), -stable(rng, m)),
    "separated off the axis": lambda rng, n, m: (stable(rng, n) + 40 * np.eye(n), stable(rng, m) - 40 * np.eye(m)),
    "interlaced": lambda rng, n, m: (rng.standard_normal((n, n)), rng.standard_normal((m, m))),
    "stiff": lambda rng, n, m: (-np.diag(np.geomspace(1, 1e6, n)) + np.eye(n, k=1), stable(rng, m)),
    "defective": lambda rng, n, m: (stable(rng, n), 0.5 * np.eye(m, k=1) - np.eye(m)),
    "on the axis": lambda rng, n, m: (np.eye(n, k=1) - np.eye(n, k=-1), stable(rng, m)),
}


@pytest.mark.parametrize("spectrum", SPECTRA)
@pytest.mark.parametrize("n, m", [(1, 1), (7, 2), (3, 20), (40, 13), (30, 30)])
def test_agrees_with_scipy(backend, rng, n, m, spectrum):
    A, B = SPECTRA[spectrum](rng, n, m)
    C = rng.standard_normal((n, m))
    X = solve_sylvester(*map(backend.asarray, (A, B, C)))
    expected = scipy.linalg.solve_sylvester(A, B, C)
    assert backend_of(X) == backend
    assert np.linalg.norm(to_host(X) - expected) < 1e-9 * np.linalg.norm(expected)


@pytest.mark.parametrize("spectrum", ["stable", "interlaced"])
def test_two_large_matrices(rng, spectrum):
    A, B = SPECTRA[spectrum](rng, 230, 210)
    C = rng.standard_normal((230, 210))
    expected = scipy.linalg.solve_sylvester(A, B, C)
    assert np.linalg.norm(solve_sylvester(A, B, C) - expected) < 1e-9 * np.linalg.norm(expected)


def test_sparse_matrix_takes_one_solve_for_a_conjugate_pair(backend, rng, monkeypatch):
    from morgpu.factorisation import superlu

    A = sp.diags_array([1.0, -3.0, 0.5], offsets=[-1, 0, 1], shape=(700, 700))
    B = stable(rng, 9)
    C = rng.standard_normal((700, 9))
    calls = []
    splu = superlu.splu

    def counted(M, **options):
        calls.append(M)
        return splu(M, **options)

    monkeypatch.setattr(superlu, "splu", counted)
    X = to_host(solve_sylvester(A, backend.asarray(B), backend.asarray(C)))
    assert np.linalg.norm(A @ X + X @ B - C) < 1e-12 * np.linalg.norm(C)
    if backend.name != "cupy":
        assert len(calls) == (np.linalg.eigvals(B).imag >= 0).sum() < 9


@pytest.mark.parametrize("gap", [0, 1e-14])
@pytest.mark.parametrize("n, m", [(1, 1), (6, 3), (20, 12), (700, 3)])
@pytest.mark.parametrize("consistent", [False, True])
def test_singular_equation_is_an_error(backend, rng, gap, n, m, consistent):
    A = sp.diags_array(-np.arange(1.0, n + 1))
    B = np.diag([1 + gap, *-np.arange(1.0, m)])
    C = rng.standard_normal((n, m))
    if consistent:
        C[0, 0] = 0
    with pytest.raises(SingularError, match="nearly singular"):
        solve_sylvester(A, backend.asarray(B), backend.asarray(C))


def test_wrong_shape():
    with pytest.raises(InputError, match=r"C has shape \(2, 3\).*\(3, 2\)"):
        solve_sylvester(np.eye(3), np.eye(2), np.ones((2, 3)))
