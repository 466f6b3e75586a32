"""A small model of every kind, and its error in either norm from modes that were found in high precision."""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import mpmath
import numpy as np
import scipy.sparse as sp
from kinds import constrained
from oracles import dense, matrices

import morgpu
from morgpu import LTISystem, PiecewiseConstant, PiecewiseLinear, ReducedModel

STABLE = ("dense", "mass", "sparse", "stiff", "discrete", "index 1", "index 2", "index 3", "split")
KINDS = (*STABLE, "unstable", "integrator")
ORDER = 2  # of the reduced models: so low that their errors are far above the oracle's rounding
ORACLE_ERROR = 1e-10  # relative; it sums modes in double precision
TIMES = np.array([0.25, 0.5, 1.25, 2.0])  # of the input; few bits, so that shifts are exact


@dataclass(frozen=True, eq=False)
class Case:
    matrices: tuple  # A, B, C, D, E
    solver: str
    dt: float | None
    horizon: float | None
    method: str
    X: np.ndarray
    u: PiecewiseConstant | PiecewiseLinear

    def system(self):
        """A new one, with nothing cached."""
        return LTISystem(*self.matrices, solver=self.solver, dt=self.dt)

    def reduce(self, fom):
        order = (ORDER, ORDER) if self.method == "bt-bt" else ORDER
        return morgpu.reduce(fom, self.method, order=order, initial_states=self.X[:, :1], horizon=self.horizon)


def stiff_chain(rng):
    """Three masses on springs of very different stiffness, with damping that leaves only the slowest mode ringing."""
    stretch = np.eye(3) - np.eye(3, k=-1)
    K = stretch.T @ np.diag([8.0, 2.0**14, 2.0**28]) @ stretch
    M = np.diag([1.0, 2.0, 1.0])
    return LTISystem.second_order(M, M + K / 16, K, rng.standard_normal((3, 2)), rng.standard_normal((2, 3)))


@cache
def case(kind):
    rng = np.random.default_rng(KINDS.index(kind))
    A, B, C = matrices(rng, n=6, inputs=2, outputs=2)
    D = rng.standard_normal((2, 2))
    E = dt = horizon = None
    if kind == "mass":
        A, B, C, E = constrained("none", rng)
    elif kind.startswith("index"):
        A, B, C, E = constrained(kind, rng)
    elif kind == "sparse":
        A = sp.diags_array([5.0, -9.0, 3.0], offsets=[-1, 0, 1], shape=(6, 6), format="csr")
    elif kind == "stiff":
        chain = stiff_chain(rng)
        A, B, C, E = (getattr(chain, name) for name in "ABCE")
    elif kind == "discrete":
        dt = 0.125
        A = np.linalg.inv(np.eye(6) - dt * A)
    elif kind == "unstable":
        horizon = 3.0
        A = A + 2 * np.eye(6)
    elif kind == "integrator":
        horizon = 3.0
        A[:, 2] = 0
    X = rng.standard_normal((A.shape[0], 2))
    if kind == "stiff":  # smooth states, of little energy
        X = np.repeat(rng.standard_normal((2, 2)), 3, axis=0)
    values = rng.standard_normal((len(TIMES), 2))
    values[-1] = 0
    has_ramps = kind in ("mass", "sparse", "index 2", "unstable")
    u = (PiecewiseLinear if has_ramps else PiecewiseConstant)(TIMES, values)
    solver = "sparse" if kind == "sparse" else "auto"
    return Case((A, B, C, D, E), solver, dt, horizon, "bt-bt" if kind == "split" else "bt-aug", X, u)


@cache
def reduced(kind):
    return case(kind).reduce(case(kind).system())


class Modes(NamedTuple):
    """z' = poles ∘ z + B u, y = C z + D u, with z(0) = entry @ x0."""

    poles: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    entry: np.ndarray


@mpmath.workdps(60)
def modes(system):
    """From the eigenvalues μ of (σE − A)⁻¹E. Those that vanish belong to constraints, and only add to D."""
    A, B, C = (mpmath.matrix(dense(M).tolist()) for M in (system.A, system.B, system.C))
    E = mpmath.eye(A.rows) if system.E is None else mpmath.matrix(dense(system.E).tolist())
    sigma = 7 * mpmath.pi
    resolvent = (sigma * E - A) ** -1
    values, left, right = mpmath.eig(resolvent * E, left=True)
    finite = [i for i, mu in enumerate(values) if abs(mu) > 1e-14]
    V = mpmath.matrix([list(right[:, i]) for i in finite]).T
    W = mpmath.matrix([list(left[i, :]) for i in finite])
    W = (W * V) ** -1 * W
    inputs = mpmath.diag([1 / values[i] for i in finite]) * W * resolvent * B
    through = C * (mpmath.eye(A.rows) - V * W) * resolvent * B
    B, C, D, entry = (np.array(M.tolist(), complex) for M in (inputs, C * V, through, W))
    poles = np.array([complex(sigma - 1 / values[i]) for i in finite])
    return Modes(poles, B, C, D if system.D is None else D + system.D, entry)


