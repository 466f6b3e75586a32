"""The commands that work on users' files."""

import itertools
import shlex
import time
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .. import fitting, plots, reduction
from ..backend import to_host
from ..certification import Certificate, Certifier, load_certifier
from ..certification.certificate import COLUMNS, PLACE
from ..certification.certifier import judge_of
from ..certification.offline.storage import is_certifier
from ..errors import InputError
from ..integration.piecewise import for_samples, sample_count
from ..io import save_mat
from ..io.reduced import load_reduced
from ..io.states import States
from ..models import LTISystem
from . import arguments, blocks
from .report import Report, Tally

_REDUCTION = ("train", "method", "order", "hankel_tol")


def _full_model(args: Namespace) -> LTISystem:
    return arguments.full_model(args).to(args.backend)


def _reduced(args: Namespace, fom: LTISystem, report: Report) -> Certifier:
    if (args.order is None) == (args.hankel_tol is None):
        raise InputError("give --order (or --hankel-tol) to reduce a full model, or let `morgpu fit` choose")
    training = None if args.train is None else np.asarray(arguments.states(args, args.train, fom.order).values)
    method = args.method or ("bt" if training is None and fom.inputs else "bt-aug")
    start = time.perf_counter()
    rom = reduction.reduce(
        fom, method, order=args.order, tol=args.hankel_tol, initial_states=training, horizon=args.horizon
    )
    certifier = Certifier(fom, rom, **arguments.measure(args))
    report.model(certifier, time.perf_counter() - start)
    return certifier


def _given(args: Namespace, fom: LTISystem, report: Report) -> Certifier:
    _refuse(args, _REDUCTION, f"{args.rom} is already reduced")
    rom, start = load_reduced(args.rom, fom, arguments.names(args.rom_name)), time.perf_counter()
    certifier = Certifier(fom, rom, **arguments.measure(args))
    report.model(certifier, time.perf_counter() - start)
    return certifier


def _refuse(args: Namespace, options: tuple[str, ...], reason: str) -> None:
    for name in options:
        if getattr(args, name) is not None:
            raise InputError(f"{reason}, so --{name.replace('_', '-')} does not apply")


def _save(certifier: Certifier, path: Path) -> None:
    if path.suffix.lower() == ".mat":
        save_mat(path, certifier.rom)
    else:
        certifier.save(path)


def _rows(result: Certificate, first: int) -> Iterator[tuple[Any, ...]]:
    """Floats keep all their digits, so that no interval is rounded inward."""
    verdicts = itertools.repeat("") if result.accepted is None else to_host(result.accepted).astype(int).tolist()
    numbers = (to_host(getattr(result, name)).tolist() for name in COLUMNS[:-1])
    places = () if result.time is None else (to_host(v).tolist() for v in (result.output, result.time))
    return zip(itertools.count(first), *numbers, verdicts, *places)


def _saved_input(args: Namespace, certifier: Certifier) -> Any:
    return arguments.known_input(args, judge_of(certifier).inputs if args.input else 0)


def _certify_all(
    args: Namespace, certifier: Certifier, states: States, norms: Any, u: Any, report: Report, out: Path | None
) -> None:
    X, labels = states
    certifier = certifier.to("auto") if args.backend == "auto" else certifier
    request = judge_of(certifier).request(X, norms, args.tol, args.rtol, u)
    if getattr(args, "scheduler", None) and X.shape[1]:
        results = blocks.on_cluster(certifier, X, request, args.scheduler, args.backend)
    else:
        results = blocks.locally(certifier, X, request)
    if np.any(norms):
        report.add("input", f"error at most {certifier.alpha:.4g} times its L2 norm", certified_alpha=certifier.alpha)
    tally, start = Tally(), time.perf_counter()
    with blocks.csv_writer(out, ",".join(("sample", *COLUMNS, *(PLACE if request.is_peak else ()))), labels) as write:
        for result in results:
            if out is not None:
                write(_rows(result, tally.count))
            tally.add(result)
    tally.summarise(report, time.perf_counter() - start, labels)
    tally.plot(args.plot)


