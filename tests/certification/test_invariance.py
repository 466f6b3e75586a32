"""An interval stays true and as narrow after an interruption, a file, a shift in time or a change of units."""

import itertools
import os
from functools import cache, partial

import numpy as np
import pytest
import zoo
from interruption import count_calls, interrupt, side_by_side

import morgpu
from morgpu import Certifier
from morgpu.certification.certifier import judge_of

# An exception that is raised in a finaliser is reported and dropped, as a real Ctrl-C would be.
pytestmark = pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")

SEEDS = int(os.environ.get("MORGPU_SEEDS", "1"))
NORMS = ("l2", "peak")
PAIRS = list(itertools.product(zoo.KINDS, NORMS))
SAME_WORK = 1.01  # how much wider an interval may be where only the order of the work differs
OTHER_ROUNDING = 4.0  # and where the numbers differ, so that steps and ranks may be chosen otherwise
NEGLIGIBLE = 1e-9  # of the error: widths below it are not compared
USEFUL = 0.05  # of the error, as the width of an undisturbed interval
LARGE = 2.0**20  # about a million; a power of two leaves the true error as it is


def new_certifier(fom, kind, norm):
    return Certifier(fom, zoo.reduced(kind), horizon=zoo.case(kind).horizon, norm=norm)


def intervals(certifier, X, u):
    """The lower and the upper ends, for each state without the input and then with it."""
    results = [certifier.evaluate(X), certifier.evaluate(X, u=u)]
    assert all(result.is_bound for result in results)
    return np.hstack([[result.lower, result.upper] for result in results])


def truth(kind, norm):
    return np.array([zoo.true_error(kind, sample, has_input)[norm] for has_input in (False, True) for sample in (0, 1)])


@cache
def undisturbed(kind, norm):
    case = zoo.case(kind)
    certifier = new_certifier(case.system(), kind, norm)
    return certifier, intervals(certifier, case.X, case.u)


def assert_true_and_as_narrow(found, reference, errors, factor):
    lower, upper = found / errors
    assert np.all(lower <= 1 + zoo.ORACLE_ERROR), f"false: lower / truth is {lower}"
    assert np.all(upper >= 1 - zoo.ORACLE_ERROR), f"false: upper / truth is {upper}"
    before = (reference[1] - reference[0]) / errors
    assert np.all(upper - lower <= factor * before + NEGLIGIBLE), f"wider: {upper - lower} against {before}"


@pytest.mark.parametrize(("kind", "norm"), PAIRS)
def test_the_undisturbed_interval_is_true_and_useful(kind, norm):
    found = undisturbed(kind, norm)[1]
    errors = truth(kind, norm)
    assert_true_and_as_narrow(found, np.array([errors, (1 + USEFUL) * errors]), errors, 1.0)


def test_the_stiff_model_has_an_energy_allowance():
    assert judge_of(undisturbed("stiff", "l2")[0]).engine.error.energy is not None


class Work:
    """The public calls that cache, on one new system or certifier. Each returns numbers to compare."""

    ON_SYSTEM = ("reduce", "hankel_singular_values", "describe", "certify", "fit", "simulate", "consistent")
    ON_CERTIFIER = ("evaluate", "evaluate_with_input", "screen", "alpha", "restrict", "save")

    def __init__(self, kind, norm, name, folder):
        self.kind = kind
        self.norm = norm
        self.folder = folder
        self.case = zoo.case(kind)
        self.fom = self.case.system()
        self.certifier = new_certifier(self.fom, kind, norm) if name in self.ON_CERTIFIER else None
        self.numbers = itertools.count()
        self.call = getattr(self, name)

    def reduce(self):
        rom = self.case.reduce(self.fom)
        return rom.free.C @ rom.free.A @ rom.state_map

    def hankel_singular_values(self):
        return morgpu.hankel_singular_values(self.fom, initial_states=self.case.X)[: zoo.ORDER]

    def describe(self):
        return list(str(morgpu.describe(self.fom)).encode())

    def certify(self):
        return new_certifier(self.fom, self.kind, self.norm).is_bound

    def fit(self):
        rom, certifier = morgpu.fit(self.fom, self.case.X, rtol=0.5, horizon=self.case.horizon, norm=self.norm)
        return [rom.order, *certifier.evaluate(self.case.X).upper]

    def simulate(self):
        return morgpu.simulate(self.fom, zoo.TIMES, x0=self.case.X, u=self.case.u).y

    def consistent(self):
        return self.fom.consistent(self.case.X)

    def evaluate(self):
        return self.certifier.evaluate(self.case.X, rtol=0.1).tol

    def evaluate_with_input(self):
        return self.certifier.evaluate(self.case.X, u=self.case.u).upper

    def screen(self):
        return self.certifier.screen(self.case.X, rtol=0.1, u=self.case.u)

    def alpha(self):
        return self.certifier.alpha

    def restrict(self):
        return self.certifier.restrict(self.case.X).evaluate(np.eye(2), u=self.case.u).upper

    def save(self):
        path = self.folder / f"{next(self.numbers)}.morgpu"
        self.certifier.save(path)
        return morgpu.load_certifier(path).evaluate(self.case.X).upper

    def assert_unharmed(self, results, expected):
        for result in results:
            np.testing.assert_allclose(result, expected, rtol=1e-7, atol=1e-12)
        certifier = self.certifier or new_certifier(self.fom, self.kind, self.norm)
        found = intervals(certifier, self.case.X, self.case.u)
        reference = undisturbed(self.kind, self.norm)[1]
        assert_true_and_as_narrow(found, reference, truth(self.kind, self.norm), SAME_WORK)


