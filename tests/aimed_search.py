"""A seeded search for bounds that are called proved and are false, aimed at models that rounding treats badly.

    python tests/aimed_search.py --cases 20000 --seed 0
    python tests/aimed_search.py --only 0:17:2

A case is a full model, a reduced model and their certifier. The true values come from ball arithmetic on the
matrices as they were passed, and only the public interface is used, so any release can be searched.
The exit status is 1 if a case is wrong.
"""

import argparse
import itertools
import math
import sys
import time
import traceback
import warnings
from collections import Counter
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from flint import acb, acb_mat, arb, ctx

import morgpu
from morgpu import Certifier, LTISystem, MorgpuError, ReducedModel

BITS = 320
CASES_PER_MODEL = 4
METHODS = {"bt": 0.3, "spa": 0.2, "bt-aug": 0.2, "bt-bt": 0.2, "irka": 0.05, "isrk": 0.05}
GOLDEN = (3 - math.sqrt(5)) / 2


# True values


class Undecided(Exception):
    """The balls are too wide to judge a case."""


def balls(M):
    return acb_mat((M.toarray() if sp.issparse(M) else np.asarray(M)).tolist())


class Modes:
    """A system in the basis of its eigenvectors, every number enclosed in a ball."""

    def __init__(self, system):
        mass = None if system.E is None else balls(system.E)
        A = balls(system.A) if mass is None else mass.solve(balls(system.A))
        try:
            self.poles, self.left, right = A.eig(left=True, right=True)
        except ValueError as error:
            raise Undecided("the poles cannot be told apart") from error
        if any(pole.real.contains(0) for pole in self.poles):
            raise Undecided("a pole may lie on the imaginary axis")
        self.stable = all(pole.real < 0 for pole in self.poles)
        self.C = balls(system.C) * right
        if system.B is not None:
            self.B = (self.left * (balls(system.B) if mass is None else mass.solve(balls(system.B)))).tolist()
            self.D = acb_mat(system.outputs, system.inputs) if system.D is None else balls(system.D)


def squared_errors(full, free, state_map, X, horizon=None):
    """∫‖y − ŷ‖² dt for each column of X, summed over all pairs of modes."""
    poles, states = full.poles + free.poles, balls(X)
    C = acb_mat([ours + theirs for ours, theirs in zip(full.C.tolist(), (-free.C).tolist(), strict=True)])
    Z = acb_mat((full.left * states).tolist() + (free.left * balls(state_map) * states).tolist())
    overlap = (C.transpose() * C).tolist()
    ends = [acb(0) if horizon is None else (pole * horizon).exp() for pole in poles]
    indices = range(len(poles))
    gramian = acb_mat(
        [[overlap[i][j] * (ends[i] * ends[j] - 1) / (poles[i] + poles[j]) for j in indices] for i in indices]
    )
    energy = Z.transpose() * gramian * Z
    return [energy[j, j].real for j in range(X.shape[1])]


def midpoints(G):
    return np.array([complex(z) for z in G.entries()]).reshape(G.nrows(), G.ncols())


