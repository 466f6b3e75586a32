"""From samples and a tolerance to a certified model."""

from .loop import FitError, fit
from .selection import smallest_certified

__all__ = ["FitError", "fit", "smallest_certified"]
