"""Section 6 of the paper, as it is printed. Nothing here is adjusted to match its tables."""

from dataclasses import dataclass

import numpy as np

from .. import literature
from .._progress import stage
from ..backend import to_host
from ..certification import Certifier
from ..errors import InputError
from ..examples import ConvectionDiffusion
from ..models import LTISystem
from ..reduction import reduce
from ..simulation import CumulatedError, PiecewiseConstant, cumulated_error, input_norm

ORDERS = (12, 18, 24, 30)
METHODS = {"BT": "bt-aug", "IRKA": "irka", "ISRK": "isrk"}
PULSE = PiecewiseConstant([100, 200], [1])
BEAM_ORDER = 348


@dataclass(frozen=True)
class TrainedCase:
    method: str
    error: CumulatedError
    delta: float
    total: float  # with the paper's a-priori alpha
    literature: float
    alpha: float
    forced: float  # alpha times the input norm
    certified: float  # the certificate's total, with the verified alpha
    known: tuple[float, float]  # the interval for the whole error under this input, up to T


@dataclass(frozen=True)
class Entry:
    method: str
    order: int
    simulated: float
    delta: float
    converged: bool

    @property
    def gap(self) -> float:
        return abs(self.delta - self.simulated) / self.simulated


def beam_training_states(beam: LTISystem) -> np.ndarray:
    if (beam.order, beam.inputs, beam.outputs) != (BEAM_ORDER, 1, 1):
        raise InputError(f"the SLICOT beam has {BEAM_ORDER} states, one input and one output, but this is {beam}")
    X0 = np.zeros((BEAM_ORDER, 2))
    X0[4, 0] = 1
    X0[100, 1] = 100
    return X0


def trained_state(beam: LTISystem) -> np.ndarray:
    return beam_training_states(beam) @ [10.0, -1.0]


def trained_case(beam: LTISystem, method: str) -> TrainedCase:
    """Table 1 and Figures 2 and 3: order 30, a pulse as input, T = 1000."""
    x0 = trained_state(beam)
    t = np.union1d(np.linspace(0, 1000, 1001), np.geomspace(1e-2, 10, 60))
    rom = reduce(beam, method, order=30, initial_states=beam_training_states(beam))
    size = input_norm(PULSE, t)
    alpha = rom.alpha or 0.0
    result = Certifier(beam, rom).evaluate(x0, input_norm=size)
    known = Certifier(beam, rom, horizon=t[-1]).evaluate(x0, u=PULSE)
    published_bound = literature.bt_bt_bound if method == "bt-bt" else literature.bt_aug_bound
    return TrainedCase(
        method=method.upper().replace("AUG", "aug"),
        literature=float(published_bound(beam, rom, x0)),
        error=cumulated_error(beam, rom, t, x0=x0, u=PULSE),
        delta=float(result.delta),
        total=alpha * size + float(result.upper),
        alpha=alpha,
        forced=alpha * size,
        certified=float(result.total),
        known=(float(known.lower), float(known.upper)),
    )


def _table(name: str, fom: LTISystem, training: np.ndarray, x0: np.ndarray, end: float) -> list[Entry]:
    table: list[Entry] = []
    with stage(name) as report:
        for label, method in METHODS.items():
            for order in ORDERS:
                rom = reduce(fom, method, order=order, initial_states=training)
                simulated = float(to_host(cumulated_error(fom, rom, [end], x0=x0).total)[0, 0])
                delta = float(Certifier(fom, rom).evaluate(x0).delta)
                entry = Entry(method=label, order=order, simulated=simulated, delta=delta, converged=rom.info.converged)
                table.append(entry)
                report(len(table) / (len(METHODS) * len(ORDERS)))
    return table


def untrained_beam(beam: LTISystem) -> list[Entry]:
    """Table 2: no input, 5 in every entry of x0, T = 10,000."""
    without_input = LTISystem(beam.A, None, beam.C)
    return _table("Table 2", without_input, beam_training_states(beam), x0=np.full(BEAM_ORDER, 5.0), end=1e4)


def convection_diffusion(example: ConvectionDiffusion) -> list[Entry]:
    """Table 3: μ = 3, T = 1."""
    return _table("Table 3", example.system, example.training_states, x0=example.initial_state(3), end=1.0)