@cache
def error_modes(kind):
    rom = reduced(kind)
    full, free, forced = (modes(system) for system in (case(kind).system(), rom.free, rom.forced))
    return Modes(
        np.concatenate([full.poles, free.poles, forced.poles]),
        np.vstack([full.B, 0 * free.B, forced.B]),
        np.hstack([full.C, -free.C, -forced.C]),
        full.D - forced.D,
        np.vstack([full.entry, free.entry @ rom.state_map, np.zeros((len(forced.poles), full.entry.shape[1]))]),
    )


def pieces(u, end):
    """The length, first value and slope of each piece of the input, up to `end`."""
    if u is None:
        return [(end, np.zeros(2), np.zeros(2))]
    slopes = np.zeros_like(u.values)
    if isinstance(u, PiecewiseLinear):
        slopes[:-1] = np.diff(u.values, axis=0) / np.diff(u.times)[:, None]
    lengths = np.diff([0, *u.times, end])
    return zip(lengths, [np.zeros(2), *u.values], [np.zeros(2), *slopes], strict=True)


def advance(model, z, value, slope, t):
    """The states and the outputs at the times t of one piece, a row for each."""
    t = t[:, None]
    s = t * model.poles
    is_small = np.abs(s) < 1e-3
    large = np.where(is_small, 1.0, s)
    second = np.where(is_small, 1 / 2 + s / 6 + s**2 / 24 + s**3 / 120, (np.expm1(large) - large) / large**2)
    first = np.where(is_small, 1 + s * second, np.expm1(large) / large)
    states = np.exp(s) * z + t * first * (model.B @ value) + t**2 * second * (model.B @ slope)
    return states, (states @ model.C.T + (value + t * slope) @ model.D.T).real


def continuous_error(model, z, u, horizon):
    nodes, weights = np.polynomial.legendre.leggauss(12)
    energy = peak = 0.0
    for length, value, slope in pieces(u, horizon or TIMES[-1] + 40 / np.abs(model.poles.real).min()):
        edges = np.union1d(np.linspace(0, length, 200), length * np.geomspace(1e-13, 1, 80))
        halves = np.diff(edges)[:, None] / 2
        t = (edges[:-1, None] + halves * (1 + nodes)).ravel()
        energy += (halves * weights).ravel() @ np.sum(advance(model, z, value, slope, t)[1] ** 2, axis=1)
        t = np.union1d(t, edges)
        for _ in range(3):  # each grid lies about the best point of the last
            sizes = np.abs(advance(model, z, value, slope, t)[1]).max(axis=1)
            best = sizes.argmax()
            t = np.linspace(t[max(best - 1, 0)], t[min(best + 1, len(t) - 1)], 201)
        peak = max(peak, sizes.max())
        z = advance(model, z, value, slope, np.array([length]))[0][0]
    return {"l2": np.sqrt(energy), "peak": peak}


def discrete_error(model, z, u, dt):
    outputs = []
    for length, value, _ in pieces(u, 1000 * dt):
        for _ in range(round(length / dt)):
            outputs.append((model.C @ z + model.D @ value).real)
            z = model.poles * z + model.B @ value
    return {"l2": np.linalg.norm(outputs), "peak": np.abs(outputs).max()}


@cache
def true_error(kind, sample, has_input):
    """By norm, for a column of X, or from rest if `sample` is None."""
    given = case(kind)
    model = error_modes(kind)
    z = np.zeros_like(model.poles) if sample is None else model.entry @ given.X[:, sample]
    u = given.u if has_input else None
    if given.dt is None:
        return continuous_error(model, z, u, given.horizon)
    return discrete_error(model, z, u, given.dt)


def in_units(kind, time=1.0, inputs=(1.0, 1.0), outputs=(1.0, 1.0)):
    """The models, the input and the horizon, with every number of each sort multiplied by its factor."""
    given = case(kind)
    rom = reduced(kind)
    inputs = np.array(inputs)
    outputs = np.array(outputs)[:, None]
    rate = 1 / time if given.dt is None else 1.0

    def changed(system, solver="auto"):
        D = None if system.D is None else outputs * system.D / inputs
        A = rate * system.A
        B = rate * system.B / inputs
        C = outputs * system.C
        return LTISystem(A, B, C, D, system.E, solver=solver, dt=given.dt and given.dt * time)

    free = changed(rom.free)
    forced = free if rom.forced is rom.free else changed(rom.forced)
    u = type(given.u)(given.u.times * time, given.u.values * inputs)
    fom = changed(given.system(), given.solver)
    return fom, ReducedModel(free, forced, rom.state_map), u, given.horizon and given.horizon * time