def peak_gain(full, forced):
    """A lower bound on the H∞ norm of the difference of two systems, in practice within a percent of it."""
    poles, D = full.poles + forced.poles, full.D - forced.D
    outputs = list(zip(*full.C.tolist(), strict=True)) + list(zip(*(-forced.C).tolist(), strict=True))
    residues = acb_mat([[c * b for c in cs for b in bs] for cs, bs in zip(outputs, full.B + forced.B, strict=True)])

    def response(w):
        s = acb(0, w)
        return D + acb_mat(D.nrows(), D.ncols(), (acb_mat([[1 / (s - p) for p in poles]]) * residues).entries())

    def gain(w):
        return np.linalg.svd(midpoints(response(w)), compute_uv=False)[0]

    grid = {0.0}
    for pole in map(complex, poles):
        grid.add(abs(pole))
        if pole.imag > -pole.real:
            grid.update(pole.imag + side * pole.real for side in (-1, 0, 1))
    grid = sorted(grid)
    grid += [math.sqrt(a * b) for a, b in itertools.pairwise(grid) if b > 4 * a > 0] + [grid[1] / 4, grid[-1] * 4]
    grid = sorted(grid)
    gains = [gain(w) for w in grid]
    i = int(np.argmax(gains))
    low, best, high, top = grid[max(i - 1, 0)], grid[i], grid[min(i + 1, len(grid) - 1)], gains[i]
    for _ in range(12):
        w = best + GOLDEN * ((high if high - best > best - low else low) - best)
        if (value := gain(w)) > top:
            low, best, high, top = (best, w, high, value) if w > best else (low, w, best, value)
        else:
            low, high = (low, w) if w > best else (w, high)

    def at_least(G):
        """‖Gv‖ / ‖v‖ is a lower bound on ‖G‖ for every v."""
        v = balls(np.linalg.svd(midpoints(G))[2][:1].conj().T)
        image, size = (sum((z.abs_lower() ** 2 for z in M.entries()), arb(0)) for M in (G * v, v))
        return float((image / size).sqrt().lower()) * (1 - 1e-15) if image > 0 else 0.0

    return max(at_least(response(best)), at_least(D))


# Models: each maker returns A, B, C and E


def power(rng, low, high, size=None):
    return 10 ** rng.uniform(low, high, size)


def rotation(rng, n):
    return np.linalg.qr(rng.standard_normal((n, n)))[0]


def skewed(rng, n, condition):
    return rotation(rng, n) * np.geomspace(1, condition, n) @ rotation(rng, n)


def modal(rng, n, pairs, damping):
    frequencies = power(rng, -0.5, 1, pairs)
    blocks = [w * np.array([[-damping, 1], [-1, -damping]]) for w in frequencies]
    return scipy.linalg.block_diag(*blocks, *-power(rng, -0.5, 1.5, n - 2 * pairs))


def ports(rng, n, weakest=0.0):
    """B and C, in which the later states count less, down to 10^weakest."""
    inputs, outputs = rng.integers(1, 4, 2)
    strong = rng.integers(1, n)
    weights = np.r_[np.ones(strong), np.geomspace(1, 10**weakest, n - strong + 1)[1:]]
    return weights[:, None] * rng.standard_normal((n, inputs)), rng.standard_normal((outputs, n)) * weights


def in_basis(T, A, B, C):
    inverse = np.linalg.inv(T)
    return T @ A @ inverse, T @ B, C @ inverse, None


