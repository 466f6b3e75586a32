"""Steps that models of first and of second order share when they take their matrices from a file."""

from typing import Any

from .. import checks
from ..backend import HOST
from ..errors import InputError
from .entry import listing
from .variables import Variables, is_one_triangle, option, short_name


def take_square(found: Variables, role: str, *usual: str) -> Any:
    """As `Variables.take`, for a square matrix. Finite-element programs often store only half of a symmetric one."""
    M = found.take(role, *usual)
    if M is None:
        return None
    M = checks.square(role, M, HOST)
    could_be_half = not found.is_named(role) and (role != "A" or found.is_set)
    if could_be_half and is_one_triangle(M):
        name = found.used[role]
        completion = option(**{role: f"sym({name})"})
        found.notice(
            f"{name} has entries in only one triangle, and is taken as it stands; if it is half of a symmetric matrix, "
            f"pass {completion}"
        )
    return M


def as_columns(B: Any, order: int) -> Any:
    """savemat writes a vector as a row."""
    if B is not None and B.shape == (1, order):
        return B.T
    return B


def input_count(B: Any) -> int:
    if B is None:
        return 0
    if B.ndim == 1:
        return 1
    return int(B.shape[1])


def default_output(found: Variables, B: Any, order: int) -> Any:
    """Bᵀ, for a file without C."""
    if B is None:
        raise InputError(
            f"there is neither C nor B, so the model has no output; it holds {listing(found.found)}. "
            f"{suggestion(found, 'BC', order)}. If there is no output matrix, save one beside the others"
        )
    notice = "has no C, so C = Bᵀ is used"
    fitting = [short_name(key) for key, entry in found.unused().items() if entry.shape[1:] == (order,)]
    if any(name[:1] in "Cc" for name in fitting):
        notice += f". {suggestion(found, 'C', order)}"
    found.notice(notice)
    return B.T


def suggestion(found: Variables, roles: str, order: int | None = None) -> str:
    """A sentence that proposes names that begin like the roles (of A, B and C) and have fitting shapes."""
    picks: dict[str, str | None] = {}
    for role in roles:
        for key, entry in found.found.items():
            name = short_name(key)
            if name[:1].upper() == role and _fits(role, entry.shape, order):
                picks[role] = name
                if role == "A":
                    order = entry.shape[0]
                break
    if not picks:
        picks = dict.fromkeys(roles, "NAME")
    return f"Say which is which, as with {option(**picks)}"


def _fits(role: str, shape: tuple[int, ...], order: int | None) -> bool:
    if len(shape) != 2:
        return False
    rows, columns = shape
    if role == "A":
        return rows == columns
    if role == "C":
        return columns == order
    return rows == order
