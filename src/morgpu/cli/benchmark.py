"""`morgpu bench`: each stage on each back end, checked against NumPy and set beside the machine's limits."""

import json
import os
import platform
import statistics
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from importlib.metadata import version
from typing import Any

import numpy as np
import scipy.sparse as sp

from .. import examples
from .._files import atomic_write
from .._progress import stage
from ..backend import HOST, Array, Backend, to_host
from ..backend.linalg import column_squares
from ..backend.selection import select, survey, synchronise
from ..certification import Certificate, Certifier
from ..certification.certifier import judge_of
from ..equations.sylvester import solve_sylvester
from ..errors import BackendError
from ..models import LTISystem
from ..reduction import reduce
from ..simulation import PiecewiseConstant, simulate
from ..structures.lyapunov import solve_lyapunov
from . import arguments
from .report import Report

_REPEATS = 3
_AGREEMENT = 1e-5


@dataclass(frozen=True)
class Stage:
    """`run` is timed; `value` turns its result into something that does not depend on a choice of basis."""

    name: str
    run: Callable[[], Any]
    value: Callable[[Any], Array] | None = None
    flops: float = 0
    moved: float = 0  # bytes


class Workload:
    def __init__(self, quick: bool) -> None:
        self.dense, grid, count = (150, 30, 500) if quick else (1000, 150, 4000)
        self.example = examples.convection_diffusion(grid)
        self.samples = self.example.samples(count)
        rng = np.random.default_rng(0)
        self.A, self.B, self.C = rng.standard_normal((3, self.dense, self.dense)) / np.sqrt(self.dense)
        self.A, self.B = self.A - 1.5 * np.eye(self.dense), self.B - 1.5 * np.eye(self.dense)

    def stages(self, backend: Backend) -> Iterator[Stage]:
        n, example, host = self.dense, self.example, self.samples
        A, B, C, X = (backend.asarray(M) for M in (self.A, self.B, self.C, host))
        square, flat = backend.random(2 * n, 2 * n), backend.xp.reshape(X.T, (-1,))
        yield Stage("limit: matrix product", lambda: square @ square, flops=16.0 * n**3)
        yield Stage("limit: reading memory", lambda: flat @ flat, moved=host.nbytes)
        if backend.name == "cupy" or getattr(backend.device, "type", "") == "cuda":
            yield Stage("transfer: samples to the device", lambda: backend.asarray(host), moved=host.nbytes)
            yield Stage("transfer: samples to the host", lambda: to_host(X), moved=host.nbytes)
        yield Stage(f"dense Lyapunov, N = {n:,}", lambda: solve_lyapunov(A, C[:, :4]), lambda Z: column_squares(Z.T))
        yield Stage(f"dense Sylvester, N = {n:,}", lambda: solve_sylvester(A, B, C), lambda Y: Y)

        def fresh() -> tuple[LTISystem, Any]:
            fom = LTISystem(example.system.A, None, backend.asarray(example.system.C))
            return fom, reduce(fom, "bt-aug", order=18, initial_states=example.training_states)

        size = f"N = {example.system.order:,}"
        yield Stage(f"sparse BT, {size}", fresh, lambda pair: pair[1].info.hankel_singular_values[:18])
        fom, rom = fresh()
        yield Stage(f"certifier, {size}", lambda: Certifier(fom, rom), lambda c: c.evaluate(X[:, :8]).delta)
        certifier, samples = Certifier(fom, rom), f"{host.shape[1]:,} samples"
        error = judge_of(certifier).engine.error
        flops = 2.0 * host.size * error.stage(error.first_depth).rows.shape[0]
        yield Stage(f"evaluate, {samples}", lambda: certifier.evaluate(X), lambda r: r.delta, flops, host.nbytes)
        if backend.name == "cupy":
            yield Stage(
                f"evaluate, {samples}, streamed",
                lambda: certifier.evaluate(host),
                lambda r: r.delta,
                flops,
                host.nbytes,
            )
        t = np.linspace(0, 0.2, 200)
        yield Stage(f"simulate, {samples}", lambda: simulate(rom, t, x0=X), lambda trajectory: trajectory.y[::20, ...])
        tol = 1.5 * float(np.median(to_host(certifier.evaluate(X[:, :64]).delta)))
        yield Stage(
            f"screen, {samples}", lambda: certifier.screen(X, tol), lambda a: to_host(a).sum(keepdims=True) + 1.0
        )
        for name, (matrices, options) in self._kinds().items():
            yield Stage(f"{name} model, certified", partial(_certified, backend, matrices, options), lambda r: r.delta)
        heated = LTISystem(example.system.A, np.ones(fom.order), backend.asarray(example.system.C[:2]))
        rom, u = reduce(heated, "bt", order=8), PiecewiseConstant(np.linspace(0, 1, 11), np.arange(10.0))
        for name, norm in (("known input", "l2"), ("peak", "peak")):
            follow = partial(Certifier(heated, rom, norm=norm).evaluate, X, u=u)
            yield Stage(f"{name}, {samples}", follow, lambda r: r.delta)

    def _kinds(self) -> dict[str, tuple[tuple[Any, ...], dict[str, float]]]:
        """A, B, C, D and E of a model of each kind, and its horizon or sampling time."""
        n, chain = self.dense, examples.mass_spring_damper(self.dense)
        rod, ones = sp.diags_array([1.0, -2.5, 1.0], offsets=[-1, 0, 1], shape=(4 * n, 4 * n)), np.ones((1, 4 * n))
        return {
            "second-order": ((chain.A, chain.B, chain.C, None, chain.E), {}),
            "descriptor": ((rod, None, ones, None, sp.diags_array(np.sign(np.arange(4.0 * n) % 3))), {}),
            "discrete": ((self.A / 3, None, self.C[:1], None, None), {"dt": 1.0}),
            "unstable": ((self.A + np.eye(n), None, self.C[:1], None, None), {"horizon": 2.0}),
        }