def resonance(rng, n):
    damping = power(rng, -6, -2)
    # Rounding moves the poles by about 1e-16 condition², which has to stay below the damping.
    condition = power(rng, 1, min(4, math.log10(damping * 2.5e13) / 2))
    A = modal(rng, n, rng.integers(1, n // 2 + 1), damping)
    return in_basis(skewed(rng, n, condition), A, *ports(rng, n, rng.uniform(-7, 0)))


def hankel_tail(rng, n):
    A = modal(rng, n, rng.integers(0, n // 2 + 1), power(rng, -2, 0))
    return in_basis(skewed(rng, n, power(rng, 0, 1.5)), A, *ports(rng, n, rng.uniform(-9, -5)))


def stiff_coupling(rng, n):
    """An RC network in which one or two resistors are tiny."""
    links = np.diag(power(rng, -1, 1, n - 1), 1) + np.triu(power(rng, -1, 1, (n, n)) * (rng.random((n, n)) < 0.2), 2)
    for i in rng.integers(0, n - 1, rng.integers(1, 3)):
        links[i, i + 1] = power(rng, 5, 11)
    links += links.T
    A = links - np.diag(links.sum(axis=1) + power(rng, -0.3, 2, n))
    B, C = ports(rng, n, rng.uniform(-5, 0))
    return A, B, B.T if rng.random() < 0.5 else C, np.diag(power(rng, -1, 1, n)) if rng.random() < 0.3 else None


def ill_conditioned_mass(rng, n):
    B, C = ports(rng, n, rng.uniform(-5, 0))
    if rng.random() < 0.5:
        Q, K = rotation(rng, n), rng.standard_normal((n, n))
        E = Q * np.geomspace(1, power(rng, -9, -2), n) @ Q.T
        return K - K.T - np.diag(power(rng, -1, 1, n)), B, C, (E + E.T) / 2
    E = skewed(rng, n, power(rng, 2, 9))
    return E @ modal(rng, n, rng.integers(0, n // 2 + 1), power(rng, -3, 0)), E @ B, C, E


def ordinary(rng, n):
    A = modal(rng, n, rng.integers(0, n // 2 + 1), power(rng, -4, 0))
    return in_basis(skewed(rng, n, power(rng, 0, 1)), A, *ports(rng, n, rng.uniform(-6, 0)))


def mixed_units(rng, n):
    if n % 2 == 0 and rng.random() < 0.5:  # positions and velocities of resonators up to 10 MHz
        w, zero = power(rng, 0, 7) * power(rng, 0, 1, n // 2), np.zeros((n // 2, n // 2))
        A = np.block([[zero, np.eye(n // 2)], [-np.diag(w * w), -np.diag(2 * power(rng, -5, -2) * w)]])
        B, C = ports(rng, n)
        B[: n // 2], C[:, n // 2 :] = 0, 0
        return A, B * np.tile(w * w * power(rng, -4, 0, n // 2), 2)[:, None], C, None
    A, B, C, _ = ordinary(rng, n)
    units, rate = power(rng, -6, 6, n), power(rng, -6, 6)
    A, B, C = rate * A * units[:, None] / units, B * units[:, None], C / units
    B, C = B * power(rng, -3, 3, B.shape[1]), C * power(rng, -3, 3, (len(C), 1))
    if rng.random() < 0.3:
        rows = power(rng, -6, 6, (n, 1))
        return rows * A, rows * B, C, np.diag(rows[:, 0])
    return A, B, C, None


def stiff_or_ordinary(rng, n):
    if rng.random() < 0.5:
        return ordinary(rng, n)
    return -np.diag(np.geomspace(1, power(rng, 2, 8), n)), *ports(rng, n), None


def any_units(rng, n):
    return (mixed_units if rng.random() < 0.5 else ordinary)(rng, n)


# Pairs: each takes the output of `reduce` to the pair that is certified


@dataclass
class Pair:
    """What the certifier gets, and the reduced model's parts as they were passed."""

    fom: LTISystem
    rom: ReducedModel
    free: LTISystem
    forced: LTISystem
    state_map: np.ndarray


def as_reduced(rng, fom, rom, solver):
    return Pair(fom, rom, rom.free, rom.forced, rom.state_map)


def with_own_mass(rng, fom, rom, solver):
    def disguised(part):
        T, W = skewed(rng, part.order, power(rng, 0, 3)), skewed(rng, part.order, power(rng, 0, 4))
        B = None if part.B is None else W @ part.B
        return LTISystem(W @ part.A @ T, B, part.C @ T, part.D, W @ T), T

    free, T = disguised(rom.free)
    forced = free if rom.forced is rom.free else disguised(rom.forced)[0]
    state_map = np.linalg.solve(T, rom.state_map)
    return Pair(fom, ReducedModel(free, forced, state_map, rom.alpha), free, forced, state_map)


def against_another_model(rng, fom, rom, solver):
    """Only the diagonal changes, which in a resonator is the damping: tiny beside the other entries."""
    A = fom.A.toarray() if sp.issparse(fom.A) else fom.A
    shift = np.abs(np.diag(A)) * power(rng, -14, -7) if rng.random() < 0.5 else np.zeros(len(A))
    if not np.diag(A).all():
        shift = np.diag(A) * rng.uniform(0.1, 0.7)
    A, B = A - np.diag(shift), fom.B * (1 + power(rng, -16, -11) * rng.standard_normal(fom.B.shape))
    return as_reduced(rng, system(A, B, fom.C, fom.D, fom.E, solver), rom, solver)


def with_small_alpha(rng, fom, rom, solver):
    claimed = (rom.alpha or 0.0) * power(rng, -6, -1)
    return Pair(fom, ReducedModel(rom.free, rom.forced, rom.state_map, claimed), rom.free, rom.forced, rom.state_map)


FAMILIES = {
    "resonance": (resonance, as_reduced),
    "Hankel tail": (hankel_tail, as_reduced),
    "stiff coupling": (stiff_coupling, as_reduced),
    "full E": (ill_conditioned_mass, as_reduced),
    "reduced E": (stiff_or_ordinary, with_own_mass),
    "mixed units": (mixed_units, as_reduced),
    "other model": (any_units, against_another_model),
    "own alpha": (ordinary, with_small_alpha),
}


# The search


@dataclass
class Outcome:
    name: str
    family: str
    solver: str
    verdict: str  # "right" or "wrong" if proved; else "unproved", "refused", "crash" or "undecided"
    proved: bool = False
    ratio: float | None = None  # total over the true gain
    detail: str = ""

    def __str__(self):
        return f"{self.verdict:9} {self.name:12} {self.family}, {self.solver}, {self.detail}"


def system(A, B, C, D, E, solver):
    if solver == "sparse":
        A, E = sp.csr_array(A), None if E is None else sp.csr_array(E)
    return LTISystem(A, B, C, D, E, solver=solver)


def judge(pair, full, result, X, horizon):
    """What is false in a certificate whose last sample is the zero state, and its total over the true gain."""
    free = Modes(pair.free)
    forced = free if pair.forced is pair.free else Modes(pair.forced)
    if horizon is None and not (full.stable and free.stable):
        return ["a model is unstable"], None
    faults, ratio = [], None
    for j, square in enumerate(squared_errors(full, free, pair.state_map, X, horizon)):
        lower, upper = float(result.lower[j]), float(result.upper[j])
        if not 0 <= lower <= upper or lower == math.inf or square < arb(lower) ** 2 or square > arb(upper) ** 2:
            faults.append(f"sample {j}: {math.sqrt(abs(float(square))):.17g} is outside [{lower!r}, {upper!r}]")
        elif upper and not square.rad() < 1e-20 * arb(upper) ** 2:
            raise Undecided("the free error is not known well enough")
    if horizon is None and result.total_is_bound:
        gain, total = peak_gain(full, forced) if forced.stable else math.inf, float(result.total[-1])
        if not total >= gain:
            faults.append(f"total {total!r} is below the gain {gain!r}")
        ratio = total / gain if gain else None
    return faults, ratio


def cases_of_model(seed, index):
    """The outcomes of the cases that share one full model."""
    rng = np.random.default_rng([seed, index])
    family = list(FAMILIES)[index % len(FAMILIES)]
    make, pair_up = FAMILIES[family]
    solver, n = "sparse" if rng.random() < 0.4 else "dense", int(rng.integers(2, 9))
    A, B, C, E = make(rng, n)
    D = rng.standard_normal((len(C), B.shape[1])) * power(rng, -3, 1) if rng.random() < 0.25 else None
    fom, full = system(A, B, C, D, E, solver), None
    rates = np.abs(scipy.linalg.eigvals(A, E))
    units = scipy.linalg.matrix_balance(A if E is None else np.linalg.solve(E, A), permute=False, separate=True)[1][0]
    X = np.c_[units[:, None] * rng.standard_normal((n, 2)), rng.standard_normal(n), np.zeros(n)]

    seen = set()
    for k in range(CASES_PER_MODEL):
        rng = np.random.default_rng([seed, index, k + 1])
        method = str(rng.choice(list(METHODS), p=list(METHODS.values())))
        order = int(rng.integers(1, n + (rng.random() < 0.2)))
        order = (order, int(rng.integers(1, n))) if method == "bt-bt" else order
        horizon = float(power(rng, -1, 3) / rates.min()) if rng.random() < 0.1 else None
        if pair_up is as_reduced and (method, order, horizon) in seen:
            continue
        seen.add((method, order, horizon))
        detail = f"{n} states, {method} {order}" + ("" if horizon is None else f", horizon {horizon:.3g}")
        outcome, pair = Outcome(f"{seed}:{index}:{k}", family, solver, "unproved", detail=detail), None
        try:
            rom = morgpu.reduce(fom, method, order=order, initial_states=None if method in ("bt", "spa") else X[:, :1])
            pair = pair_up(rng, fom, rom, solver)
            certifier = Certifier(pair.fom, pair.rom, horizon=horizon)
            if horizon is None and not hasattr(Certifier, "alpha") and certifier.rom.alpha is None:
                continue  # release 0.1.0 claims nothing about this forced error
            result = certifier.evaluate(X, input_norm=float(horizon is None))
        except MorgpuError as error:
            if pair is None:
                continue
            outcome.verdict, outcome.detail = "refused", f"{detail}: {type(error).__name__}: {error}"
        except Exception as error:
            frame = traceback.extract_tb(error.__traceback__)[-1]
            outcome.verdict, outcome.detail = "crash", f"{detail}: {error!r} at {frame.filename}:{frame.lineno}"
        else:
            outcome.proved = bool(result.total_is_bound)
            try:
                if result.is_bound:
                    with ctx.workprec(BITS):
                        full = full if full and pair.fom is fom else Modes(pair.fom)
                        faults, outcome.ratio = judge(pair, full, result, X, horizon)
                    outcome.verdict = "wrong" if faults else "right" if outcome.proved else "unproved"
                    outcome.detail = "; ".join([detail, *faults])
            except Undecided as error:
                outcome.verdict, outcome.detail = "undecided", f"{detail}: {error}"
        yield outcome


def quietly(seed, index):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return list(cases_of_model(seed, index))


def search(cases, seed=0):
    """The outcomes of the first `cases` cases of a seed."""
    return itertools.islice((outcome for index in itertools.count() for outcome in quietly(seed, index)), cases)


def table(outcomes):
    groups = {name: [o for o in outcomes if name in (o.family, o.solver)] for name in (*FAMILIES, "dense", "sparse")}
    counts = ("cases", "refused", "proved", "wrong", "crash", "undecided")
    heads = (*counts, "min", "median", "90%", "99%", "max")
    lines = [" " * 75 + "total / true gain".center(50), " " * 15 + "".join(f"{head:>10}" for head in heads)]
    for name, group in (groups | {"all": outcomes}).items():
        tally = Counter(o.verdict for o in group) + Counter(cases=len(group), proved=sum(o.proved for o in group))
        ratios = [o.ratio for o in group if o.ratio is not None]
        quantiles = np.quantile(ratios, [0, 0.5, 0.9, 0.99, 1], method="nearest") if ratios else []
        cells = [f"{tally[count]:10}" for count in counts] + [f"{q:10.4g}" for q in quantiles]
        lines.append(f"{name:15}" + "".join(cells))
    return "\n".join(lines)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--cases", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", metavar="ID", help="run one case again, such as 0:17:2")
    args = parser.parse_args(arguments)
    if args.only:
        seed, index, _ = map(int, args.only.split(":"))
        outcomes = [outcome for outcome in quietly(seed, index) if outcome.name == args.only]
        print(f"{outcomes[0]}; total / true gain {outcomes[0].ratio}" if outcomes else "this case is skipped")
    else:
        outcomes, start = [], time.perf_counter()
        for outcome in search(args.cases, args.seed):
            outcomes.append(outcome)
            if outcome.verdict != "right":
                print(outcome, flush=True)
            if len(outcomes) % 200 == 0:
                print(f"{len(outcomes):,} of {args.cases:,} cases, {time.perf_counter() - start:.0f} s", flush=True)
        print(table(outcomes))
    return int(any(outcome.verdict == "wrong" for outcome in outcomes))


if __name__ == "__main__":
    sys.exit(main())
