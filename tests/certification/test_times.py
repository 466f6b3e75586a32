"""Steps, the instant of the horizon, and inputs that are long, late or in odd units."""

import mpmath
import numpy as np
import pytest
import scipy.linalg
import scipy.signal
import scipy.sparse as sp
from oracles import assert_encloses
from traces import l2_error, peak_error, simulated_errors

import morgpu
from morgpu import Certifier, InputError, LTISystem, PiecewiseConstant, PiecewiseLinear, ReducedModel
from morgpu.models.reduced import as_one_system

NORMS = ("l2", "peak")
UNIX = 1.7e9


def last_state_dropped(fom):
    return ReducedModel.from_projection(fom, np.eye(fom.order, fom.order - 1))


def halving(dt):
    """A model whose error obeys e ← e/2 + u."""
    fom = LTISystem(np.diag([0.9, 0.5]), [1, 1], [1, 1], dt=dt)
    return fom, last_state_dropped(fom)


@pytest.mark.parametrize("start", [0, 86_400, UNIX])
@pytest.mark.parametrize(("end", "peak"), [(2 + 1 / 1024, 1.5), (2, 1.0), (2 - 1 / 1024, 1.0)])
def test_an_edge_beside_a_step_stays_on_its_side(start, end, peak):
    dt = 1 / 128
    u = PiecewiseConstant([start + dt / 2, start + end * dt], [1])
    assert_encloses(Certifier(*halving(dt), norm="peak").evaluate([0, 0], u=u), peak, width=1e-9)


@pytest.mark.parametrize("kind", [PiecewiseConstant, PiecewiseLinear])
@pytest.mark.parametrize("times", [0.1 * np.arange(1, 301), np.cumsum(np.full(300, 0.1)), np.arange(1, 301) / 10])
def test_rounded_multiples_of_the_step_are_steps_for_certifier_and_simulation(rng, kind, times):
    fom, rom = halving(0.1)
    values = np.append(rng.standard_normal(299), 0)
    errors = scipy.signal.lfilter([0, 1], [1, -0.5], np.append(0, values))
    u = kind(times, values)
    simulated = simulated_errors(fom, rom, 0.1 * np.arange(301), u=u)
    np.testing.assert_allclose(simulated.ravel(), np.abs(errors), atol=1e-13)
    result = Certifier(fom, rom, horizon=times[-1]).evaluate([0, 0], u=u)
    assert_encloses(result, np.linalg.norm(errors[:300]), width=1e-9)


def test_times_that_double_precision_cannot_hold_are_errors():
    certifier = Certifier(*halving(1e-6))
    with pytest.raises(InputError, match="cannot place among steps"):
        certifier.evaluate([0, 0], u=PiecewiseConstant([UNIX + 0.1, UNIX + 0.2], [1]))
    with pytest.raises(InputError, match="would round"):
        PiecewiseConstant(np.array([0, 1_700_000_000_000_000_001]), [1])
    with pytest.raises(InputError, match="cannot count"):
        Certifier(*halving(1e-100), horizon=1e250)
    with pytest.raises(InputError, match="unit of time"):
        Certifier(*halving(None), horizon=1e-300)
    with pytest.raises(InputError, match="too many steps"):
        morgpu.simulate(halving(1.0)[0], [0, 1e30], x0=[1, 1])


@pytest.mark.parametrize("steps", [2.0**63, 1e21, 1e25])
def test_a_horizon_of_very_many_steps_is_not_cut(steps):
    loss = 1e-20
    E = np.array([[0, -2, 2], [0, -1, 0], [-1, 0, 0.0]])
    A = E + loss * np.array([[-1, 0, 0], [-1, 0, 1], [0, 1, 1.0]])
    with mpmath.workdps(80):
        poles, V = mpmath.eig(mpmath.matrix(E) ** -1 * mpmath.matrix(A))
        terms = [(pole, V[0, i] * (V**-1)[i, 0]) for i, pole in enumerate(poles)]
        energy = sum(a * b * (1 - (p * q) ** int(steps)) / (1 - p * q) for p, a in terms for q, b in terms)
    silent = ReducedModel(LTISystem([[0.0]], None, [0], dt=1), None, np.zeros((1, 3)))
    certifier = Certifier(LTISystem(A, None, [1, 0, 0], E=E, dt=1), silent, horizon=steps)
    assert_encloses(certifier.evaluate([1, 0, 0]), float(abs(energy) ** 0.5), width=1e-6)


@pytest.mark.parametrize(
    ("u", "peak"),
    [
        (PiecewiseConstant([0, 10], [1, 100]), 100.5),
        (PiecewiseLinear([10, 11], [100, 1e6]), 100.0),
        (PiecewiseConstant([0, np.nextafter(10, 11)], [1, 100]), 1.5),
    ],
)
def test_the_instant_of_the_horizon_counts_as_in_a_simulation(u, peak):
    fom = LTISystem(np.diag([-1.0, -2]), [1, 1], [1, 1], [[1]])
    part = LTISystem([[-1]], [1], [1])
    rom = ReducedModel(part, part, [[1, 0]])
    simulated = simulated_errors(fom, rom, [10.0], u=u).max()
    assert simulated == pytest.approx(peak)
    assert_encloses(Certifier(fom, rom, norm="peak", horizon=10).evaluate([0, 0], u=u), simulated, width=0.005)