def _certified(backend: Backend, matrices: tuple[Any, ...], options: dict[str, float]) -> Certificate:
    fom, horizon = LTISystem(*matrices, dt=options.get("dt")).to(backend), options.get("horizon")
    X = backend.asarray(np.random.default_rng(0).standard_normal((fom.order, 8)))
    return Certifier(fom, reduce(fom, "bt-aug", order=2, initial_states=X, horizon=horizon), horizon=horizon).evaluate(
        X
    )


def _timed(run: Callable[[], Any], backend: Backend) -> tuple[float, Any]:
    """The median time after a warm-up, with the device idle before each start and stop."""
    result, times = run(), []
    for _ in range(_REPEATS):
        synchronise(backend)
        start = time.perf_counter()
        result = run()
        synchronise(backend)
        times.append(time.perf_counter() - start)
    return statistics.median(times), result


def _measure(workload: Workload, backend: Backend, reference: dict[str, np.ndarray]) -> list[dict[str, Any]]:
    rows: list[dict[str, Any]] = []
    with stage(f"measuring {backend.name}") as progress:
        for step in workload.stages(backend):
            seconds, result = _timed(step.run, backend)
            row: dict[str, Any] = {"backend": backend.name, "stage": step.name, "seconds": seconds}
            for key, amount, limit in (("gflops", step.flops, 0), ("gigabytes_per_second", step.moved, 1)):
                if amount:
                    row[key] = amount / seconds / 1e9
                    row[f"{key}_share_of_limit"] = row[key] / (rows[limit] if limit < len(rows) else row)[key]
            if step.value is not None:
                value = to_host(step.value(result))
                expected = reference.setdefault(step.name.removesuffix(", streamed"), value)
                row["difference_from_numpy"] = float(np.abs(value - expected).max() / np.abs(expected).max())
                if not row["difference_from_numpy"] <= _AGREEMENT:
                    raise BackendError(
                        f"{step.name}: {backend.name} differs from NumPy by {row['difference_from_numpy']:.1e}"
                    )
            rows.append(row)
            progress(len(rows) / 18)
    return rows


def _line(row: dict[str, Any]) -> str:
    rates = [
        f"{row[key]:.1f} ({row[key + '_share_of_limit']:.0%})" if key in row else ""
        for key in ("gflops", "gigabytes_per_second")
    ]
    difference = (
        f"{row['difference_from_numpy']:.0e}" if "difference_from_numpy" in row and row["backend"] != "numpy" else ""
    )
    time_taken = f"{row['backend']:<7}{row['stage']:<36}{row['seconds']:>9.4f}"
    return f"{time_taken}{rates[0]:>20}{rates[1]:>17}{difference:>11}".rstrip()


def bench(args: Namespace) -> Report:
    """Time each stage on each back end, beside the measured limits of the machine."""
    arguments.check_early(args)
    statuses = survey()
    chosen = [select(args.backend)] if args.backend else [s.backend for s in statuses if s.backend]
    workload, reference = Workload(args.quick), dict[str, np.ndarray]()
    rows = [row for backend in dict.fromkeys([HOST, *chosen]) for row in _measure(workload, backend, reference)]
    versions = {name: version(name) for name in ("morgpu", "numpy", "scipy")} | {"python": platform.python_version()}
    facts: dict[str, Any] = {"machine": platform.machine(), "cores": os.cpu_count(), "versions": versions}
    facts |= {"backends": {s.name: s.detail for s in statuses}, "stages": rows}
    header = f"{'':<7}{'stage':<36}{'seconds':>9}{'GFLOP/s (of limit)':>20}{'GB/s (of limit)':>17}{'vs NumPy':>11}"
    report = Report([header, *map(_line, rows), "", *(f"{s.name}: {s.detail}" for s in statuses)], facts)
    if args.out:
        with atomic_write(args.out) as stream:
            stream.write(json.dumps(facts, indent=2).encode())
    return report
