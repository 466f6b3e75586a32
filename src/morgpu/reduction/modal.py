"""Modal truncation of a structure, alone or augmented with static responses and training states."""

import numpy as np

from ..backend import Array, to_host
from ..equations.vibration import Vibrations
from ..errors import InputError
from ..models import LTISystem, ReducedModel, ReductionInfo
from ..models.mechanics import Mechanics, mechanics
from ..models.reduced import on_shapes

MODAL_METHODS = ("modal", "modal-aug")


def reduce_modal(fom: LTISystem, method: str, order: int | None, X0: Array | None) -> ReducedModel:
    """The projection on order / 2 shapes that make M and K diagonal, on the host."""
    if order is None:
        raise InputError(f'{method!r} has no Hankel singular values for tol; give order, or use fit(method="{method}")')
    count, is_odd = divmod(order, 2)
    if is_odd:
        raise InputError(f"order is {order}, but it counts states and each shape has two; for k shapes pass 2k")
    full = mechanics(fom)
    vibrations = vibrations_of(full)
    if method == "modal":
        shapes = vibrations.lowest(count).shapes
    else:
        training = np.zeros((fom.order, 0)) if X0 is None else to_host(X0)
        shapes = augmented_shapes(vibrations, full.B, full.displacements(training), count)
    found = shapes.shape[1]
    if found > count:
        raise InputError(
            f"the static responses to B and the training states alone take more than the {count} shapes of "
            f"order {order}; choose a larger order, or pass fewer states"
        )
    if found < count:
        raise InputError(f"order {order} asks for {count} shapes, but the structure has only {found} modes")
    return on_shapes(fom, full, shapes, ReductionInfo(method))


def vibrations_of(full: Mechanics) -> Vibrations:
    if not full.is_symmetric:
        raise InputError(
            "modes need symmetric M and K, and no scaling of this model's equations gives them; pass M, damping and K "
            'to LTISystem.second_order as they were assembled, or use a method such as "bt"'
        )
    return Vibrations(full.M, full.K)


def augmented_shapes(vibrations: Vibrations, loads: np.ndarray | None, vectors: np.ndarray, count: int) -> np.ndarray:
    """`count` shapes that span the static responses to `loads`, the `vectors`, and the lowest modes that have room.

    They are fewer if the modes run out, and one more if there is no room even without a mode.
    """
    if loads is None:
        loads = vectors[:, :0]
    mode_count = max(count - loads.shape[1] - vectors.shape[1], 0)
    while True:
        modes = vibrations.lowest(mode_count).shapes
        others = np.hstack([vibrations.static(loads, modes), vectors])
        most = count if mode_count else count + 1
        shapes = vibrations.extended(modes, others, most)
        missing = count - shapes.shape[1]  # as many as were zero or dependent
        if missing <= 0 or modes.shape[1] < mode_count:
            return vibrations.decoupled(shapes).shapes
        mode_count += missing
