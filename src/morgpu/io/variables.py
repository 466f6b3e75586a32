"""The variables of a model's file, the roles that they are given, and what the user is told of that."""

import logging
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..errors import InputError
from .containers import entries, kind_of
from .entry import Entry, fetch, listing
from .sets import FORMATS, set_entries

Names = Mapping[str, str | None]
_CHOICE = re.compile(r"(?P<minus>-)?(?:sym\((?P<mirrored>.+)\)|(?P<plain>.+))")
log = logging.getLogger("morgpu")


def option(**names: str | None) -> str:
    """How to make this choice, on the command line and in Python."""
    flags = " ".join(
        f"--name '{role}={name}'" if "(" in (name or "") else f"--name {role}={name or ''}"
        for role, name in names.items()
    )
    return f"{flags} (names={names!r} in Python)"


class Variables:
    """Those beside one model, by upper-case name. A role that `names` settles is never guessed."""

    def __init__(self, path: Path, names: Names | None, roles: tuple[str, ...], anchors: tuple[str, ...]) -> None:
        """A group holds a model if it has one of the `anchors`."""
        self.path, self.used, self.notices = path, dict[str, str](), list[str]()
        choices = self._choices(names or {}, roles)
        wanted = [choice["mirrored"] or choice["plain"] for choice in choices.values() if choice]
        kind = kind_of(path) if path.exists() else None
        if kind == "xlsx":
            raise InputError(f"{path} is a workbook, which can hold states but no model; morgpu reads {FORMATS}")
        self.found = set_entries(path, wanted) if kind is None else entries(path, kind)
        self.is_set = kind is None
        ignored = {key for name, choice in choices.items() if not choice for key in self._matches(name)}
        for name in choices.keys() - set(roles):
            if choices[name] or not self._matches(name):
                raise InputError(
                    f"names has {name!r}, which is neither a role ({', '.join(roles)}) nor a variable to ignore; "
                    f"{path} holds {listing(self.found)}"
                )
        self._group = self._model_group([self._matches(name) for name in wanted], ignored, anchors)
        self._chosen = {role: choice and (self._resolve(choice), choice) for role, choice in choices.items()}
        taken = ignored | {chosen[0] for chosen in self._chosen.values() if chosen}
        self._beside = [key for key in sorted(self.found) if _group(key) == self._group and key not in taken]
        self._free = {_short(key).upper(): key for key in reversed(self._beside)}  # upper case wins

    @staticmethod
    def _choices(names: Names, roles: tuple[str, ...]) -> dict[str, re.Match[str] | None]:
        if not isinstance(names, Mapping) or not all(
            isinstance(x, str) for k, v in names.items() for x in (k, v or "")
        ):
            raise InputError(f"names must map roles to names or None, such as {{'B': 'B2', 'E': None}}, not {names!r}")
        spelling = {role.upper(): role for role in roles}
        return {spelling.get(role.upper(), role): _CHOICE.fullmatch(name or "") for role, name in names.items()}

    def _matches(self, name: str) -> list[str]:
        exact = [key for key in self.found if name in (key, key.replace("/", "."), _short(key))]
        return exact or [key for key in self.found if _short(key).upper() == name.upper()]

    def _model_group(self, wanted: list[list[str]], ignored: set[str], anchors: tuple[str, ...]) -> str:
        groups = sorted({_group(key) for key in self.found.keys() - ignored if _short(key).upper() in anchors})
        if named := [_group(keys[0]) for keys in wanted if len(keys) == 1]:
            if chosen := next((group for group in named if group in groups or not groups), None):
                return chosen
            if "" in named and "" in groups:
                return ""
        if len(groups) > 1:
            role = next(
                a for a in anchors if any(_short(k).upper() == a and _group(k) == groups[-1] for k in self.found)
            )
            pick = option(**{role: f"{groups[-1]}/{role}"})
            if groups[0]:
                raise InputError(f"{self.path} holds several models ({', '.join(groups)}); pick one, as with {pick}")
            self.notice(
                f"the model at the top level is read, and not that in {', '.join(groups[1:])}; for that, pass {pick}"
            )
        return groups[0] if groups else ""

    def _resolve(self, choice: re.Match[str]) -> str:
        keys = self._matches(name := choice["mirrored"] or choice["plain"])
        keys = [key for key in keys if _group(key) == self._group] or keys
        if len(keys) != 1:
            problem = "several variables" if keys else "nothing"
            raise InputError(f"{self.path} has {problem} called {name!r}; it holds {listing(self.found)}")
        return keys[0]

    def is_settled(self, role: str) -> bool:
        return role in self._chosen

    def is_named(self, *roles: str) -> bool:
        return any(self._chosen.get(role) for role in roles)

    def has(self, name: str) -> bool:
        return name in self._free

    def shape(self, name: str) -> tuple[int, ...] | None:
        """Of a variable without a role so far, unless it is absent or empty."""
        shape = self.found[self._free[name]].shape if name in self._free else (0,)
        return None if 0 in shape else (1,) * (2 - len(shape)) + shape

    def peek(self, name: str) -> Any:
        return self._read(self._free[name])

    def _read(self, key: str) -> Any:
        value = fetch(self.path, key, self.found[key])
        return np.reshape(value, (1, 1)) if not sp.issparse(value) and np.size(value) == 1 else value

    def take(self, role: str, *usual: str) -> Any:
        """The variable that `names` gives this role, else the first of the `usual` ones that is not empty."""
        if role in self._chosen:
            if (chosen := self._chosen[role]) is None:
                return None
            value, self.used[role] = self._read(chosen[0]), chosen[1][0]
            value = _mirrored(value, chosen[0]) if chosen[1]["mirrored"] else value
            return None if 0 in value.shape else value * -1.0 if chosen[1]["minus"] else value
        if (name := next((name for name in usual if self.shape(name)), None)) is None:
            return None
        self.used[role] = self._free.pop(name)
        return self._read(self.used[role])

    def dismiss(self, *names: str) -> None:
        """These say nothing that the model does not."""
        self._beside = [key for key in self._beside if _short(key).upper() not in names]

    def unused(self) -> dict[str, Entry]:
        return {
            key: self.found[key]
            for key in self._beside
            if key not in self.used.values() and 0 not in self.found[key].shape
        }

    def notice(self, text: str) -> None:
        self.notices.append(text)

    def announce(self) -> None:
        log.info("%s: read %s", self.path, ", ".join(f"{role} from {name}" for role, name in self.used.items()))
        for text in self.notices:
            log.warning("%s%s%s", self.path, " " if text.startswith("has ") else ": ", text)


def _short(key: str) -> str:
    return key.rpartition("/")[2]


def _group(key: str) -> str:
    """The SuiteSparse collection keeps all but A in `aux`."""
    return key.rpartition("/")[0].removesuffix("/aux")


def is_one_triangle(M: Any) -> bool:
    if M.ndim != 2 or M.shape[0] != M.shape[1]:
        return False
    rows, columns = M.nonzero()
    return bool((rows > columns).any() != (rows < columns).any())


def _mirrored(M: Any, name: str) -> Any:
    if not is_one_triangle(M):
        raise InputError(f"sym({name}) completes a matrix that is stored as one triangle, and {name} is not")
    lower, upper = (sp.tril, sp.triu) if sp.issparse(M) else (np.tril, np.triu)
    return M + lower(M, -1).T + upper(M, 1).T