def certify(args: Namespace) -> Report:
    """Bound the output error of a reduced model for each initial state."""
    arguments.check_early(args)
    report, here = (Report(), "numpy" if args.scheduler else args.backend)  # on a cluster, --backend is the workers'
    if is_certifier(args.model):
        _refuse(
            args,
            (*_REDUCTION, "horizon", "dt", "name", "rom", "norm", "output_weights"),
            f"{args.model} is already reduced",
        )
        certifier = load_certifier(args.model, backend=here, require_proof=args.require_proof)
        X, labels = arguments.states(args, args.samples, judge_of(certifier).width)
        norms, u = arguments.input_norm(args, X.shape[1]), _saved_input(args, certifier)
        report.model(certifier)
    else:
        fom = arguments.full_model(args).to(here)
        X, labels = arguments.states(args, args.samples, fom.order)
        norms, u = arguments.input_norm(args, X.shape[1]), arguments.known_input(args, fom.inputs)
        certifier = (_given if args.rom else _reduced)(args, fom, report)
    _certify_all(args, certifier, States(X, labels), norms, u, report, args.out)
    report.written(args.out, args.plot)
    return report


def reduce(args: Namespace) -> Report:
    """Reduce a model, and save it with its certifier."""
    arguments.check_early(args)
    report = Report()
    certifier = _reduced(args, _full_model(args), report)
    _save(certifier, args.out)
    if args.plot:
        rom = certifier.rom
        ax = plots.hankel_singular_values(
            rom.info.hankel_singular_values, order=rom.free.order, ax=plots.detached_axes()
        )
        plots.save(ax, args.plot)
    report.written(args.out, args.plot)
    return report


def fit(args: Namespace) -> Report:
    """Find a small model that is certified for the samples, and save it."""
    arguments.check_early(args)
    report, fom, start = Report(), _full_model(args), time.perf_counter()
    X, labels = arguments.states(args, args.samples, fom.order)
    norms, u = arguments.input_norm(args, X.shape[1]), arguments.known_input(args, fom.inputs)
    try:
        _, certifier = fitting.fit(
            fom,
            X,
            args.tol,
            rtol=args.rtol,
            share=args.share,
            max_order=args.max_order,
            input_norm=norms,
            u=u,
            **arguments.measure(args),
        )
    except fitting.FitError as error:  # beside --out, which may hold a model that does pass
        best = args.out.with_suffix(f".best{args.out.suffix}")
        _save(error.certifier, best)
        raise InputError(f"{error}; that model is saved as {best}") from None
    report.model(certifier, time.perf_counter() - start)
    _save(certifier, args.out)
    _certify_all(args, certifier, States(X, labels), norms, u, report, None)
    report.written(args.out, args.plot)
    if args.out.suffix.lower() != ".mat":
        tolerances = (f" --{name} {value:g}" for name in ("tol", "rtol") if (value := getattr(args, name)) is not None)
        report.add(
            "next",
            f"morgpu certify {shlex.quote(str(args.out))} --samples STATES{''.join(tolerances)} --out results.csv",
        )
    report.status = 0  # the share that was asked for has passed
    return report


def select(args: Namespace) -> Report:
    """For each sample, pick the smallest of several saved models that is certified."""
    arguments.check_early(args)
    report, certifiers = (
        Report(),
        [load_certifier(path, backend=args.backend, require_proof=args.require_proof) for path in args.models],
    )
    X, labels = arguments.states(args, args.samples, judge_of(certifiers[0]).width)
    norms = np.broadcast_to(arguments.input_norm(args, X.shape[1]), X.shape[1:])
    choices = [*((str(path), c.rom.order) for path, c in zip(args.models, certifiers, strict=True)), ("", "")]
    counts, u = np.zeros(len(choices), dtype=int), _saved_input(args, certifiers[0])
    if sample_count(u) not in (None, X.shape[1]):
        raise InputError(f"{args.input} holds inputs for {sample_count(u)} samples, but there are {X.shape[1]}")
    with blocks.csv_writer(args.out, "sample,model,order", labels) as write:
        for columns in blocks.column_blocks(X):
            choice = fitting.smallest_certified(
                certifiers,
                X[:, columns],
                args.tol,
                input_norm=norms[columns],
                rtol=args.rtol,
                u=u and for_samples(u, columns),
            )
            write((sample, *choices[i]) for sample, i in enumerate(choice, columns.start))
            counts += np.bincount(choice % len(choices), minlength=len(choices))
    for (name, order), count in zip(choices[:-1], counts, strict=False):
        report.add(f"order {order}", f"{count:,} samples: {name}")
    chosen = {name: int(count) for (name, _), count in zip(choices[:-1], counts, strict=False)}
    report.add("none", f"{counts[-1]:,} samples", chosen=chosen, rejected=int(counts[-1]))
    report.status = int(counts[-1] > 0)
    report.written(args.out)
    return report
