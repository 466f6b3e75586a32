"""Models with a file for each matrix, such as `name.A`, `name_A.mtx`, `A25.mtx` or `K.rsa`, each perhaps gzipped."""

import re
from collections.abc import Iterable
from pathlib import Path

from ..errors import InputError, MissingFileError
from .containers import MODEL_FORMATS
from .entry import Entry
from .harwell import harwell_entry, is_harwell_boeing
from .market import is_market, market_entry
from .plain import HEAD_BYTES, plain_text

_ENDING = r"\.(?:mtx|mm|hb|rb|r[sur]a)"
_MEMBER = re.compile(
    r"(?:(?P<before>.*)[._-])?(?P<matrix>[A-Z]|C[pv]|M[ABc]|Damp|Damping|Ts|dt)(?P<after>[_-]?\d+)?"
    rf"(?P<ending>{_ENDING})?(?:\.gz)?",
    re.IGNORECASE,
)
_ROLES = re.compile(r"[A-EGKM]|..+", re.IGNORECASE)  # name.F or name.h is too likely something else
_HEADER_BYTES = 1 << 20  # room for long comments between a banner and the sizes

Members = dict[str, Path]  # the files of one set, by the name of their matrix


def set_entries(path: Path, wanted: Iterable[str] = ()) -> dict[str, Entry]:
    """The matrices of the set that `path` names: its folder, its common stem, or any of its files.

    Files beside them that are `wanted` by name come too.
    """
    folder = path if path.is_dir() else path.parent
    files = []
    if folder.is_dir():
        files = sorted(file for file in folder.iterdir() if file.is_file())
    sets = _sets_by_stem(files)
    named = _named_files(files, wanted)
    if path.is_dir():
        members = _set_in_folder(path, files, sets, named)
    elif path.exists():
        members = _set_of_file(path, files, sets)
    elif path.name in sets or named:
        members = sets.get(path.name, {})
    else:
        raise MissingFileError(f"{path} does not exist")

    found = {}
    for name, file in (members | named).items():
        has_another_name = name not in named and file in named.values()
        if not has_another_name:
            found[name] = file_entry(file)
    return found


def _sets_by_stem(files: list[Path]) -> dict[str, Members]:
    """A stem is what a file's name has besides that of its matrix and its ending."""
    sets: dict[str, Members] = {}
    for file in files:
        match = _MEMBER.fullmatch(file.name)
        if match is None or not _is_matrix(file, match):
            continue
        stem = (match["before"] or "") + (match["after"] or "")
        members = sets.setdefault(stem, {})
        if match["matrix"] in members:
            members[file.name] = file
        else:
            members[match["matrix"]] = file
    return sets


def _is_matrix(file: Path, match: re.Match[str]) -> bool:
    """By its ending, by its header, or by a name that says so clearly."""
    if match["ending"] or has_header(file):
        return True
    name = match["matrix"]
    is_role = _ROLES.fullmatch(name) is not None and name[0].isupper()
    return is_role and not match["after"]


def _named_files(files: list[Path], wanted: Iterable[str]) -> Members:
    named = {}
    for name in wanted:
        for file in files:
            if name in (file.name, file.stem) and has_header(file):
                named[name] = file
    return named


def _set_in_folder(folder: Path, files: list[Path], sets: dict[str, Members], named: Members) -> Members:
    """Its only model, else its only set, else all files with the ending of a matrix."""
    models = [stem for stem, members in sets.items() if _is_model(members)]
    with_named_file = [stem for stem in models if set(named.values()) & set(sets[stem].values())]
    if with_named_file:
        models = with_named_file
    if len(models) > 1:
        raise InputError(f"the folder {folder} holds several models ({', '.join(models)}); name a file of one")
    if models:
        return sets[models[0]]
    if len(sets) == 1:
        return next(iter(sets.values()))
    return {file.name: file for file in files if re.search(rf"{_ENDING}(\.gz)?$", file.name, re.IGNORECASE)}


def _is_model(members: Members) -> bool:
    return any(name.upper() in ("A", "K", "MA") for name in members)


def _set_of_file(path: Path, files: list[Path], sets: dict[str, Members]) -> Members:
    """If nothing in the file's name says what it is, its set is all matrices with the same ending."""
    for members in sets.values():
        if any(file.name == path.name for file in members.values()):
            return members
    if not has_header(path):
        raise InputError(f"{path} is not a model file; morgpu reads {MODEL_FORMATS}")
    return {file.name: file for file in files if file.suffix == path.suffix and has_header(file)}


def has_header(file: Path) -> bool:
    head = plain_text(file, HEAD_BYTES)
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
