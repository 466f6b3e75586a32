"""Models with a file for each matrix, such as `name.A`, `name_A.mtx`, `A25.mtx` or `K.rsa`, each perhaps gzipped."""

import re
from collections.abc import Iterable
from pathlib import Path

from ..errors import InputError, MissingFileError
from .entry import Entry
from .harwell import harwell_entry, is_harwell_boeing
from .market import is_market, market_entry
from .plain import plain_text

_ENDING = r"\.(?:mtx|mm|hb|rb|r[sur]a)"
_MEMBER = re.compile(
    r"(?:(?P<before>.*)[._-])?(?P<matrix>[A-Z]|C[pv]|M[ABc]|Damp|Damping|Ts|dt)(?P<after>[_-]?\d+)?"
    rf"(?P<ending>{_ENDING})?(?:\.gz)?",
    re.IGNORECASE,
)
_ROLES = re.compile(r"[A-EGKM]|..+", re.IGNORECASE)  # name.F or name.h is too likely something else
_HEADER_BYTES = 1 << 20
FORMATS = ".mat, .npz, HDF5, .jld2, Octave's text, OpenFAST's .lin, and sets of Matrix Market or Harwell-Boeing files"


def set_entries(path: Path, wanted: Iterable[str] = ()) -> dict[str, Entry]:
    """The matrices of the set that `path` names: its folder, its common stem, or any of its files.

    Files beside them that are `wanted` by name come too.
    """
    folder = path if path.is_dir() else path.parent
    files = sorted(file for file in folder.iterdir() if file.is_file()) if folder.is_dir() else []
    sets: dict[str, dict[str, Path]] = {}
    for file in files:
        if (match := _MEMBER.fullmatch(file.name)) and (match["ending"] or _is_matrix(file, match)):
            members = sets.setdefault(_stem(match), {})
            members[file.name if match["matrix"] in members else match["matrix"]] = file
    named = {name: file for name in wanted for file in files if name in (file.name, file.stem) and has_header(file)}
    members = sets.get(_chosen(path, files, sets, list(named.values())), {})
    if path.is_dir() and not members:
        members = {file.name: file for file in files if re.search(rf"{_ENDING}(\.gz)?$", file.name, re.IGNORECASE)}
    return {
        name: file_entry(file)
        for name, file in (members | named).items()
        if name in named or file not in named.values()
    }


def _stem(match: re.Match[str]) -> str:
    return (match["before"] or "") + (match["after"] or "")


def _is_matrix(file: Path, match: re.Match[str]) -> bool:
    return bool(
        has_header(file) or (_ROLES.fullmatch(match["matrix"]) and match["matrix"][0].isupper() and not match["after"])
    )


def _chosen(path: Path, files: list[Path], sets: dict[str, dict[str, Path]], named: list[Path]) -> str:
    if path.is_dir():
        models = [stem for stem, members in sets.items() if {"A", "K", "MA"} & {name.upper() for name in members}]
        models = [stem for stem in models if set(named) & set(sets[stem].values())] or models
        if len(models) > 1:
            raise InputError(f"the folder {path} holds several models ({', '.join(models)}); name a file of one")
        return models[0] if models else next(iter(sets)) if len(sets) == 1 else "/"
    if not path.exists():
        if path.name not in sets and not named:
            raise MissingFileError(f"{path} does not exist")
        return path.name
    stem = next((stem for stem, members in sets.items() if path.name in {f.name for f in members.values()}), None)
    if stem is None and not has_header(path):
        raise InputError(f"{path} is not a model file; morgpu reads {FORMATS}")
    if stem is None:  # nothing in its name says what it is
        sets["/"] = {file.name: file for file in files if file.suffix == path.suffix and has_header(file)}
    return "/" if stem is None else stem


def has_header(file: Path) -> bool:
    head = plain_text(file, 4096)
    return is_market(head) or is_harwell_boeing(head)


def file_entry(file: Path) -> Entry:
    head = plain_text(file, _HEADER_BYTES)
    if is_harwell_boeing(head):
        return harwell_entry(file, head)
    if not is_market(head):
        raise InputError(
            f"{file} has neither the banner of a Matrix Market file nor the header of a Harwell-Boeing one"
        )
    return market_entry(file, head)
