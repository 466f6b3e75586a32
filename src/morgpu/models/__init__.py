"""Full and reduced models."""

from .reduced import ReducedModel, ReductionInfo
from .system import LTISystem

__all__ = ["LTISystem", "ReducedModel", "ReductionInfo"]
