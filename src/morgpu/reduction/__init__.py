"""Model reduction: one family of methods a file."""

from .methods import METHODS, hankel_singular_values, reduce

__all__ = ["METHODS", "hankel_singular_values", "reduce"]
