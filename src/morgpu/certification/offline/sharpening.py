"""When a dearer expansion of the full model is worth its cost. Every expansion gives valid bounds."""

from collections.abc import Callable, Iterable
from typing import TypeVar

import numpy as np

from ...backend import Array, backend_of, to_host
from ...backend.arrays import host_copies
from ...backend.linalg import power_of_two, row_norms, unit_scale, unscale_rows
from ...backend.wide import stacked_product
from ...errors import ConvergenceError, MorgpuError, SingularError, UndecidedError
from ...models.dynamics import Dynamics
from ...proof.decay.allowance import Allowance
from ...proof.expansions.error_map import ResponseMap
from ...proof.expansions.expansion import Expansion

T = TypeVar("T")
WIDE = 3e-3  # an allowance above this share of the error is worth a sharper expansion
WIDE_FOR_PEAKS = 1e-4  # a stiff model's peak gets a larger share of it
WIDE_FOR_INPUTS = 1e-5  # a record of n samples multiplies the share by about √n
WIDE_FOR_INPUTS_IF_SMALL = 1e-8  # where every expansion takes under a second
SMALL = 200  # states
WORTH_SHARPENING = 2500  # states, for the sake of inputs
_NEGLIGIBLE = 1e-7  # of the output: an error below it counts as this much
_LARGE, _NEGLIGIBLE_IF_LARGE = 10_000, 1e-5  # states; then a second expansion takes many seconds
_PROBES = 8


def narrowest(
    expansions: Iterable[tuple[Dynamics, Expansion]],
    attempt: Callable[[Dynamics, Expansion], tuple[float, T]],
    enough: float,
) -> T:
    """The result of the first attempt whose width is small enough, or else of the narrowest. Each is valid."""
    found, failures = list[tuple[float, T]](), list[MorgpuError]()
    for expansion in expansions:
        try:
            found.append(attempt(*expansion))
        except (UndecidedError, SingularError, ConvergenceError) as error:
            failures.append(error)
        if found and found[-1][0] <= enough:
            break
    if not found:
        raise failures[0]
    return min(found, key=lambda pair: pair[0])[1]


def probe_states(training: Array | None, dynamics: Dynamics) -> Array:
    """A few states that stand for the user's: training states, and random ones in either scaling."""
    backend, weights = dynamics.backend, dynamics.state_weights
    order = dynamics.structure.order if weights is None else weights.shape[0]
    random = backend.xp.concat(
        [unscale_rows(backend.random(order, 1), weights), backend.random(order, 1, seed=1)], axis=1
    )
    if training is None:
        return random
    return backend.xp.concat([training[:, :: -(-training.shape[1] // _PROBES)] / unit_scale(training), random], axis=1)


def width(error: ResponseMap, output_rows: Array, X: Array) -> float:
    """The largest allowance among the states X, as a share of their error. An error near rounding counts as larger."""
    X = X / power_of_two(backend_of(X).xp.max(abs(X), axis=0))
    negligible = _NEGLIGIBLE_IF_LARGE if X.shape[0] > _LARGE else _NEGLIGIBLE
    with np.errstate(all="ignore"):
        *products, output = host_copies(*(block @ X for block in (*error.blocks, output_rows)))
        errors = stacked_product(error.coefficients, products, slice(None))
        sizes = row_norms(errors.T) + negligible * row_norms(output.T)
        allowances = (error.allowance + Allowance(error.rounding())).values(X) + (
            error.energy.values(X) if error.energy else 0.0
        )
        allowances = to_host(allowances)
        shares = np.where(allowances == 0, 0.0, allowances / sizes)
        return float(np.nan_to_num(shares, nan=np.inf, posinf=np.inf).max())
