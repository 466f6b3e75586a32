"""The error map with the smallest allowance."""

from ..backend import Array
from ..proof.arithmetic.rounding import Ball
from ..proof.expansions.basis import Basis
from ..proof.expansions.comparison import Comparison
from ..proof.expansions.error_map import ResponseMap, less_reduced_response
from .comparison import compare

_GOOD_ENOUGH = 4  # times the full model's own allowance, which no scaling of the reduced one lowers


def error_map(basis: Basis, output: ResponseMap, A: Ball, C: Ball, state_map: Array) -> ResponseMap:
    """The `output` in this basis less C e^{At} state_map x0."""

    def judge(comparison: Comparison) -> tuple[float, ResponseMap]:
        error = less_reduced_response(output, comparison, state_map)
        return error.allowance.worst(), error

    return compare(basis, A, C, judge, _GOOD_ENOUGH * output.allowance.worst())
