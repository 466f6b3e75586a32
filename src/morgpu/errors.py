"""The errors and warnings of the package."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from numpy.linalg import LinAlgError


class MorgpuError(Exception):
    """Base of every error raised for bad input or a failed solve."""


class InputError(MorgpuError, ValueError):
    """An argument, or the content of a file, cannot be used."""


class StabilityError(InputError):
    """A model is unstable or marginally stable."""

    culprit: tuple[str, complex] | None = None  # the model's name and the pole, where one is to blame


class UndecidedError(StabilityError):
    """Rounding cannot tell whether a model is stable. Another solver may."""


class GrowthError(InputError):
    """A model grows by more over the horizon than double precision can carry."""


class ProofError(InputError):
    """A proof was required, and the result would not have one."""


class SingularError(MorgpuError, LinAlgError):
    """A matrix or an equation is singular to working precision."""


class ConvergenceError(MorgpuError, RuntimeError):
    """An iteration did not converge."""


class BackendError(MorgpuError, RuntimeError):
    """A back end cannot run here."""


class MissingExtraError(MorgpuError, ImportError):
    """An optional package is not installed."""


class FileError(MorgpuError, OSError):
    """A file cannot be read or written."""


class MissingFileError(FileError, FileNotFoundError):
    """A file does not exist."""


class TooLargeError(MorgpuError, MemoryError):
    """The work does not fit in memory."""


class ConvergenceWarning(UserWarning):
    """An optimisation stopped early. Its model is stable and can still be certified."""


class CertificateWarning(UserWarning):
    """A result is not proved, or its interval is too wide for `delta` to mean anything."""


@contextmanager
def if_possible() -> Iterator[None]:
    """Suppress a failure that lies in the model. A lack of memory may pass, so no cached value may rest on one."""
    try:
        yield
    except TooLargeError:
        raise
    except MorgpuError:
        pass


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the user's own line."""
    level = 2
    frame = sys._getframe(1)
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("morgpu."):
        level += 1
        frame = frame.f_back
    warnings.warn(message, category, stacklevel=level)
