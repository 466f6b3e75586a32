"""The interval and the verdict of each sample (Lemma 22). kernels/enclose.cu must match it."""

from typing import NamedTuple, cast

from ...backend import Array, backend_of
from ...backend.linalg import column_squares, norm
from ..arithmetic.rounding import SAFETY, UNIT, lapack_error
from .enclosure import Enclosure, Stage

PRECISION = 1e-5  # an interval is final once truncation widens it by no more than this share
SAFE_SQUARES = (1e-80, 1e80)  # squared norms of states for which no square overflows or vanishes


class Bounds(NamedTuple):
    """One entry for each sample."""

    delta: Array
    lower: Array
    upper: Array
    total: Array
    accepted: Array
    rounding: Array  # the allowance within lower and upper
    coarse: Array  # more rows would narrow the interval
    unsafe: Array  # zero, extreme or not finite: the other entries mean nothing yet


def perpendicular_error(stage: Stage) -> float:
    """‖x⊥‖² is a difference of squares, so it is uncertain by this share of ‖x‖²."""
    return 16 * (stage.rows.shape[1] + 8) * UNIT + stage.guide_error


def safe_squares(stage: Stage) -> tuple[float, float]:
    return SAFE_SQUARES if stage.is_ordinary else (1.0, 0.0)


def interval(stage: Stage, Y: Array, squares: Array, forced: Array | float, limit: Array | float) -> Bounds:
    """The interval and the verdict, from Y = stage.rows @ X and the squared norms of the samples (or of one)."""
    xp = backend_of(Y).xp
    split = stage.guides + stage.allowance_rows
    head = column_squares(Y[split:, ...]) if Y.shape[0] > split else xp.zeros_like(squares)
    size = xp.sqrt(squares)
    rounding = stage.allowance * size
    if stage.allowance_rows:
        rounding = rounding + SAFETY * xp.sqrt(column_squares(Y[stage.guides : split, ...]))
    b, outside = cast(Array, 0.0), size
    if stage.guides:
        along = Y[: stage.guides, ...]
        b = xp.sqrt(column_squares(stage.rest @ along))
        outside = xp.sqrt(_positive(squares - column_squares(along)) + perpendicular_error(stage) * squares)
    least = most = head
    if stage.row_errors is not None:
        cross = 2 * outside * (stage.row_errors @ abs(Y[split:, ...]))
        least, most = _positive(head - cross), head + cross + outside**2 * column_squares(stage.row_errors)
    if stage.guides or stage.tail or stage.row_errors is not None:
        a = stage.tail * outside
        delta, low, high = xp.sqrt(head + b * b), xp.sqrt(least + _positive(b - a) ** 2), xp.sqrt(most + (b + a) ** 2)
    else:
        delta = low = high = xp.sqrt(head)
    upper = high + rounding
    total = forced + upper
    coarse = high - low > PRECISION * delta + rounding
    smallest, largest = safe_squares(stage)
    unsafe = ~((squares >= smallest) & (squares <= largest))
    return Bounds(delta, _positive(low - rounding), upper, total, total <= limit, rounding, coarse, unsafe)


def state_errors(enclosure: Enclosure, stage: Stage, Y: Array, squares: Array) -> tuple[Array, Array]:
    """For the first state of a trace (Lemma 31): the norm of what the stage leaves out, and the allowance."""
    assert enclosure.lift is not None
    split = stage.guides + stage.allowance_rows
    along, special, head = ((part**2).sum(axis=0) for part in (Y[: stage.guides], Y[stage.guides : split], Y[split:]))
    outside = (_positive(squares - along) + perpendicular_error(stage) * squares) ** 0.5
    tail = stage.tail + (0.0 if stage.row_errors is None else norm(stage.row_errors))
    lifting = 4 * lapack_error(enclosure.lift) * (head**0.5 + norm(enclosure.coupling) * along**0.5)
    return SAFETY * tail * outside, SAFETY * (stage.allowance * squares**0.5 + SAFETY * special**0.5 + lifting)


def widened(bounds: Bounds, more: Array, forced: Array | float, limit: Array | float) -> Bounds:
    """The bounds and the verdict with `more` in each sample's allowance."""
    lower, upper = _positive(bounds.lower - more), bounds.upper + more
    total = forced + upper
    return Bounds(
        bounds.delta, lower, upper, total, total <= limit, bounds.rounding + more, bounds.coarse, bounds.unsafe
    )


def _positive(x: Array) -> Array:
    return 0.5 * (x + abs(x))
