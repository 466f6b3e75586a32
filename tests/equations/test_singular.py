"""Leading singular vectors of large matrices, against those that the matrices were made from."""

import numpy as np
import pytest

from morgpu.equations import singular


def orthonormal(rng, height, width):
    return np.linalg.qr(rng.standard_normal((height, width)))[0]


@pytest.mark.parametrize("shape", [(200, 200), (200, 400), (300, 200)])
@pytest.mark.parametrize(
    ("last", "count", "iterates"), [(1e-40, 1, True), (1e-40, 12, True), (0.9, 5, False), (0.1, 200, False)]
)
def test_leading_vectors(rng, monkeypatch, shape, last, count, iterates):
    monkeypatch.setattr(singular, "_LARGE", 100)
    U = orthonormal(rng, shape[0], 200)
    V = orthonormal(rng, shape[1], 200)
    values = np.geomspace(1, last, 200)
    found = singular.SingularValues((U * values) @ V.T)
    left, right = found.leading(count)
    assert ("_whole" not in vars(found)) == iterates
    np.testing.assert_allclose(found.values, values, atol=1e-14)
    np.testing.assert_allclose(left @ right.T, U[:, :count] @ V[:, :count].T, atol=1e-11)


def test_vectors_beyond_the_rank(monkeypatch):
    monkeypatch.setattr(singular, "_LARGE", 10)
    left, right = singular.SingularValues(np.diag([2.0, 1, *[0] * 30])).leading(4)
    np.testing.assert_allclose([left.T @ left, right.T @ right], [np.eye(4)] * 2, atol=1e-15)


@pytest.mark.parametrize("copies", [2, 3])
@pytest.mark.parametrize("is_rotated", [False, True])
def test_no_copy_of_a_repeated_value_is_missed(rng, monkeypatch, copies, is_rotated):
    monkeypatch.setattr(singular, "_LARGE", 100)
    U = orthonormal(rng, 240, 240) if is_rotated else np.eye(240)
    V = orthonormal(rng, 240, 240) if is_rotated else np.eye(240)
    values = np.repeat(np.geomspace(1, 1e-12, 240 // copies), copies)
    left, right = singular.SingularValues((U * values) @ V.T).leading(6)
    np.testing.assert_allclose(left @ right.T, U[:, :6] @ V[:, :6].T, atol=1e-12)


@pytest.mark.parametrize("count", [0, 13])
def test_repeated_values_near_rounding(count):
    values = np.append(1, np.repeat(2e-14 * 0.1 ** np.arange(67), 12))
    left, right = singular.SingularValues(np.diag(values)).leading(count)
    np.testing.assert_allclose(np.diag((left.T * values) @ right), values[:count], rtol=1e-10)
