"""The compiled loops for the CPU, against plain products and dense solves."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from conftest import need

import morgpu
from morgpu.backend.compiled import compiled
from morgpu.factorisation.superlu import HostFactor
from morgpu.factorisation.triangular import TriangularFactor


@pytest.fixture(autouse=True)
def numba():
    need("numba")


def surrounded(X, layout):
    """A view of X among NaNs, which any read beside it would spread."""
    whole = np.full((X.shape[0] + 9, X.shape[1] + 9), np.nan, order=layout)
    whole[4:-5, 4:-5] = X
    return whole[4:-5, 4:-5]


@pytest.mark.parametrize("layout", "CF")
@pytest.mark.parametrize("count", [8, 9, 13, 48])
@pytest.mark.parametrize("last", [1, 7, 21])
def test_stretches_are_exact_on_integers(rng, layout, count, last):
    right = [rng.integers(-9, 9, shape) * 1.0 for shape in ((1, 21), (8, 21), (6, 21), (25, 21), (7, last))]
    left = rng.integers(-9, 9, (5, 47)) * 1.0
    X = rng.integers(-9, 9, (84 + last, count)) * 1.0
    weights = None if last == 7 else 2.0 ** rng.integers(-3, 3, len(X))
    Y, squares = compiled("stretches").Stretches(left, right, 21, weights)(surrounded(X, layout))
    assert np.array_equal(Y, left @ scipy.linalg.block_diag(*right) @ X)
    assert np.array_equal(squares, ((X if weights is None else X * weights[:, None]) ** 2).sum(axis=0))


def test_stretches_refuse_what_they_would_misread():
    loops = compiled("stretches").Stretches(np.ones((1, 1)), [np.ones((1, 16))], 16, None)
    X = np.ones((32, 20))
    unaligned = np.zeros(16 * 20 * 8 + 1, np.uint8)[1:].view(float).reshape(16, 20)
    odd = (X, X[:16, :7], X[::2, ::2], X[15::-1], X[:16].astype("f4"), X[:16].astype(">f8"), unaligned)
    for view in (*odd, np.broadcast_to(X[0], (16, 20))):
        with pytest.raises(ValueError, match="cannot read"):
            loops(view)


@pytest.mark.parametrize("kind", ["own order", "given order", "pivoted"])
@pytest.mark.parametrize("shape", [(), (0,), (1,), (4,), (9,)])
def test_triangular_solves(rng, kind, shape):
    M = sp.random_array((60, 60), density=0.08, rng=rng) + sp.diags_array(rng.uniform(3, 9, 60))
    M = sp.csr_array(M)
    if kind == "pivoted":
        M = M[rng.permutation(60)]
    order = rng.permutation(60)
    permutation = (lambda: order) if kind == "given order" else None
    factor = TriangularFactor(HostFactor(M, "M", permutation=permutation), compiled("triangular"))
    B = rng.standard_normal((60, *shape))
    for rhs in (B, B * (1 + 2j)):
        np.testing.assert_allclose(factor.solve(rhs), np.linalg.solve(M.toarray(), rhs), atol=1e-13)
        np.testing.assert_allclose(factor.solve(rhs, True), np.linalg.solve(M.T.toarray(), rhs), atol=1e-13)


def test_certificates_agree_with_and_without_them(small_example, small_certifier, monkeypatch):
    for name in ("factorisation.triangular", "certification.online.engine"):
        monkeypatch.setattr(f"morgpu.{name}._WORTH_LOADING", 0)
    monkeypatch.setattr("morgpu.proving.blocks._WORTHWHILE", 9)
    calls = []

    def recording(method):
        def recorded(*args):
            calls.append(method.__name__)
            return method(*args)

        return recorded

    for kind, name in ((TriangularFactor, "solve"), (compiled("stretches").Stretches, "__call__")):
        monkeypatch.setattr(kind, name, recording(getattr(kind, name)))
    fom = small_example.system
    X = small_example.samples(3000)
    certifier = morgpu.Certifier(morgpu.LTISystem(fom.A, fom.B, fom.C), small_certifier.rom)
    plain = small_certifier.evaluate(X[:, :2000])
    for layout in "CF":
        Y = np.array(X, order=layout)
        tol = float(certifier.evaluate(Y).upper[5])
        found = certifier.evaluate(Y, tol=tol)
        assert (found.lower[:2000] <= plain.upper).all()
        assert (plain.lower <= found.upper[:2000]).all()
        assert (found.upper - found.lower < 1e-4 * found.delta).all()
        assert np.array_equal(certifier.screen(Y, tol), found.accepted)
        Y[77, 2999] = np.nan
        with pytest.raises(morgpu.InputError, match="sample 2999"):
            certifier.evaluate(Y)
    assert set(calls) == {"solve", "__call__"}


def test_without_a_compiler_there_are_none(monkeypatch):
    monkeypatch.setattr("morgpu.backend.compiled._has_compiler", lambda: False)
    assert compiled("triangular") is None
