"""Benchmark models."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from . import checks
from .backend.memory import require_memory
from .errors import InputError
from .models import LTISystem

__all__ = ["ConvectionDiffusion", "convection_diffusion", "mass_spring_damper", "penzl"]

_WAVES = 8  # in each direction, in the ripples of a sample
_BATCH = 16  # samples that are made at a time, which keeps the temporary arrays small
_ON_EDGE = 1e-12  # a point on the edge of an output region is inside, however it was rounded


@dataclass(frozen=True, eq=False)
class ConvectionDiffusion:
    """The model of section 6.2 of the paper on grid × grid inner points, with ξ₁ the fast index."""

    system: LTISystem
    training_states: np.ndarray
    grid: int

    def initial_state(self, mu: float) -> np.ndarray:
        """The paper's initial state for the parameter μ."""
        return _initial_states(self.grid, np.array([checks.number("mu", mu, positive=True)]))[:, 0]

    def samples(self, count: int, *, seed: int = 0) -> np.ndarray:
        """The benchmark samples, one a column.

        Each is the initial state for μ uniform in [1.5, 3.5], plus s Σ c_ij sin(iπξ₁) sin(jπξ₂)/(ij)
        over i, j ≤ 8, with standard normal c_ij and log₁₀ s uniform in [−5, −1].
        """
        count = checks.count("count", count)
        require_memory(8 * count * self.grid**2, f"{count:,} samples", "draw them in batches with different seeds")
        rng = np.random.default_rng(seed)
        mu = rng.uniform(1.5, 3.5, count)
        size = 10 ** rng.uniform(-5, -1, count)
        amplitudes = size[:, None, None] * rng.standard_normal((count, _WAVES, _WAVES))
        waves = np.arange(1, _WAVES + 1)
        sines = np.sin(np.pi * np.outer(_axis(self.grid), waves)) / waves
        states = np.empty((count, self.grid**2))
        for start in range(0, count, _BATCH):
            part = slice(start, start + _BATCH)
            ripples = sines @ amplitudes[part] @ sines.T
            states[part] = _initial_states(self.grid, mu[part]).T + ripples.reshape(len(ripples), -1)
        return states.T


def convection_diffusion(grid: int = 150) -> ConvectionDiffusion:
    """∂z/∂t = Δz + ½ ξ₁² ξ₂ ∂z/∂ξ₁ on the unit square, zero on its boundary, with nine outputs and no input.

    Five-point Laplacian and central differences; output ℓ is h² times the sum over the points in K_ℓ.
    """
    grid = checks.count("grid", grid)
    h = 1 / (grid + 1)
    xi = _axis(grid)
    identity = sp.eye_array(grid)
    up = sp.eye_array(grid, k=1)
    second = (up + up.T - 2 * identity) / h**2
    first = (up - up.T) / (2 * h)
    speed = sp.diags_array(0.5 * np.outer(xi, xi**2).ravel())
    A = sp.kron(identity, second) + sp.kron(second, identity) + speed @ sp.kron(identity, first)
    across = np.abs(xi - 0.5) <= 0.05 + _ON_EDGE
    regions = []
    for row in range(1, 10):
        along = np.abs(xi - row / 10) <= 0.02 + _ON_EDGE
        regions.append(np.outer(along, across).ravel())
    C = h**2 * np.array(regions)
    if not C.any():
        raise InputError(f"with grid = {grid} no point lies in an output region; use a grid of 9 or more")
    training_states = _initial_states(grid, 2 + np.arange(21) / 20)
    return ConvectionDiffusion(system=LTISystem(A, None, C), training_states=training_states, grid=grid)


def _axis(grid: int) -> np.ndarray:
    return np.arange(1, grid + 1) / (grid + 1)


def _initial_states(grid: int, mu: np.ndarray) -> np.ndarray:
    x1 = _axis(grid)
    x2 = _axis(grid)[:, None]
    mu = mu[:, None, None]
    states = np.exp(mu * (x1**2 / (1 + x1 * x2)))
    states += np.cos(10 * (x2 + mu / 5) ** 3)
    states *= x2 ** (1 / mu) * (1 - x2)
    states *= x1**0.25 * (1 - x1)
    return np.asarray(states.reshape(len(mu), -1).T)


def penzl() -> LTISystem:
    """Penzl's model of order 1,006: poles −1 ± 100i, −1 ± 200i, −1 ± 400i and −1, …, −1000."""
    blocks = [np.array([[-1.0, w], [-w, -1.0]]) for w in (100, 200, 400)]
    B = np.concatenate([np.full(6, 10.0), np.ones(1000)])
    return LTISystem(sp.block_diag([*blocks, sp.diags_array(-np.arange(1.0, 1001))]), B, B)


def mass_spring_damper(masses: int = 10_000, *, mass: float = 4, stiffness: float = 4, damping: float = 1) -> LTISystem:
    """A chain fixed at one end, with forces on the two masses at the other and their velocities as outputs.

    The states are all positions, then all velocities.
    """
    masses = checks.count("masses", masses)
    identity = sp.eye_array(masses)
    stretch = identity - sp.eye_array(masses, k=1)
    A = sp.block_array([[None, identity], [-stiffness / mass * (stretch.T @ stretch), -damping / mass * identity]])
    C = np.eye(min(2, masses), 2 * masses, masses)
    return LTISystem(A, C.T / mass, C)