def calls_for(kind, norm):
    """Without those that are refused for such a model."""
    names = [*Work.ON_SYSTEM, *Work.ON_CERTIFIER]
    if kind not in zoo.STABLE:
        names.remove("hankel_singular_values")
    if kind.startswith("index") and norm == "peak":  # the two D are equal only up to rounding
        names.remove("alpha")
    return names


def spread(offset):
    """A call for each kind and norm, so that every call has its turn."""
    cases = []
    for i, (kind, norm) in enumerate(PAIRS, start=offset):
        names = calls_for(kind, norm)
        cases.append((kind, norm, names[i % len(names)]))
    return cases


def every_third_quick(cases):
    return [pytest.param(*case, marks=[pytest.mark.slow] if i % 3 else []) for i, case in enumerate(cases)]


def check_interruptions(kind, norm, name, folder, count):
    undisturbed(kind, norm)  # what is imported on first use is then not among the calls
    total, expected = count_calls(Work(kind, norm, name, folder).call)
    rng = np.random.default_rng(list(f"{kind} {norm} {name}".encode()))

    def stop_and_repeat(work, stop, error, is_elsewhere):
        held = interrupt(work.call, stop, error)
        results = side_by_side(work.call) if is_elsewhere else [work.call()]
        work.assert_unharmed(results, expected)
        return held

    for part in range(count * SEEDS):
        stop = 1 + int(total * (part + rng.random()) / (count * SEEDS))
        error = (KeyboardInterrupt, MemoryError)[rng.integers(2)]
        print(f"{error.__name__} at call {stop} of {total}")
        side_by_side(partial(stop_and_repeat, Work(kind, norm, name, folder), stop, error, rng.integers(2)))


@pytest.mark.parametrize(("kind", "norm", "name"), spread(0))
def test_a_call_can_be_repeated_after_an_interruption(kind, norm, name, tmp_path):
    check_interruptions(kind, norm, name, tmp_path, 1)


@pytest.mark.parametrize("norm", ["l2", pytest.param("peak", marks=pytest.mark.slow)])
def test_an_interruption_while_steps_in_time_are_prepared(norm, tmp_path):
    check_interruptions("dense", norm, "evaluate_with_input", tmp_path, 12)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "norm", "name"), spread(3))
def test_more_interruptions(kind, norm, name, tmp_path):
    check_interruptions(kind, norm, name, tmp_path, 1)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "norm"), PAIRS)
def test_interruptions_with_a_known_input(kind, norm, tmp_path):
    check_interruptions(kind, norm, "evaluate_with_input", tmp_path, 2)


@pytest.mark.parametrize(("kind", "norm", "name"), every_third_quick(spread(6)))
def test_two_threads_make_the_first_call_at_once(kind, norm, name, tmp_path):
    expected = Work(kind, norm, name, tmp_path).call()
    work = Work(kind, norm, name, tmp_path)
    work.assert_unharmed(side_by_side(work.call, work.call), expected)


@pytest.mark.parametrize(("kind", "norm"), PAIRS)
def test_a_saved_certifier_gives_the_same_intervals(kind, norm, tmp_path):
    case = zoo.case(kind)
    certifier, reference = undisturbed(kind, norm)
    certifier.save(tmp_path / "saved.morgpu")
    found = intervals(morgpu.load_certifier(tmp_path / "saved.morgpu"), case.X, case.u)
    assert_true_and_as_narrow(found, reference, truth(kind, norm), SAME_WORK)
    np.testing.assert_allclose(found, reference, rtol=1e-13)


@pytest.mark.parametrize("shift", [pytest.param(86_400.0, marks=pytest.mark.slow), 1.7e9], ids=["a day", "Unix time"])
@pytest.mark.parametrize(("kind", "norm"), list(itertools.product(zoo.STABLE, NORMS)))
def test_a_later_input_from_rest_has_the_same_error(kind, norm, shift):
    u = zoo.case(kind).u
    rest = np.zeros_like(zoo.case(kind).X[:, :1])
    certifier = undisturbed(kind, norm)[0]
    early = certifier.evaluate(rest, u=u)
    late = certifier.evaluate(rest, u=type(u)(u.times + shift, u.values))
    assert late.is_bound
    found, reference = (np.array([result.lower, result.upper]) for result in (late, early))
    assert_true_and_as_narrow(found, reference, zoo.true_error(kind, None, True)[norm], OTHER_ROUNDING)


@cache
def intervals_in_units(kind, norm, weights=None, **units):
    fom, rom, u, horizon = zoo.in_units(kind, **units)
    return intervals(Certifier(fom, rom, horizon=horizon, norm=norm, output_weights=weights), zoo.case(kind).X, u)


def check_units(kind, norm, what, factor):
    """`scale` is what the change multiplies the error by."""
    scale = 1.0
    if what == "time":
        units = {"time": factor}
        if norm == "l2" and kind != "discrete":
            scale = factor**0.5
    elif what == "inputs":
        units = {"inputs": (factor, factor**-0.5)}
    elif norm == "l2":
        units = {"outputs": (factor, factor)}
        scale = factor
    else:
        units = {"outputs": (factor, 1 / factor), "weights": (3.0, 3.0 * factor**2)}
        scale = 3.0 * factor
    found = intervals_in_units(kind, norm, **units) / scale
    assert_true_and_as_narrow(found, intervals_in_units(kind, norm), truth(kind, norm), OTHER_ROUNDING)


@pytest.mark.parametrize("factor", [LARGE, pytest.param(1 / LARGE, marks=pytest.mark.slow)], ids=["up", "down"])
@pytest.mark.parametrize("what", ["inputs", *(pytest.param(w, marks=pytest.mark.slow) for w in ("time", "outputs"))])
@pytest.mark.parametrize(("kind", "norm"), PAIRS)
def test_other_units_give_the_same_interval(kind, norm, what, factor):
    check_units(kind, norm, what, factor)
