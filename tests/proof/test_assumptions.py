"""Where the arithmetic is not what the proof assumes, nothing is called proved."""

import ctypes
import ctypes.util
import pickle
import platform
from contextlib import contextmanager

import numpy as np
import pytest
from conftest import need
from small_model import A, B, C, X

import morgpu
from morgpu import CertificateWarning, Certifier, InputError, LTISystem, ProofError
from morgpu.backend import HOST
from morgpu.backend.linalg import row_norms
from morgpu.proof.arithmetic.assumptions import arithmetic_fault
from morgpu.proof.decay.allowance import Allowance
from morgpu.proof.time.rows import Rows

UPWARD = {"x86_64": 0x800, "aarch64": 0x400000, "arm64": 0x400000}


@contextmanager
def rounding_upward():
    if platform.machine() not in UPWARD:
        pytest.skip("the rounding modes of this processor are not known here")
    libm = ctypes.CDLL(ctypes.util.find_library("m"))
    libm.fesetround(UPWARD[platform.machine()])
    try:
        yield
    finally:
        libm.fesetround(0)


def pair():
    fom = LTISystem(A, B, C)
    return fom, morgpu.reduce(fom, "bt", order=3)


def test_every_back_end_here_passes(backend):
    assert arithmetic_fault(backend) == ""


def test_another_rounding_mode_withdraws_the_proof_for_good(tmp_path):
    certifier = Certifier(*pair())
    strict = Certifier(*pair(), require_proof=True)
    with rounding_upward():
        with pytest.warns(CertificateWarning, match="round to nearest"):
            assert not certifier.evaluate(X).is_bound
        with pytest.raises(ProofError):
            strict.screen(X, 1.0)
    certifier.save(tmp_path / "rom.npz")
    with pytest.warns(CertificateWarning, match="round to nearest"):
        assert not morgpu.load_certifier(tmp_path / "rom.npz").is_bound
    assert not certifier.restrict(X).is_bound and Certifier(*pair()).is_bound


@pytest.mark.parametrize("maker", ["original", "copy"])
def test_an_alpha_from_another_rounding_mode_is_not_proved_for_any_certifier_that_shares_it(maker):
    original = Certifier(*pair())
    certifiers = {"original": original, "copy": original.to("numpy")}
    with rounding_upward(), pytest.warns(CertificateWarning, match="round to nearest"):
        alpha = certifiers.pop(maker).alpha
    (other,) = certifiers.values()
    with pytest.warns(CertificateWarning, match="round to nearest"):
        assert other.alpha == alpha
        assert not other.evaluate(X, input_norm=1.0).total_is_bound


def test_a_gain_from_another_rounding_mode_is_not_proved_in_a_copy_or_a_pickle():
    certifier = Certifier(*pair())
    restricted = certifier.restrict(X)
    with rounding_upward(), pytest.warns(CertificateWarning, match="round to nearest"):
        assert not certifier.gain().is_bound
    for other in (restricted, pickle.loads(pickle.dumps(certifier))):
        with pytest.warns(CertificateWarning, match="round to nearest"):
            assert not other.gain().is_bound


def test_a_trace_from_another_rounding_mode_is_not_proved_even_if_that_call_was_refused():
    fom, rom = pair()
    certifier = Certifier(fom, rom, horizon=1.0)
    with rounding_upward(), pytest.raises(InputError, match="known input must be"):
        certifier.evaluate(X, u="a step")
    u = morgpu.PiecewiseConstant([0.0], np.ones((1, fom.inputs)))
    with pytest.warns(CertificateWarning, match="round to nearest"):
        assert not certifier.evaluate(X, u=u).is_bound


def test_what_a_system_cached_in_another_rounding_mode_proves_nothing():
    with rounding_upward():
        fom, rom = pair()
    with pytest.warns(CertificateWarning, match="round to nearest"):
        assert not Certifier(fom, rom).is_bound


@pytest.mark.parametrize("bits", [23, 55])
def test_products_with_one_exponent_for_each_row_prove_nothing(monkeypatch, bits):
    torch = need("torch")
    exact = torch.Tensor.__matmul__

    def on_grid(M, axis):
        grid = 2.0 ** (torch.frexp(M.abs().amax(axis, keepdim=True))[1] - bits).double()
        return (M / grid).round() * grid

    certifier = Certifier(*pair())
    monkeypatch.setattr(torch.Tensor, "__matmul__", lambda a, b: exact(on_grid(a, -1), on_grid(b, 0)))
    with pytest.warns(CertificateWarning, match="torch on cpu is not IEEE"):
        result = certifier.evaluate(torch.asarray(X))
    assert not result.is_bound and not result.total_is_bound
    assert certifier.evaluate(X).is_bound


@pytest.mark.gpu
def test_emulated_products_on_a_gpu_prove_nothing(monkeypatch):
    certifier = Certifier(*pair()).to("cupy")
    assert certifier.evaluate(X).is_bound
    monkeypatch.setenv("CUBLAS_EMULATE_DOUBLE_PRECISION", "1")
    with pytest.warns(CertificateWarning, match="CUBLAS_EMULATE"):
        assert not certifier.evaluate(X).is_bound
    with pytest.warns(CertificateWarning, match="CUBLAS_EMULATE"):
        assert not certifier.gain().is_bound


def test_norms_of_rows_neither_vanish_nor_overflow(backend):
    sizes = np.array([0, 1e-300, 1e-171, 1, 1e171, 1e300])
    found = HOST.asarray(row_norms(backend.asarray(np.outer(sizes, [3, 4]))))
    np.testing.assert_allclose(found, 5 * sizes, rtol=1e-14)


def test_a_nan_is_no_bound():
    assert min(Allowance(np.nan), Allowance(1.0), key=Allowance.worst).scalar == 1
    with pytest.raises(InputError, match="beyond the range"):
        Rows(np.ones((1, 1)), np.array([np.nan]))