def test_an_input_that_ends_at_the_horizon_shows_what_its_feedthrough_hid():
    fom = LTISystem(np.diag([-1.0, -2]), [1, 4], [1, 1], [[-1]])
    part = LTISystem([[-1]], [1], [1])
    certifier = Certifier(fom, ReducedModel(part, part, [[1, 0]]), norm="peak", horizon=5)
    assert_encloses(certifier.evaluate([0, 0], u=PiecewiseConstant([0, 5], [1])), -2 * np.expm1(-10), width=0.005)


@pytest.mark.parametrize("horizon", [1e-5, 1e3])
def test_the_peak_of_a_bare_integrator_under_a_ramp(horizon):
    silent = LTISystem([[-1]], [0], [0])
    certifier = Certifier(LTISystem([[0]], [1], [1]), ReducedModel(silent, silent, [[0]]), norm="peak", horizon=horizon)
    assert_encloses(certifier.evaluate([0], u=PiecewiseLinear([0, horizon], [0, 1])), horizon / 2, width=0.005)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the interval is too wide")
def test_a_discrete_peak_ends_though_a_slow_mode_rings_until_a_late_input():
    fom = LTISystem(np.diag([0.5, 1 - 1e-10]), [1, 1], [1, 1], dt=1)
    certifier = Certifier(fom, last_state_dropped(fom), norm="peak")
    assert_encloses(certifier.evaluate([0, 2], u=PiecewiseConstant([1e11, 1e11 + 1], [1])), 2.0)


@pytest.mark.parametrize("norm", NORMS)
def test_a_tolerance_that_overflows_accepts_no_infinite_bound(norm):
    fom = LTISystem(np.diag([-1.0, -2]), [1, 1e10], [1, 1])
    certifier = Certifier(fom, last_state_dropped(fom), norm=norm)
    assert not certifier.evaluate([1e300, 0], input_norm=1e305, rtol=1e20).accepted


@pytest.mark.parametrize("size", [1e-170, 1e170])
@pytest.mark.parametrize("dt", [None, 1.0])
def test_the_norm_of_an_input_neither_vanishes_nor_overflows(size, dt):
    u = PiecewiseConstant([UNIX if dt is None else 0, (UNIX if dt is None else 0) + 4], [size])
    assert morgpu.input_norm(u, [0, u.times[-1]], dt=dt) / size == pytest.approx(2)


def test_a_grid_that_ends_just_before_a_step_reaches_it():
    fom = LTISystem([[0.5]], [1], [1], [[1]], dt=1)
    u = PiecewiseConstant([3], [1])
    t = [0, 3 - 2e-7, 3 - 1e-7]
    run = morgpu.simulate(fom, t, u=u)
    assert run.y.ravel().tolist() == [0, 1, 1]
    assert run.input_norm == morgpu.input_norm(u, t, dt=1) == 1


def test_an_input_that_was_changed_to_nan_is_refused():
    u = PiecewiseConstant([0, 1], [1])
    u.values[0] = np.nan
    with pytest.raises(InputError, match="NaN"):
        Certifier(*halving(0.1), norm="peak").evaluate([1, 1], u=u)


@pytest.mark.parametrize("horizon", [1e3, 1e6, UNIX, 1e20])
def test_a_held_step_keeps_its_width_on_a_long_horizon(horizon):
    """Only the allowance of the impulse response grows, with the L2 norm of the input."""
    fom = LTISystem(np.diag([-1.0, -3, -30]), [1, 1, 30], [1, 1, 1])
    certifier = Certifier(fom, ReducedModel.from_projection(fom, [1, 0, 0]), norm="peak", horizon=horizon)
    result = certifier.evaluate(np.zeros(3), u=PiecewiseConstant([0], [1]))
    assert_encloses(result, 4 / 3, width=0.005 + 1e-12 * horizon**0.5)


@pytest.mark.parametrize("norm", NORMS)
def test_a_step_at_a_unix_time_on_a_fast_sparse_model(norm):
    order = 40
    A = 1e9 * sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(order, order))
    fom = LTISystem(A, np.full(order, 1e6), np.eye(order)[3], solver="sparse")
    rom = morgpu.reduce(fom, "bt", order=1)
    results = [
        Certifier(fom, rom, norm=norm, horizon=start + 16).evaluate(np.zeros(order), u=PiecewiseConstant([start], [1]))
        for start in (0, UNIX)
    ]
    assert results[1].upper <= 1.01 * results[1].lower
    assert results[1].lower <= results[0].upper and results[0].lower <= results[1].upper


