"""A reduced model as it was given, in the form that the proof takes."""

from dataclasses import replace

from ...backend import HOST
from ...models import LTISystem
from ...models.system import given_form
from ...proving.comparison import NAME
from ...proving.pencil import Pencil
from ...structures.dense import DenseStructure
from ...structures.form import Form
from ...structures.time_base import Continuous, TimeBase


def as_given(system: LTISystem, base: TimeBase) -> tuple[DenseStructure, Form]:
    """A part of a reduced model with its own E, in its own states, as `base` makes it stable; on the host."""
    backend, form = HOST, given_form(system.to(HOST))
    form = replace(form, pencil=Pencil(*form.pencil.dense(backend)))
    if system.E is not None and base != Continuous():  # balls about the rounded E⁻¹A and E⁻¹B hold both its forms
        own = DenseStructure(form.pencil, NAME, backend, is_scaled=False)
        form = replace(form, pencil=Pencil(own.enclosure, None), B=form.B and own.enclose_input(form.B)[0])
    form = base.stable_form(form, NAME)
    return DenseStructure(form.pencil, NAME, backend, is_scaled=False), form
