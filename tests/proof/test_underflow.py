"""What a product loses by underflow must not come back magnified in a result that is called proved."""

import math

import fem
import numpy as np
import pytest

from morgpu import CertificateWarning, Certifier, InputError, LTISystem, ProofError, ReducedModel

pytestmark = pytest.mark.filterwarnings("error::morgpu.CertificateWarning")
DIFFERENTIAL_FIRST = [[1, 0], [0, 0]]
SKEWED = np.array([[1e99, 1], [1e99, -1]])


def silent(dt):
    return LTISystem([[-0.5]], [0], [0], dt=dt)


def against_silence(fom, **options):
    """A certifier whose error is the full model's whole response."""
    return Certifier(fom, ReducedModel(silent(fom.dt), silent(fom.dt), np.zeros((1, fom.order))), **options)


@pytest.mark.parametrize("solver", ["dense", "sparse"])
@pytest.mark.parametrize(
    ("A", "B", "C", "E", "dt", "horizon", "cause"),
    [
        ([[5e289]], [1e150], [1e-55], [[1e290]], 1, None, "A and E"),  # C/(A + E) vanishes
        ([[0]], [0], [1], [[1e-300]], None, 1e22, "A and E"),  # the damping times E loses its digits
        ([[-1, 0], [0, -1e300]], [0, 1e-30], [1, 1e300], DIFFERENTIAL_FIRST, None, None, "A and E"),
        ([[-1, 0], [0, -1e99]], [1e-99, 1e-230], [1, 1e300], DIFFERENTIAL_FIRST, None, None, "of C"),
        ([[-1, 0], [0, -1e50]], [0, 1e-280], [1, 1e90], DIFFERENTIAL_FIRST, None, None, "of B"),
        ([[5e-51]], [5e-324], [1], [[1e-50]], 1, None, "of B"),  # √2 B is rounded to B
    ],
)
def test_a_model_in_extreme_units_is_not_called_proved(A, B, C, E, dt, horizon, cause, solver):
    fom = LTISystem(A, B, C, E=E, dt=dt, solver=solver)
    with pytest.raises(ProofError, match=f"{cause}.*change its units"):
        against_silence(fom, horizon=horizon, require_proof=True)


@pytest.mark.parametrize("horizon", [None, 2.0])
def test_nor_is_a_structure_that_is_expanded_with_its_massless_unknowns(horizon, caplog):
    """M⁻¹B vanishes."""
    caplog.set_level("INFO", "morgpu")
    M = 1e30 * np.diag([1.0, 0.0, 1.0])
    K = 1e32 * np.array([[2.0, -1, 0], [-1, 2, -1], [0, -1, 1]])
    fom = LTISystem.second_order(M, 0.01 * K, K, [0, 0, 1e-300], [0, 0, 1e30], solver="sparse")
    with fem.lanczos_at_any_size(1e-8), pytest.raises(ProofError, match=r"of B.*change its units"):
        against_silence(fom, horizon=horizon, require_proof=True)
    assert "their checked expansion" in caplog.text


def test_nor_is_the_gain_of_such_a_reduced_model():
    forced = LTISystem(0 * SKEWED, [1e-280, -1e-280], [0, 1], E=SKEWED, dt=1)
    with pytest.warns(CertificateWarning, match="of the reduced model"):
        assert not Certifier(silent(1), ReducedModel(silent(1), forced, [[0]])).gain().is_bound


@pytest.mark.parametrize("solver", ["dense", "sparse"])
def test_a_subnormal_input_matrix_in_discrete_time(solver):
    least = math.ulp(0.0)
    fom = LTISystem([[0, 1e55], [0, 0]], [0, least], [1, 0], dt=1, solver=solver)
    certifier = against_silence(fom)
    gain = certifier.gain()
    assert gain.is_bound and gain.lower <= 1e55 * least <= min(gain.upper, certifier.alpha)


def test_a_nyquist_frequency_that_overflows():
    certifier = against_silence(LTISystem([[-0.5]], [1], [1], dt=1e-310))
    with pytest.raises(InputError, match="unit of time"):
        certifier.gain()
    gain = certifier.gain(0, 1)
    assert gain.lower <= 1 / 1.5 <= gain.upper
