"""What the file of a certifier holds, and the names that `saving` and `loading` share; see docs/files.md."""

import zipfile
from dataclasses import dataclass

import numpy as np

from ..._files import PathLike
from ...models import ReducedModel
from ...models.repair import Repair
from ...proof.enclosures.enclosure import Enclosure
from ...proof.expansions.error_system import ErrorSystem
from ...proof.expansions.forced import ForcedBound
from .traces import Traced

FORMAT = "morgpu-certifier"
VERSION = 3
KIND = "a saved morgpu certifier"
FACTS = ("method", "iterations", "converged", "alpha_is_bound")  # of `ReductionInfo`, in the header
SPECTRA = ("hankel_singular_values", "forced_hankel_singular_values")  # and in arrays
MAP_NUMBERS = ("guides", "allowance_rows", "first_depth", "allowance", "exponent", "cause")
MAP_ARRAYS = ("rows", "coupling", "tails", "weights", "lift")
SYSTEM_NUMBERS = ("remainder", "gain_exponent", "frequency_exponent", "assumption")
SYSTEM_ARRAYS = ("S", "G", "F", "D", "state_gains", "drifts")
CSR_ARRAYS = ("data", "indices", "indptr")


@dataclass(frozen=True)
class Contents:
    """All that a saved certifier holds: its evidence with nothing left for later, and its reduced model."""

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
    error_system: ErrorSystem | None = None  # for `gain`; pickles of earlier releases have none
    repair: Repair | None = None  # of the full model


def is_certifier(path: PathLike) -> bool:
    """Whether the file presents itself as a saved certifier."""
    try:
        with zipfile.ZipFile(path) as archive:
            return {"format.npy", "header.npy"} <= set(archive.namelist())
    except (OSError, zipfile.BadZipFile):
        return False
