"""Certification, simulation and fitting for many samples."""

import functools

import numpy as np
import peers
import scipy.signal
from harness import beam, default_install, example, fact, fresh, race, row, samples

import morgpu
from morgpu.certification.certifier import judge_of


@functools.cache
def certifier(install="fast"):
    """One for each install, since it keeps its loops."""
    fom = example().system
    return morgpu.Certifier(fom, morgpu.reduce(fom, "bt-aug", order=30, initial_states=example().training_states))


def first_rows():
    """The matrix that `evaluate` multiplies a few samples with."""
    error = judge_of(certifier()).engine.error
    return error.stage(error.first_depth).rows


def paper_formula(shifts):
    """Theorem 1 in one product and a few column sums, with pyMOR's observability factor."""
    fom, rom = example().system, certifier().rom
    U = peers.model(fom, example().training_states, shifts).gramian("o_lr").to_numpy().T
    cross = morgpu.solve_sylvester(fom.A.T, rom.free.A, fom.C.T @ rom.free.C)
    Z = morgpu.solve_lyapunov(rom.free.A, rom.free.C.T, trans=True)
    stacked, n = np.ascontiguousarray(np.vstack([rom.state_map, 2 * cross.T + Z @ (Z.T @ rom.state_map), U])), rom.order

    def formula(X):
        Y = stacked @ X
        return np.einsum("ij,ij->j", Y[:n], Y[n : 2 * n]) + np.einsum("ij,ij->j", Y[2 * n :], Y[2 * n :])

    return formula, len(U)


def evaluate():
    rows, exact = first_rows(), certifier().evaluate(samples()).delta
    tol, formulas = np.median(exact), {"default": paper_formula(None), "tuned": paper_formula("wachspress")}
    for layout in "FC":
        X, work = np.asarray(samples(), order=layout), f"10,000 samples, {layout} order"
        times, found = race(
            7,
            evaluate=lambda X=X: certifier().evaluate(X, tol=tol),
            screen=lambda X=X: certifier().screen(X, tol),
            plain_evaluate=default_install()(lambda X=X: certifier("default").evaluate(X, tol=tol)),
            plain_screen=default_install()(lambda X=X: certifier("default").screen(X, tol)),
            bare=lambda X=X: rows @ X,
            **{name: functools.partial(formula, X) for name, (formula, _) in formulas.items()},
        )
        assert np.array_equal(found["screen"], found["evaluate"].accepted)
        note = f"{10_000 / times['evaluate']:,.0f} samples a second"
        row(f"`evaluate`, {work}", f"a bare product, {len(rows)} rows", times["evaluate"], times["bare"], 1.8, note)
        row(f"`screen`, {work}", f"a bare product, {len(rows)} rows", times["screen"], times["bare"], 3)
        for name, target in (("evaluate", 1.8), ("screen", 3)):
            row(f"`{name}`, default install", "the same", times[f"plain_{name}"], times["bare"], target)
        for name, (_, rank) in formulas.items():
            worst = np.abs(np.sqrt(np.abs(found[name])) / exact - 1).max()
            note = f"factor of rank {rank}; its Δ is off by up to {worst:.2%}, Δ² < 0 for {(found[name] < 0).sum():,}"
            row(f"`evaluate`, {work}", f"the paper's formula, pyMOR {name}", times["evaluate"], times[name], 2, note)
            row(f"`screen`, {work}", f"the paper's formula, pyMOR {name}", times["screen"], times[name], 6)


def shuffled():
    """With the states in a random order, no stretch of them has a low rank."""
    fom, order = example().system, np.random.default_rng(0).permutation(example().system.order)
    fom, X = morgpu.LTISystem(fom.A[order][:, order], None, fom.C[:, order]), samples().T[:, order].T
    mixed = morgpu.Certifier(
        fom, morgpu.reduce(fom, "bt-aug", order=30, initial_states=example().training_states[order])
    )
    rows = first_rows()
    times, _ = race(ours=lambda: mixed.evaluate(X), bare=lambda: rows @ X)
    row("`evaluate`, shuffled states", f"a bare product, {len(rows)} rows", times["ours"], times["bare"], 0.7)


def one_state():
    rows, x0 = first_rows(), np.ascontiguousarray(samples()[:, 0])
    times, _ = race(
        11, ours=lambda: [certifier().evaluate(x0) for _ in range(200)], bare=lambda: [rows @ x0 for _ in range(200)]
    )
    row("One state", "one matrix-vector product", times["ours"] / 200, times["bare"] / 200, 1 / 1.5)


def restrict():
    small, rng = certifier().restrict(example().training_states), np.random.default_rng(0)
    V, M = rng.standard_normal((21, 4_000_000)), rng.standard_normal((21, 21))
    times, _ = race(7, ours=lambda: small.evaluate(V, tol=1e-8), bare=lambda: M @ V)
    note = f"{4 / times['ours']:.1f} million vectors a second (target 5)"
    row("`restrict`, 4 million vectors of 21", "a bare 21 × 21 product", times["ours"], times["bare"], note=note)


def simulate():
    fom, t, X = beam(), np.linspace(0, 100, 1000), np.random.default_rng(0).standard_normal((348, 1000))
    system = morgpu.interop.to_scipy(fom)
    times, found = race(
        ours=lambda: morgpu.simulate(fresh(fom), t, x0=X).y[:, 0],
        theirs=lambda: np.column_stack([scipy.signal.lsim(system, None, t, x0)[1] for x0 in X.T[::10]]),
    )
    difference = np.abs(found["ours"][:, ::10] - found["theirs"]).max() / np.abs(found["theirs"]).max()
    note = f"difference {difference:.0e}; the loop's time is scaled from a tenth of the states"
    row(
        "`simulate`, 1,000 beam states, 1,000 times",
        "a loop over `lsim`",
        times["ours"],
        10 * times["theirs"],
        50,
        note,
    )


def fit():
    fom, X0, X = example().system, example().training_states, samples()
    times, found = race(
        ours=lambda: morgpu.fit(fresh(fom), X, 1e-8),
        tuned=lambda: peers.bt(fom, X0, 30, "wachspress"),
    )
    row("`fit`, 10,000 samples, tol = 1e-8", "one BT in pyMOR, tuned", times["ours"], times["tuned"], 1)
    rom, fitted = found["ours"]
    result = fitted.evaluate(X, tol=1e-8)
    simulated = morgpu.cumulated_error(fom, rom, [3.0], x0=X[:, np.argsort(result.delta)[-10:]]).total.max()
    fact("`fit`, its samples", f"{result.accepted.sum():,} accepted; the ten worst simulate to at most {simulated:.4e}")
    fact("`fit`, 10,000 fresh samples", f"{fitted.screen(example().samples(10_000, seed=1), 1e-8).mean():.2%} pass")
    order = rom.order - 3
    while not morgpu.Certifier(fom, morgpu.reduce(fom, "bt-aug", order=order, initial_states=X)).screen(X, 1e-8).all():
        order += 1
    fact("`fit`, order", f"{rom.order}; BT-aug trained on all the samples needs {order}")
