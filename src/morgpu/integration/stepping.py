"""Output energies on a uniform grid: in the array API, and in one CUDA kernel that must match it."""

import math

import numpy as np

from ..backend import Array, backend_of
from ..backend.kernels import Kernel, launch, packed
from ..backend.linalg import column_squares
from .exponential import FiniteGramian, halvings

KERNEL = Kernel("step_energy.cu", "step_energy", 32)
MAX_ORDER = 64  # what fits on chip


def output_energies(A: Array, C: Array, X: Array, t: np.ndarray) -> Array:
    """∫‖C e^{At} x‖² dt from 0 to each time of the uniform grid `t`, one row a time. The steps are exact."""
    backend = backend_of(A)
    step = float(t[-1]) / (len(t) - 1)
    doublings = halvings(A, step)
    gramian = FiniteGramian(A, C, math.ldexp(step, -doublings))
    for _ in range(doublings):
        gramian.double()
    on_chip = backend.name == "cupy" and max(gramian.factor.shape) <= MAX_ORDER
    take_steps = step_energy_kernel if on_chip else step_energy
    energies, _ = take_steps(gramian.rung.matrix(), gramian.factor, X, len(t) - 1)
    return backend.xp.concat([backend.zeros(1, X.shape[1]), energies])


def step_energy(P: Array, L: Array, X: Array, steps: int) -> tuple[Array, Array]:
    """Take `steps` steps x ← P x; return the running sums of |L x|², one row a step, and the last states."""
    backend = backend_of(X)
    energies = backend.empty(steps, X.shape[1])
    energy = backend.zeros(X.shape[1])
    both = backend.xp.concat([P, L])
    order = P.shape[0]
    for i in range(steps):
        Y = both @ X
        X = Y[:order, :]
        energy = energy + column_squares(Y[order:, :])
        energies[i, :] = energy
    return energies, X


def step_energy_kernel(P: Array, L: Array, X: Array, steps: int) -> tuple[Array, Array]:
    """As `step_energy`, for at most MAX_ORDER states."""
    backend = backend_of(X)
    order, count = X.shape
    energies = backend.empty(steps, count)
    last = backend.empty(order, count)
    launch(KERNEL, count, packed(P), packed(L), packed(X), order, L.shape[0], count, steps, energies, last)
    return energies, last
