"""Test systems, and values computed without morgpu."""

import mpmath
import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from morgpu.backend import to_host

KINDS = ("non-normal", "stiff", "lightly damped", "badly scaled", "mass", "general mass")


def dense(M):
    return M.toarray() if sp.issparse(M) else to_host(M)


def stable(rng, n):
    A = rng.standard_normal((n, n))
    return A - (np.linalg.eigvals(A).real.max() + 0.5) * np.eye(n)


def matrices(rng, n=12, inputs=2, outputs=3):
    """A, B, C with quickly decaying Hankel singular values."""
    A = -np.diag(np.geomspace(1, 30, n)) + 0.5 * rng.standard_normal((n, n)) / np.sqrt(n)
    A[0, 1], A[1, 0] = 3, -3
    return A, rng.standard_normal((n, inputs)), rng.standard_normal((outputs, n))


def hard_system(kind, rng, n):
    """A, B, C, E, and the scale of each state."""
    Q = np.linalg.qr(rng.standard_normal((n, n)))[0]
    A, E, units = stable(rng, n), None, np.ones(n)
    if kind == "non-normal":
        A = Q @ (np.triu(rng.uniform(2, 8) * rng.standard_normal((n, n)), 1) - np.diag(rng.uniform(0.5, 3, n))) @ Q.T
    elif kind == "stiff":
        mix = np.eye(n) + 0.3 * Q
        A = mix @ np.diag(-np.geomspace(1, 10 ** rng.uniform(4, 9), n)) @ np.linalg.inv(mix)
    elif kind == "lightly damped":
        zeta = 10 ** rng.uniform(-5, -2)
        blocks = [[[0, 1], [-w * w, -2 * zeta * w]] for w in 10 ** rng.uniform(-0.5, 1, n // 2)]
        A = Q @ scipy.linalg.block_diag(*blocks, *[-1.0] * (n % 2)) @ Q.T
    elif kind == "badly scaled":
        units = 10 ** rng.uniform(-6, 6, n)
        A = A * units[:, None] / units * 10 ** rng.uniform(-6, 6)
    elif kind == "mass":
        E = Q @ np.diag(np.geomspace(1, 10 ** rng.uniform(0, 5), n)) @ Q.T
        E, A = (E + E.T) / 2, A - A.T - np.diag(rng.uniform(0.1, 5, n))
    else:
        E = 10 ** rng.uniform(-3, 3, (n, 1)) * (np.eye(n) + 0.6 * Q)
        A = E @ A
    inputs, outputs = rng.integers(1, 4, 2)
    B = units[:, None] * rng.standard_normal((n, inputs))
    return A, B if E is None else E @ B, rng.standard_normal((outputs, n)) / units, E, units


def _modes(system):
    A = mpmath.matrix(dense(system.A).tolist())
    if system.E is not None:
        A = mpmath.matrix(dense(system.E).tolist()) ** -1 * A
    poles, V = mpmath.eig(A)[:2] if A.rows > 1 else ([A[0, 0]], mpmath.eye(1))
    return list(poles), mpmath.matrix(dense(system.C).tolist()) * V, V**-1


def exact_errors(fom, rom, X, horizons=(None,)):
    """The L2 errors of the columns of X to 30 digits or more, one row for each horizon. No `rom`: the norms."""
    with mpmath.workdps(90):
        states = mpmath.matrix(dense(X).tolist())
        poles, C, inverse = _modes(fom)
        terms = [(pole, C[:, i], inverse[i, :] * states) for i, pole in enumerate(poles)]
        if rom is not None:
            poles, C, inverse = _modes(rom.free)
            reduced = mpmath.matrix(dense(rom.state_map).tolist()) * states
            terms += [(pole, -C[:, i], inverse[i, :] * reduced) for i, pole in enumerate(poles)]
        result = []
        for T in horizons:
            energy = mpmath.zeros(1, states.cols)
            for p, c, z in terms:
                for q, d, w in terms:
                    weight = (c.T * d)[0] * (-1 if T is None else mpmath.expm1((p + q) * T)) / (p + q)
                    energy += weight * mpmath.matrix([[a * b for a, b in zip(z, w, strict=True)]])
            result.append([float(mpmath.sqrt(abs(e))) for e in energy])
    return np.array(result)


def quadrature_errors(fom, roms, X, low, high, step=0.35):
    """The L2 errors by the trapezoidal rule in log ω, for poles near the real axis. One row for each model."""
    E = sp.eye_array(fom.order) if fom.E is None else sp.csr_array(fom.E)
    energy = np.zeros((len(roms), X.shape[1]))
    frequencies = np.exp(np.arange(np.log(low), np.log(high), step))
    for i, w in enumerate(frequencies):
        M = sp.csc_array(1j * w * E - sp.csc_array(fom.A))
        full = splu(M, permc_spec="MMD_AT_PLUS_A").solve(fom.C.T.astype(complex), "T").T @ (E @ X)
        # Below the first point the integrand is constant, and above the last it falls like 1/ω².
        weight = w * step / np.pi / (1 - np.exp(-step) if i in (0, len(frequencies) - 1) else 1)
        for row, rom in zip(energy, roms, strict=True):
            free = rom.free
            reduced = free.C @ np.linalg.solve(1j * w * np.eye(free.order) - free.A, rom.state_map @ X)
            row += weight * np.sum(np.abs(full - reduced) ** 2, axis=0)
    return np.sqrt(energy)


def hammarling_errors(fom, rom, X):
    """The L2 errors from SLICOT's Cholesky factor of the error system's Gramian."""
    import slycot

    A = dense(fom.A) if fom.E is None else np.linalg.solve(dense(fom.E), dense(fom.A))
    A = scipy.linalg.block_diag(A, rom.free.A)
    C = np.zeros_like(A)
    C[: fom.outputs] = np.hstack([fom.C, -rom.free.C])
    U, scale, _ = slycot.sb03od(len(A), fom.outputs, A, np.zeros_like(A), C, "C")
    return np.linalg.norm(np.triu(U) / scale @ np.vstack([X, rom.state_map @ X]), axis=0)


def transfer(system, s, B=None, derivative=False):
    """C (sE − A)⁻¹ B + D, or its derivative."""
    E = np.eye(system.order) if system.E is None else dense(system.E)
    M = s * E - dense(system.A)
    X = np.linalg.solve(M, dense(system.B if B is None else B))
    if derivative:
        return -dense(system.C) @ np.linalg.solve(M, E @ X)
    return dense(system.C) @ X + (0 if system.D is None or B is not None else dense(system.D))


def assert_encloses(result, truth, width=None):
    lower, upper = to_host(result.lower), to_host(result.upper)
    assert np.all(lower <= truth) and np.all(truth <= upper), (lower, truth, upper)
    if width is not None:
        assert np.all(upper - lower <= width * truth), (upper - lower) / truth


def assert_useful(certifier, x0, truth, uncertainty=0.0):
    """Proved, about a `truth` known to this share, and narrower than 5% of it or a millionth of the output's norm."""
    result = certifier.evaluate(x0, rtol=1.0)
    lower, upper, output = (to_host(v) for v in (result.lower, result.upper, result.tol))
    assert result.is_bound
    assert np.all(lower <= truth * (1 + uncertainty)) and np.all(truth * (1 - uncertainty) <= upper), (
        lower,
        truth,
        upper,
    )
    assert np.all(upper - lower <= np.maximum(0.05 * truth, 1e-6 * output)), (lower, truth, upper)
