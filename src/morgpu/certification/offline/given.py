"""A reduced model as it was given, in the form that the proof takes."""

from dataclasses import replace

from ...backend import HOST
from ...models import LTISystem, ReducedModel
from ...models.reduced import given_parts
from ...models.system import given_form
from ...proving.comparison import NAME
from ...proving.pencil import Pencil
from ...structures.dense import DenseStructure
from ...structures.form import Form
from ...structures.time_base import Continuous, TimeBase
from ...structures.underflow import range_fault


def as_given(system: LTISystem, base: TimeBase) -> tuple[DenseStructure, Form]:
    """A part of a reduced model with its own E, in its own states, as `base` makes it stable; on the host."""
    form = given_form(system.to(HOST))
    A, E = form.pencil.dense(HOST)
    form = replace(form, pencil=Pencil(A, E))
    if system.E is not None and base != Continuous():  # balls about the rounded E⁻¹A and E⁻¹B hold both its forms
        own = DenseStructure(form.pencil, NAME, HOST, is_scaled=False)
        pencil = Pencil(own.enclosure, None)
        B = None if form.B is None else own.enclose_input(form.B)[0]
        form = replace(form, pencil=pencil, B=B)
    form = base.stable_form(form, NAME)
    return DenseStructure(form.pencil, NAME, HOST, is_scaled=False), form


def reduced_range_fault(rom: ReducedModel) -> str:
    """The `range_fault` of the first part that has one, as it was given."""
    parts = [part for part in given_parts(rom) if part is not None]
    faults = (range_fault(given_form(part), NAME, is_discrete=part.dt is not None) for part in parts)
    return next(filter(None, faults), "")
