"""The file that holds a certifier and its reduced model; docs/files.md gives the format."""

import json
import math
import zipfile
from dataclasses import asdict, dataclass
from functools import cache
from typing import Any

import numpy as np
import scipy.sparse as sp

from ... import checks
from ..._files import PathLike, atomic_write, reading
from ...backend import HOST, to_host
from ...backend.memory import require_memory
from ...equations.matrices import as_dense
from ...errors import InputError
from ...models import LTISystem, ReducedModel, ReductionInfo
from ...models.reduced import given_parts, provenance, with_provenance
from ...proof.arithmetic.extended import Extended
from ...proof.arithmetic.rounding import Ball
from ...proof.decay.energy_norm import EnergyAllowance
from ...proof.enclosures.enclosure import Enclosure
from ...proof.expansions.forced import ForcedBound
from ...proof.time.trace import Trace, in_own_units
from .evidence import NO_DECAY_PROOF
from .migration import from_version_1, from_version_2
from .traces import Traced

FORMAT = "morgpu-certifier"
VERSION = 3
_KIND = "a saved morgpu certifier"
_FACTS = ("method", "iterations", "converged", "alpha_is_bound")
_SCALARS = ("guides", "allowance_rows", "first_depth", "allowance", "exponent", "cause")
_MAPS = ("error", "output", "ceiling")
_TRACES = ("error_trace", "output_trace")
_TRACE_NUMBERS = ("steepness", "rate")
_SPECTRA = ("hankel_singular_values", "forced_hankel_singular_values")


@dataclass(frozen=True)
class Contents:
    error: Enclosure
    output: Enclosure
    ceiling: Enclosure | None
    forced: ForcedBound | None  # None from version 1, and for the peak norm
    rom: ReducedModel
    assumption: str
    horizon: float | None
    error_trace: Traced | None
    output_trace: Traced | None
    weights: np.ndarray | None  # of the outputs, for the peak norm


def write(path: PathLike, contents: Contents) -> None:
    rom = contents.rom
    header: dict[str, Any] = {name: getattr(rom.info, name) for name in _FACTS}
    header |= {"alpha": rom.alpha, "shared": rom.forced is rom.free}
    header |= {"is_bound": not contents.assumption, "assumption": contents.assumption}
    header |= {"horizon": contents.horizon, "dt": rom.dt}
    arrays = {name: getattr(rom.info, name) for name in _SPECTRA} | {
        "state_map": rom.state_map,
        "origin": provenance(rom).origin,
    }
    header["forced_bound"] = contents.forced and asdict(contents.forced)
    if contents.forced and contents.forced.alpha == math.inf:  # an improper model
        header["forced_bound"]["alpha"] = None
    free, forced = given_parts(rom)
    for part, system in (("free", free), ("forced", None if header["shared"] else forced)):
        arrays |= {f"{part}_{name}": getattr(system, name, None) for name in "ABCDE"}
    maps: dict[str, Enclosure | None] = {part: getattr(contents, part) for part in _MAPS}
    arrays["peak_weights"] = contents.weights
    for part in _TRACES:
        header[part] = None
        if traced := getattr(contents, part):
            name = next((name for name, enclosure in maps.items() if enclosure is traced.enclosure), f"{part}_map")
            maps[name], (header[part], own) = traced.enclosure, _trace_parts(traced, name)
            arrays |= {f"{part}_{name}": M for name, M in own.items()}
    for part, enclosure in maps.items():
        header[part] = enclosure and {name: getattr(enclosure, name) for name in _SCALARS}
        arrays |= {
            f"{part}_{name}": getattr(enclosure, name, None)
            for name in ("rows", "coupling", "tails", "weights", "lift")
        }
    host: dict[str, Any] = {name: to_host(as_dense(M, HOST)) for name, M in arrays.items() if M is not None}
    energies = {part: enclosure.energy for part, enclosure in maps.items() if enclosure and enclosure.energy}
    for part, energy in energies.items():
        owner = next(name for name, other in energies.items() if not (other.matrix != energy.matrix).nnz)
        header[part]["energy"] = {"error": energy.error, "scale": energy.scale, "matrix": f"{owner}_energy"}
        host |= {f"{owner}_energy_{name}": getattr(energy.matrix, name) for name in ("data", "indices", "indptr")}
    header["arrays"] = sorted(host)
    with atomic_write(path) as stream:
        np.savez(stream, format=FORMAT, version=VERSION, header=json.dumps(header), **host)


def _trace_parts(traced: Traced, enclosure: str) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    trace = traced.trace
    header = {name: getattr(trace, name) for name in (*_TRACE_NUMBERS, "output_exponent", "assumption")}
    arrays = {"S": trace.S.high, "F": trace.F, "scale": trace.scale}
    arrays |= {"input_allowances": trace.input_allowances, "input_exponents": trace.input_exponents}
    for name, ball in (("S_low", trace.S.low), ("G", trace.G), ("D", trace.D)):
        arrays |= {name: ball.mid, f"{name}_radius": ball.radii()}
    return header | {"map": enclosure, "takes_input": traced.takes_input}, arrays