@pytest.mark.parametrize("norm", NORMS)
def test_a_very_steep_rise_in_a_long_input(norm):
    fom = LTISystem(np.diag([-1.0, -2.0]), [1, 1], [1, 1])
    rom = last_state_dropped(fom)
    u = PiecewiseLinear([0, 1e-14, 5, 50], [0, 1, 1, 0])
    truth = (l2_error if norm == "l2" else peak_error)(fom, rom, np.zeros(2), u)
    result = Certifier(fom, rom, norm=norm).evaluate([0, 0], u=u)
    assert 0.995 * truth <= result.lower <= truth * (1 + 1e-6) and truth <= result.upper <= 1.005 * truth


@pytest.mark.filterwarnings("ignore:.*the largest entry of B is below")
@pytest.mark.parametrize("size", [1e-171, 1e-250, 1e171])
def test_the_peak_gain_of_a_tiny_or_huge_impulse_response(size):
    fom = LTISystem(np.diag([-1e55, -2e55]), np.full(2, size * 1e55), [1, 1], E=1e55 * np.eye(2))
    part = LTISystem([[-1]], [size], [1])
    certifier = Certifier(fom, ReducedModel(part, part, [[1, 0]]), norm="peak")
    assert 0.5 <= certifier.evaluate([0, 0], input_norm=1 / size).total <= 0.505
    assert_encloses(certifier.evaluate([0, 0], u=PiecewiseConstant([0, 50], [1 / size])), 0.5, width=0.005)


def test_fit_takes_a_huge_input():
    fom = LTISystem(-np.diag(np.geomspace(1, 100, 10)), np.ones(10), np.ones(10))
    u = PiecewiseConstant([0, 3], [1e200])
    rom, certifier = morgpu.fit(fom, np.ones((10, 3)), rtol=1e-2, u=u)
    assert rom.order < 10 and certifier.screen(np.ones(10), rtol=1e-2, u=u)


@pytest.mark.parametrize("dt", [None, 0.01])
@pytest.mark.parametrize(("pole", "horizon"), [(0.0, 3.0), (2.0, 5.0), (-1e-4, 1.0), (-20.0, 5.0)])
def test_alpha_on_a_horizon_is_near_the_gain(pole, horizon, dt):
    """The error is one mode, whose gain is the norm of a Toeplitz matrix."""
    step = dt or horizon / 500
    impulses = np.exp(pole * step * np.arange(round(horizon / step)))
    if dt is None:
        fom = LTISystem(np.diag([-1.0, pole]), [1, 1], [1, 1])
        column = step * np.append(0.5, impulses[1:])
    else:
        fom = LTISystem(np.diag([0.5, np.exp(pole * dt)]), [1, 1], [1, 1], dt=dt)
        column = np.append(0.0, impulses[:-1])
    gain = np.linalg.norm(scipy.linalg.toeplitz(column, 0 * column), 2)
    assert 0.999 * gain <= Certifier(fom, last_state_dropped(fom), horizon=horizon).alpha <= 1.2 * gain


def building():
    storeys = 10
    K = 1500 * (np.diag([2.0] * (storeys - 1) + [1.0]) - np.eye(storeys, k=1) - np.eye(storeys, k=-1))
    A = np.block([[0 * K, np.eye(storeys)], [-K, -0.2 * np.eye(storeys) - 0.001 * K]])
    return LTISystem(A, np.repeat([0, -1], storeys), np.eye(2 * storeys)[storeys - 1]), 6, 0.01


def drive():
    A = [[0, 1, 0, 0], [0, -0.1, 1, 0], [0, 0, -5, 5], [0, 0, 0, -50]]
    return LTISystem(A, [0, 0, 0, 50], [1, 0, 0, 0]), 3, 0.1


@pytest.mark.parametrize("samples", [3000, pytest.param(100_000, marks=pytest.mark.slow)])
@pytest.mark.parametrize(("model", "kind"), [(building, PiecewiseLinear), (drive, PiecewiseConstant)])
def test_a_long_record_gets_an_interval_within_a_percent(rng, model, kind, samples):
    fom, order, step = model()
    t = step * np.arange(samples)
    values = scipy.signal.lfilter([1], [1, -0.9], rng.standard_normal(samples))
    rom = morgpu.reduce(fom, "bt", order=order, horizon=t[-1] if model is drive else None)

    fine = step / 4 * np.arange(4 * (samples - 1) + 1)
    is_linear = kind is PiecewiseLinear
    on_fine = np.interp(fine, t, values) if is_linear else np.repeat(values, 4)[: len(fine)]
    parts = (fom, as_one_system(rom)[0])
    y, reduced = (scipy.signal.lsim((s.A, s.B, s.C, [[0]]), on_fine, fine, interp=is_linear)[1] for s in parts)
    simulated = {"l2": np.sqrt(np.trapezoid((y - reduced) ** 2, fine)), "peak": np.abs(y - reduced).max()}
    for norm in NORMS:
        result = Certifier(fom, rom, horizon=t[-1], norm=norm).evaluate(np.zeros(fom.order), u=kind(t, values))
        assert result.is_bound and result.upper <= 1.01 * result.lower
        assert result.delta == pytest.approx(simulated[norm], rel=0.02)
