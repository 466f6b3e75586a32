"""Known inputs in files."""

from pathlib import Path

import numpy as np

from .._files import reading
from ..errors import InputError
from ..integration.piecewise import Piecewise, PiecewiseConstant, PiecewiseLinear
from .states import open_states

HOLDS = {"constant": PiecewiseConstant, "linear": PiecewiseLinear}


def load_input(path: Path, inputs: int, hold: str, decimal: str | None = None) -> Piecewise:
    """A table with a row for each time: the time, then each input. Or an .npz with `times` and `values`."""
    if path.suffix.lower() == ".npz":
        with reading(path, "a NumPy archive"), np.load(path, allow_pickle=False) as saved:
            if set(saved.files) != {"times", "values"}:
                raise InputError(f"{path} holds {', '.join(saved.files)}, but an input needs times and values alone")
            times, values = saved["times"], saved["values"]
    else:
        try:
            table = np.asarray(open_states(path, 1 + inputs, "rows", None, decimal=decimal, index=False).values)
        except InputError as error:
            raise InputError(f"an input needs rows of {1 + inputs} numbers, the time and each input: {error}") from None
        times, values = table[0], table[1:].T
    try:
        return HOLDS[hold](times, values)
    except InputError as error:
        raise InputError(f"the input in {path} cannot be used: {error}") from None
