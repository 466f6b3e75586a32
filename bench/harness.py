"""Interleaved timing, and one line of output for each comparison."""

import contextlib
import functools
import gc
import os
import statistics
import time
from pathlib import Path
from unittest import mock

import morgpu

ROUNDS = 3
DATA = Path(os.environ.get("MORGPU_DATA", Path(__file__).parent / "../../shared/data/slicot"))


def race(rounds=None, **runners):
    """The median seconds and the last result of each runner, run in turn."""
    times, results = {name: [] for name in runners}, {}
    for _ in range(rounds or ROUNDS):
        for name, run in runners.items():
            results.pop(name, None)
            gc.collect()
            time.sleep(0.15)  # BLAS threads of the last runner spin for a while
            start = time.perf_counter()
            results[name] = run()
            times[name].append(time.perf_counter() - start)
    return {name: statistics.median(values) for name, values in times.items()}, results


def row(work, against, ours, theirs, target=None, note=""):
    ratio = theirs / ours
    verdict = "" if target is None else f"{target:.3g} {'met' if ratio >= target else 'MISSED'}"
    print(f"| {work} | {against} | {ours:.3g} s | {theirs:.3g} s | {ratio:.3g} | {verdict} | {note} |", flush=True)


def fact(work, text):
    print(f"| {work} | | | | | | {text} |", flush=True)


@functools.cache
def example():
    return morgpu.examples.convection_diffusion()


@functools.cache
def samples():
    return example().samples(10_000)


@contextlib.contextmanager
def default_install():
    """As without the extra `fast`."""
    with (
        mock.patch("morgpu.factorisation.pardiso._library", lambda: None),
        mock.patch("morgpu.backend.compiled._has_compiler", lambda: False),
    ):
        yield


def fresh(system):
    """The same matrices with nothing cached."""
    return morgpu.LTISystem(system.A, system.B, system.C, system.D, system.E)


def beam():
    return morgpu.load_system(DATA / "beam.mat")
