"""Ways to spoil a proposal, and small uses of the public interface whose true results are known."""

import copy
import math
import pkgutil
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import NamedTuple

import kinds
import numpy as np
import oracles
import pytest
import scipy.sparse as sp
import traces

import morgpu

SEED = 7
HORIZON = 1.5
REDUCED_ORDER = 3
INPUT = morgpu.PiecewiseLinear([0, 0.3, 1.1, 2], [[1, 0], [-2, 1], [0.5, 3], [0, 0]])


class Spoiler:
    """Changes each entry by a share `amount` of itself: all "down", all "up", or by a "random" factor of that."""

    def __init__(self, amount, direction):
        self.amount = amount
        self.rng = np.random.default_rng(SEED)
        self.changes = 0
        self._direction = direction

    def __call__(self, value):
        if isinstance(value, list):
            return [self(item) for item in value]
        if sp.issparse(value):
            matrix = sp.csr_array(value, copy=True)
            matrix.data = self(matrix.data)
            return matrix
        if self._direction == "random":
            shares = self.rng.uniform(-1, 1, np.shape(value))
        else:
            shares = {"down": -1.0, "up": 1.0}[self._direction]
        spoiled = value * (1 + self.amount * shares)
        if np.any(spoiled != value):
            self.changes += 1
        return spoiled


def whole(spoil, value):
    return spoil(value)


def part(name, change=whole):
    """The change of one field of a record."""

    def change_part(spoil, record):
        changed = {name: change(spoil, getattr(record, name))}
        return record._replace(**changed) if isinstance(record, tuple) else replace(record, **changed)

    return change_part


def answers(spoil, function):
    return lambda *args: spoil(function(*args))


def argument(target, position, change=whole):
    """A patch that spoils what the function `target` gets. For a method, position 0 is the object."""

    def patch(monkeypatch, spoil):
        original = pkgutil.resolve_name(target)

        def spoiled(*args, **options):
            changed = list(args)
            changed[position] = change(spoil, args[position])
            return original(*changed, **options)

        monkeypatch.setattr(target, spoiled)

    return patch


def result(target, change=whole):
    """A patch that spoils what the function `target` returns."""

    def patch(monkeypatch, spoil):
        original = pkgutil.resolve_name(target)
        monkeypatch.setattr(target, lambda *args, **options: change(spoil, original(*args, **options)))

    return patch


def general(rng, order=7):
    """Stable, but its states may grow at first, so that only a Lyapunov matrix shows its decay."""
    A, B, C = oracles.matrices(rng, order, outputs=2)
    A[0, 2] = 15
    return {"A": A, "B": B, "C": C}


def dissipative(rng):
    A, B, C = oracles.matrices(rng, 7, outputs=2)
    return {"A": A, "B": B, "C": C}


def with_mass(rng):
    model = general(rng)
    E = np.eye(7) + 0.2 * rng.standard_normal((7, 7))
    return model | {"A": E @ model["A"], "E": E}


def unstable(rng):
    model = dissipative(rng)
    return model | {"A": model["A"] + 2 * np.eye(7)}


def discrete(rng):
    model = dissipative(rng)
    return model | {"A": np.eye(7) + model["A"] / 20, "dt": 0.125}


def sparse(rng, order=6):
    """Convection and diffusion on a line, by finite elements."""
    A = sp.diags_array([7.0, -10.0, 3.0], offsets=[-1, 0, 1], shape=(order, order))
    E = sp.diags_array([0.2, 0.9, 0.2], offsets=[-1, 0, 1], shape=(order, order))
    B = rng.standard_normal((order, 2))
    C = rng.standard_normal((2, order))
    return {"A": A, "B": B, "C": C, "E": E, "solver": "sparse"}


def sparse_discrete(rng):
    """Its output matrix passes through a sparse inverse, so that is reached without an input."""
    model = sparse(rng)
    return model | {"A": model["E"] + model["A"] / 20, "dt": 0.125}


