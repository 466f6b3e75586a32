"""Which ordinary form a model with a singular E gets."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..backend import HOST, Backend
from ..equations.constraints import entries
from ..equations.staircase import FinitePart, finite_part, singular_pencil
from ..errors import InputError, SingularError
from ..proof.arithmetic.rounding import Ball
from ..proof.kinds.maps import Explicit
from ..proving.pencil import Pencil, dense_ball
from .form import Form
from .semi_explicit import semi_explicit_form

_STAIRCASE_LIMIT = 2500
_PROPER = 1e-9  # of the terms that it is a sum of: a smaller derivative of the input is taken for rounding


def has_algebraic_part(pencil: Pencil) -> bool:
    """Whether E has a row or a column of zeros."""
    if pencil.E is None:
        return False
    E = pencil.E.to(HOST).mid if isinstance(pencil.E, Ball) else pencil.E.mid
    return not (entries(E, 0).all() and entries(E, 1).all())


def ordinary_form(form: Form, backend: Backend, solver: str, is_discrete: bool) -> Form:
    """By the zeros of E where they show all of its rank, which is exact; else by thresholds."""
    pencil = form.pencil
    A, E = pencil.sparse()
    if not all((entries(A.mid, axis) + entries(E.mid, axis)).all() for axis in (0, 1)):
        raise singular_pencil()
    if not E.mid.count_nonzero():
        raise _no_dynamics()
    with suppress(SingularError):
        if has_algebraic_part(pencil):
            found = semi_explicit_form(form, solver, is_discrete)
            return _densified(found, backend) if isinstance(pencil.A, Ball) else found
    if pencil.order > _STAIRCASE_LIMIT and solver != "dense" and not isinstance(pencil.A, Ball):
        raise SingularError(
            "E is singular, and the model is not semi-explicit of index 1, Stokes-like of index 2 or mechanical of "
            "index 3 with all its algebraic equations as zero rows of E, or else its pencil is singular; "
            'eliminate its algebraic states, or pass solver="dense" (--solver dense)'
        )
    return _by_thresholds(form)


def _densified(form: Form, backend: Backend) -> Form:
    A, E = form.pencil.dense(backend)
    return replace(form, pencil=replace(form.pencil, A=A, E=E))


def _no_dynamics() -> InputError:
    return InputError("the model has no differential states, so its free response is zero and nothing can be reduced")


def _by_thresholds(form: Form) -> Form:
    A, E = (dense_ball(M, HOST).mid for M in form.pencil.sparse())
    C, B = form.C.to(HOST).mid, form.B.to(HOST).mid if form.B else np.zeros((len(A), 0))
    part = finite_part(A, E, B)
    if not len(part.A):
        raise _no_dynamics()
    scale = np.linalg.norm(C, axis=1)[:, None]
    is_improper = any(
        (np.abs(C @ z) > _PROPER * scale * np.linalg.norm(z, axis=0) + floor).any() for z, floor in _slopes(part, scale)
    )
    return Form(
        Pencil.of(part.A, part.E),
        form.B and Ball(part.B),
        Ball(C @ part.exit),
        form.B and form.feedthrough(C) + Ball(C @ part.direct[0]),
        Explicit(Ball(part.entry)),
        Explicit(Ball(part.exit)),
        f"the {len(A) - len(part.A)} algebraic states were found by taking singular values of E below "
        f"{part.threshold:.0e} of the largest for zero",
        False if is_improper else None,
        f"{len(A) - len(part.A):,} algebraic states, of index {len(part.direct)}, found by a threshold",
    )


def _slopes(part: FinitePart, scale: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The states' share of each derivative of the input, and the size in the outputs below which it is rounding."""
    time = part.time
    states = np.linalg.norm(part.direct[0], axis=0) + time * np.linalg.norm(
        part.exit @ np.linalg.solve(part.E, part.B), axis=0
    )
    for k, z in enumerate(part.direct[1:], 1):
        yield z, _PROPER * scale * states * time**k
