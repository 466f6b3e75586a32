"""Every public model beside MORGPU_DATA, as the table of docs/corpus.md. Name some to run only those.

Each is reduced by BT-aug to order 20 and certified in a process of its own, for its own x0 or for three random states.
"""

import argparse
import json
import logging
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
from harness import DATA

import morgpu

ORDER = 20
SUFFIXES = {".mat", ".npz", ".lin"}
_FULL = {"A": "Af", "B": "Bf", "C": "Cf"}
OPTIONS = {  # what `morgpu info` asks for, and what the models' sources say
    "ac13_14": {"names": {"B": "B2", "C": "C2"}},
    "distillation": {"names": _FULL, "dt": 1},
    "reactor": {"names": _FULL},
    "heat-disc": {"dt": 1},
}
HORIZONS = {"bdt2": 100, "distillation": 100, "lin_04.1": 60, "ac13_14": 5}  # 10 for other models that are not stable


def models():
    """Files, and folders that hold a Matrix Market set."""
    files = sorted(path for path in DATA.resolve().parent.rglob("*") if path.is_file())
    sets = {path.parent for path in files if ".mtx" in path.suffixes}
    return sorted({path for path in files if path.suffix in SUFFIXES} | sets, key=lambda path: path.name.lower())


def states(path, order):
    try:
        return np.asarray(morgpu.load_states(path, order, variable="x0"))
    except morgpu.MorgpuError:
        return np.random.default_rng(0).standard_normal((order, 3))


def certificate(fom, X, horizon, row):
    row["Horizon"] = f"{horizon or ''}"
    rank = len(morgpu.reduce(fom, "bt-aug", order=1, initial_states=X, horizon=horizon).info.hankel_singular_values)
    rom = morgpu.reduce(fom, "bt-aug", order=min(ORDER, max(rank // 2, 1)), initial_states=X, horizon=horizon)
    return morgpu.Certifier(fom, rom, horizon=horizon).evaluate(X, rtol=1.0)


def certify(path):
    """The cells of one row."""
    row, start = {}, time.perf_counter()
    try:
        fom = morgpu.load_system(path, **OPTIONS.get(Path(path).stem, {}))
        X, row["States"] = states(path, fom.order), f"{fom.order:,}"
        try:
            result = certificate(fom, X, HORIZONS.get(Path(path).stem), row)
        except morgpu.StabilityError:
            result = certificate(fom, X, 10, row)
    except morgpu.MorgpuError as error:
        reason = str(error).replace(str(path), "the file").split(";")[0].replace("|", "/")
        return row | {"Outcome": f"refused: {reason[:170]}", "Seconds": f"{time.perf_counter() - start:.1f}"}
    width = result.upper - result.lower
    is_useful = (width <= np.maximum(0.05 * result.delta, 1e-6 * result.tol)).all()
    return row | {
        "Outcome": "useful" if is_useful else "too wide",
        "Proof": "proved" if result.is_bound else "not proved",
        "Width / Δ": f"{np.max(width / result.delta):.0e}",
        "Seconds": f"{time.perf_counter() - start:.1f}",
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME")
    parser.add_argument("--limit", type=float, default=300, help="seconds for each model")
    parser.add_argument("--one", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.one:
        logging.disable(logging.WARNING)
        warnings.simplefilter("ignore", morgpu.CertificateWarning)
        print(json.dumps(certify(args.one)))
        return
    columns = ("States", "Horizon", "Outcome", "Proof", "Width / Δ", "Seconds")
    print(f"| Model | {' | '.join(columns)} |\n{'|---' * (len(columns) + 1)}|")
    for path in models():
        if args.names and path.stem not in args.names:
            continue
        try:
            run = subprocess.run([sys.executable, __file__, "--one", path], capture_output=True, timeout=args.limit)
            row = json.loads(run.stdout) if run.returncode == 0 else {"Outcome": "crashed"}
        except subprocess.TimeoutExpired:
            row = {"Outcome": f"not done in {args.limit:.0f} s"}
        print(f"| {path.stem} | {' | '.join(row.get(column, '') for column in columns)} |", flush=True)


if __name__ == "__main__":
    main()