def wide(rng, order=24):
    """Enough states for stretches of several, and for rows that an enclosure drops."""
    B = rng.standard_normal((order, 2))
    C = rng.standard_normal((2, order))
    return {"A": -np.diag(np.geomspace(1, 3, order)), "B": B, "C": C}


class Pair(NamedTuple):
    model: dict
    rom: morgpu.ReducedModel
    states: np.ndarray

    def fom(self):
        """A new one each time, since a system keeps what was solved for it."""
        return morgpu.LTISystem(**copy.deepcopy(self.model))


@cache
def pair(make_model):
    """The first two states are the training states."""
    rng = np.random.default_rng(SEED)
    model = make_model(rng)
    fom = morgpu.LTISystem(**model)
    states = rng.standard_normal((fom.order, 4))
    horizon = HORIZON if make_model is unstable else None
    rom = morgpu.reduce(fom, "bt-aug", order=REDUCED_ORDER, initial_states=states[:, :2], horizon=horizon)
    return Pair(model, rom, states)


class Bounds(NamedTuple):
    lower: np.ndarray
    upper: np.ndarray


class Question(NamedTuple):
    """`ask` is for a certifier with these `options`, and `truth` is for an oracle."""

    ask: Callable
    truth: Callable
    options: dict


def _intervals(certifier, states, **options):
    certificate = certifier.evaluate(states, **options)
    assert certificate.is_bound
    return Bounds(certificate.lower, certificate.upper)


def _restricted(certifier, states):
    return _intervals(certifier.restrict(states), np.eye(states.shape[1]))


def _alpha(certifier, states):
    return Bounds(np.zeros(1), np.array([certifier.alpha]))


def _free_errors(fom, rom, states, horizon=None):
    if fom.dt is None:
        return oracles.exact_errors(fom, rom, states, [horizon])[0]
    return kinds.exact_errors(fom, rom, states, horizon)


def _errors_with_input(fom, rom, states):
    return np.array([traces.l2_error(fom, rom, x0, INPUT) for x0 in states.T])


def _peaks(fom, rom, states):
    return np.array([traces.peak_error(fom, rom, x0, INPUT) for x0 in states.T])


def _highest_gain(fom, rom, states):
    """On a fine grid, so the H∞ norm is no smaller."""
    frequencies = np.append(0, np.geomspace(1e-2, 1e3, 1000))
    errors = [oracles.transfer(fom, 1j * w) - oracles.transfer(rom.forced, 1j * w) for w in frequencies]
    return np.linalg.norm(errors, 2, axis=(1, 2)).max(keepdims=True)


FREE = Question(_intervals, _free_errors, {})
ON_HORIZON = Question(_intervals, partial(_free_errors, horizon=HORIZON), {"horizon": HORIZON})
RESTRICTED = Question(_restricted, _free_errors, {})
KNOWN_INPUT = Question(partial(_intervals, u=INPUT), _errors_with_input, {})
PEAK = Question(partial(_intervals, u=INPUT), _peaks, {"norm": "peak"})
ALPHA = Question(_alpha, _highest_gain, {})


@dataclass(frozen=True, eq=False)
class Scene:
    """A question about a model. `settings` replace names in morgpu, so that a small model takes a rare path."""

    make_model: Callable
    question: Question
    settings: dict = field(default_factory=dict)

    def truth(self):
        return _truth(self.make_model, self.question.truth)

    def bounds(self, patch, spoil):
        """What is proved while the `patch` is in place: [0, ∞] if the proof is refused."""
        models = pair(self.make_model)
        rom = copy.deepcopy(models.rom)
        with pytest.MonkeyPatch.context() as context, warnings.catch_warnings():
            warnings.simplefilter("ignore", morgpu.CertificateWarning)
            for target, value in self.settings.items():
                context.setattr(target, value)
            patch(context, spoil)
            try:
                certifier = morgpu.Certifier(models.fom(), rom, require_proof=True, **self.question.options)
                return self.question.ask(certifier, models.states)
            except morgpu.MorgpuError:
                return Bounds(np.zeros(1), np.array([math.inf]))


@cache
def _truth(make_model, oracle):
    models = pair(make_model)
    return oracle(models.fom(), models.rom, models.states)
