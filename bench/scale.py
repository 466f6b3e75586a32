"""Large models and large files, each in a process of its own so that its memory can be read (Linux)."""

import json
import math
import re
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
from harness import beam, fact

import morgpu


def memory(process, field):
    return 1024 * int(re.search(rf"{field}:\s+(\d+)", Path(f"/proc/{process}/status").read_text())[1])


def reduce_and_certify(grid):
    example = morgpu.examples.convection_diffusion(grid)
    fom, start = example.system, time.perf_counter()
    certifier = morgpu.Certifier(fom, morgpu.reduce(fom, "bt-aug", order=30, initial_states=example.training_states))
    result = certifier.evaluate(example.initial_state(3))
    seconds, peak = time.perf_counter() - start, memory("self", "VmHWM")
    width = float((result.upper - result.lower) / result.delta)
    print(json.dumps([seconds, peak, float(result.delta), width, result.is_bound]))


def states():
    first = None
    for grid in (150, 475, 1000):
        run = subprocess.run([sys.executable, __file__, str(grid)], capture_output=True, check=True, text=True)
        seconds, peak, delta, width, is_bound = json.loads(run.stdout)
        first = first or seconds
        growth = f", time ∝ N^{math.log(seconds / first) / math.log((grid / 150) ** 2):.2f}" if grid > 150 else ""
        text = (
            f"{seconds:.3g} s{growth}, peak {peak / 1e9:.2f} GB; Δ = {delta:.4e}, width {width:.0e}, proved: {is_bound}"
        )
        fact(f"Reduced and certified, N = {grid**2:,}", text)


def files():
    fom, rng = beam(), np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        morgpu.Certifier(fom, morgpu.reduce(fom, "bt", order=30)).save(folder / "rom.npz")
        for count, by_column in ((144_000, True), (1_440_000, True), (1_440_000, False)):
            X = np.lib.format.open_memmap(folder / "X.npy", "w+", float, (348, count), fortran_order=by_column)
            for start in range(0, count, 144_000):
                X[:, start : start + 144_000] = rng.standard_normal((144_000, 348)).T
            X.flush()
            command = ["certify", "rom.npz", "--samples", "X.npy", "--tol", "100", "--out", "results.csv", "--json"]
            command += ["--backend", "numpy"]
            start, private = time.perf_counter(), 0
            process = subprocess.Popen([sys.executable, "-m", "morgpu", *command], cwd=folder, stdout=subprocess.PIPE)
            while process.poll() is None:
                with suppress(OSError, TypeError):
                    private = max(private, memory(process.pid, "RssAnon"))
                time.sleep(0.02)
            seconds, inner = time.perf_counter() - start, json.load(process.stdout)["seconds"]
            text = f"{seconds:.3g} s, {inner:.3g} s of it after start-up; {private / 1e6:.0f} MB private"
            fact(f"`morgpu certify`, {X.nbytes / 1e9:.1f} GB file, {'F' if by_column else 'C'} order", text)


if __name__ == "__main__":
    reduce_and_certify(int(sys.argv[1]))
