"""Known inputs and the peak norm, beside plain `evaluate` and beside simulating the full model."""

import time

import numpy as np
from harness import example, fact, race, row, samples

import morgpu

SIMULATED = 3  # samples; the time is scaled to all of them


def known():
    system, X, times = example().system, samples(), np.linspace(0, 1, 51)
    fom = morgpu.LTISystem(system.A, np.ones(system.order), system.C)
    rom = morgpu.reduce(fom, "bt-aug", order=30, initial_states=example().training_states)
    u = morgpu.PiecewiseConstant(times, np.random.default_rng(0).standard_normal((50, 1, X.shape[1])))
    l2, peak = (morgpu.Certifier(fom, rom, norm=norm) for norm in ("l2", "peak"))
    runners = {
        "plain": lambda: l2.evaluate(X),
        "Own 50-step inputs": lambda: l2.evaluate(X, u=u),
        "Peak norm": lambda: peak.evaluate(X),
        "Peak norm, own 50-step inputs": lambda: peak.evaluate(X, u=u),
    }
    first, _ = race(1, **runners)
    seconds, found = race(**runners)
    few, start = morgpu.PiecewiseConstant(times, u.values[..., :SIMULATED]), time.perf_counter()
    morgpu.simulate(fom, np.linspace(0, 1, 201), x0=X[:, :SIMULATED], u=few)
    simulation = (time.perf_counter() - start) * X.shape[1] / SIMULATED
    for name, target in zip(list(runners)[1:], (1 / 2, 1 / 5, 1 / 5), strict=True):
        width = np.max((found[name].upper - found[name].lower) / found[name].delta)
        note = f"first call {first[name]:.0f} s; widest interval {width:.2%}"
        row(f"{name}, 10,000 samples", "`evaluate` without input", seconds[name], seconds["plain"], target, note)
    fact("`simulate` of the full model with these inputs", f"{simulation:,.0f} s, scaled from {SIMULATED} samples")