def _traced(header: dict[str, Any], arrays: dict[str, np.ndarray], enclosure: Enclosure, dt: float | None) -> Traced:
    low, G, D = (Ball(arrays[name], np.abs(arrays[f"{name}_radius"])) for name in ("S_low", "G", "D"))
    order, inputs = arrays["F"].shape
    outputs = len(arrays["scale"])
    expected: list[tuple[tuple[int, ...], list[Any]]] = [
        ((order, order), [arrays["S"], low.mid, low.radius]),
        ((outputs, order), [G.mid, G.radius]),
        ((outputs, inputs), [D.mid, D.radius]),
        ((inputs,), [arrays["input_allowances"], arrays["input_exponents"]]),
        ((order, len(enclosure.coupling)), [enclosure.lift]),
    ]
    if any(np.shape(M) != shape for shape, members in expected for M in members):
        raise InputError("the arrays of its traces do not fit together")
    trace = Trace(
        S=Extended(arrays["S"], low),
        G=G,
        F=arrays["F"],
        D=D,
        input_allowances=np.abs(arrays["input_allowances"]),
        input_exponents=arrays["input_exponents"].astype(np.int64),
        steepness=checks.number("steepness", header["steepness"]),
        scale=arrays["scale"],
        output_exponent=int(header["output_exponent"]),
        dt=dt,
        rate=checks.number("rate", header["rate"]),
        assumption=str(header["assumption"]),
    )
    traced = in_own_units(trace) if header.get("in_users_units") else trace
    return Traced(traced, enclosure, header["takes_input"] is True)


def is_certifier(path: PathLike) -> bool:
    """Whether the file presents itself as a saved certifier."""
    try:
        with zipfile.ZipFile(path) as archive:
            return {"format.npy", "header.npy"} <= set(archive.namelist())
    except (OSError, zipfile.BadZipFile):
        return False


def read(path: PathLike) -> Contents:
    with reading(path, _KIND), open(path, "rb") as stream:
        with zipfile.ZipFile(stream) as archive:
            size = sum(entry.file_size for entry in archive.infolist())
        require_memory(size, f"the content of {path}", "open it on a larger machine")
        stream.seek(0)
        with np.load(stream, allow_pickle=False) as saved:
            if "format" not in saved or str(saved["format"]) != FORMAT:
                raise InputError(f"{path} is not {_KIND}; make one with `morgpu reduce` or Certifier.save")
            version = int(saved["version"])
            if version > VERSION:
                raise InputError(
                    f"{path} has format version {version}, which is newer than the version {VERSION} "
                    "that this morgpu reads; upgrade morgpu"
                )
            header = json.loads(str(saved["header"]))
            arrays = {name: saved[name] for name in header["arrays"]}
        if version < 2:
            from_version_1(header)
        if version < 3:
            from_version_2(header, arrays)
        try:
            return _contents(header, {name: checks.dense(name, array, HOST) for name, array in arrays.items()})
        except InputError as error:
            raise ValueError(str(error)) from error


def _energy(numbers: dict[str, Any], arrays: dict[str, np.ndarray], order: int) -> EnergyAllowance:
    data, indices, starts = (arrays[f"{numbers['matrix']}_{name}"] for name in ("data", "indices", "indptr"))
    matrix = sp.csr_array((data, indices.astype(np.int64), starts.astype(np.int64)), shape=(order, order))
    matrix.check_format()
    return EnergyAllowance(matrix, *(checks.number(name, numbers[name]) for name in ("error", "scale")))


def _contents(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Contents:
    def system(part: str) -> LTISystem:
        return LTISystem(*(arrays.get(f"{part}_{name}") for name in "ABCDE"), dt=header["dt"])

    @cache
    def enclosure(part: str) -> Enclosure:
        rows, coupling, tails = (arrays[f"{part}_{name}"] for name in ("rows", "coupling", "tails"))
        guides, special, first, allowance, exponent, cause = (header[part][name] for name in _SCALARS)
        weights = arrays.get(f"{part}_weights")
        fits = rows.ndim == 2 and len(rows) == guides + special + len(tails) - 1 and (tails >= 0).all()
        fits = fits and coupling.shape[1:] == (guides,) and len(coupling) >= len(tails) - 1 >= first >= 0
        if not fits or (weights is not None and weights.shape != rows.shape[1:]):
            raise InputError(f"the arrays of its {part} map do not fit together")
        allowance = checks.number("allowance", allowance)
        energy = header[part].get("energy") and _energy(header[part]["energy"], arrays, rows.shape[1])
        exponent, cause = int(exponent), str(cause)
        return Enclosure(
            rows,
            guides,
            special,
            coupling,
            tails,
            first,
            allowance,
            weights,
            exponent,
            cause,
            energy,
            arrays.get(f"{part}_lift"),
        )

    def traced(part: str) -> Traced | None:
        own = {name.removeprefix(f"{part}_"): M for name, M in arrays.items()}
        return _traced(header[part], own, enclosure(header[part]["map"]), header["dt"]) if header[part] else None

    free = system("free")
    forced = free if header["shared"] else system("forced") if "forced_A" in arrays else None
    facts: dict[str, Any] = {name: header[name] for name in _FACTS} | {name: arrays.get(name) for name in _SPECTRA}
    rom = ReducedModel(free, forced, arrays["state_map"], header["alpha"], info=ReductionInfo(**facts))
    rom = with_provenance(rom, None, arrays.get("origin"))
    bound = header["forced_bound"]
    return Contents(
        enclosure("error"),
        enclosure("output"),
        enclosure("ceiling") if header["ceiling"] else None,
        bound
        and ForcedBound(
            math.inf if bound["alpha"] is None else checks.number("alpha", bound["alpha"]), bound["proved"] is True
        ),
        rom,
        "" if header["is_bound"] else str(header["assumption"]) or NO_DECAY_PROOF,
        checks.horizon(header["horizon"]),
        traced("error_trace"),
        traced("output_trace"),
        arrays.get("peak_weights"),
    )
