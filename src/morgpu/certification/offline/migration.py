"""From each earlier format of a saved certifier to the next. The header and the arrays are changed in place."""

import math
from typing import Any

import numpy as np

from ...integration.steps import steps_before

Header = dict[str, Any]
_TRACES = ("error_trace", "output_trace")
_MAPS_AS_WRITTEN = ("error", "output", "ceiling", "error_trace_map", "output_trace_map")
_REBUILD = "build a new certifier from the full model and `.rom`"
_LOST_ENERGY = f"this file of format version 2 lacks the energy matrix of its error map; {_REBUILD}"
_OTHER_STEPS = f"this file of format version 2 counted another number of steps in its horizon; {_REBUILD}"


def from_version_1(header: Header) -> None:
    """Version 1 has only the a-priori alpha, which nothing verified. With no input there is nothing to verify."""
    alpha = header["alpha"]
    has_no_input = alpha == 0 and not header["shared"] and "forced_A" not in header["arrays"]
    header["forced_bound"] = None if alpha is None else {"alpha": alpha, "proved": has_no_input}
    if alpha is not None and not has_no_input:
        header["alpha_is_bound"] = False
    for part in (header["error"], header["output"]):
        part |= {"allowance_rows": part["drifts"], "allowance": part["slack"], "exponent": 0, "cause": ""}
    header |= {"ceiling": None, "dt": None, "assumption": ""} | dict.fromkeys(_TRACES)


def from_version_2(header: Header, arrays: dict[str, np.ndarray]) -> None:
    """Version 2 has one allowance for all inputs, one energy matrix for all maps, and a looser rule for steps."""
    for part in _TRACES:
        if trace := header[part]:
            inputs = arrays[f"{part}_F"].shape[1]
            arrays[f"{part}_input_allowances"] = np.full(inputs, trace["input_allowance"])
            arrays[f"{part}_input_exponents"] = np.zeros(inputs)
            trace |= {"output_exponent": 0, "in_users_units": True}
    _assign_energy(header)
    horizon = header["horizon"]
    dt = header["dt"]
    if horizon and dt and _steps_in_version_2(horizon, dt) != steps_before(horizon, dt):
        _withdraw_proof(header, _OTHER_STEPS)


def _assign_energy(header: Header) -> None:
    """Give each map its energy matrix, or else give up the map or the proof.

    The stored matrix is that of the last map that has one.
    All maps but the ceiling come from one model, damped or not, and share its matrix. The ceiling's is that of the
    undamped model. It is the same one if the other maps are undamped too.
    """
    owners = [part for part in _MAPS_AS_WRITTEN if header.get(part) and header[part].get("energy")]
    for part in owners:
        header[part]["energy"]["matrix"] = "energy"
    others = [part for part in owners if part != "ceiling"]
    if "ceiling" not in owners or not others or _is_undamped(header, others):
        return
    if owners[-1] == "ceiling":
        _withdraw_proof(header, _LOST_ENERGY)
    else:  # the ceiling only lowers some upper bounds
        header["ceiling"] = None


def _is_undamped(header: Header, others: list[str]) -> bool:
    """Whether the maps named in `others` come from the undamped model, as the ceiling does.

    A trace says so. Otherwise only one run of the solver gives two maps the same residual, to the last bit.
    """
    if header["error_trace"]:
        return not header["error_trace"]["rate"]

    def measured(part: str) -> tuple[float, float]:
        """What the solver measured of the energy allowance, free of the map's own exponent."""
        energy = header[part]["energy"]
        return energy["error"], math.ldexp(energy["scale"], header[part]["exponent"])

    return any(measured(part) == measured("ceiling") for part in others)


def _steps_in_version_2(horizon: float, dt: float) -> int:
    """The number of steps that version 2 counted in this horizon. Its numbers are part of that format."""
    steps = min(horizon / dt, 2.0**62)
    return max(1, math.ceil(steps - min(1e-12 * steps, 0.25)))


def _withdraw_proof(header: Header, reason: str) -> None:
    """Mark the intervals as not proved, unless they are so already."""
    if header["is_bound"]:
        header |= {"is_bound": False, "assumption": reason}
