"""OpenFAST's linearisation files: a summary, and then each matrix under a line such as `A: 106 x 106`."""

import re
from pathlib import Path

from ..errors import InputError
from .entry import Entry, damaged
from .plain import numbers, plain_text


def openfast_entries(path: Path) -> dict[str, Entry]:
    text = plain_text(path)
    summary, *parts = re.split(r"^[ \t]*(\w+): +(\d+) x (\d+)[ \t]*$", text, flags=re.MULTILINE)
    counts = [re.search(rf"Number of {what}:\s+(\d+)", summary) for what in ("continuous states", "inputs", "outputs")]
    if not all(counts):
        raise InputError(f"{path} is not a linearisation file of OpenFAST, or is cut off in its summary")
    n, m, p = (int(count[1]) for count in counts if count)
    blocks = {
        name: (int(rows), int(columns), body) for name, rows, columns, body in zip(*[iter(parts)] * 4, strict=True)
    }
    found = {}
    for name, shape in {"A": (n, n), "B": (n, m), "C": (p, n), "D": (p, m)}.items():
        if 0 not in shape:
            if name not in blocks or blocks[name][:2] != shape:
                raise damaged(path, f"it has no matrix {name} of {shape[0]} x {shape[1]}, which its summary announces")
            cells = re.split(r"\n\s*[A-Za-z]{4}", blocks[name][2], maxsplit=1)[0].split()  # up to the next title
            if len({len(cell.lstrip("-+")) for cell in cells[-2:]}) > 1 and not text.endswith("\n"):
                raise damaged(path, "it ends in the middle of a number")
            found[name] = Entry.of(numbers(path, name, cells, shape[0] * shape[1]).reshape(shape))
    return found
