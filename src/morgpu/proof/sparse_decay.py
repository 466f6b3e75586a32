"""How much of a trajectory of a sparse pencil there is: proved by its energy, or probed (Lemmas 14 and 15)."""

import math

from ..backend import Array
from ..backend.linalg import norm
from ..equations.adi import Adi
from ..equations.sparse import SparsePencil
from ..equations.spectrum import norm_bound
from .adi import product_rounding
from .decay import UniformDecay
from .definiteness import smallest_eigenvalue
from .rounding import SAFETY, Ball

_PROBES = 6
_CONFIDENCE = 0.1  # six standard normal numbers have a smaller norm with probability 2e-8


def dissipative_decay(pencil: SparsePencil) -> UniformDecay | None:
    """κ² = ‖E‖/(2μ), if E is symmetric positive definite and A + Aᵀ ≤ −2μI."""
    if not pencil.has_symmetric_mass:
        return None
    mu = smallest_eigenvalue((pencil.A + pencil.A.T) * -0.5, pencil.spectrum.slow_mode)
    if not mu or (pencil.has_mass and not smallest_eigenvalue(pencil.E)):
        return None
    return UniformDecay(SAFETY * math.sqrt(norm_bound(pencil.E) / (2 * mu)), proved=True)


def probed_decay(pencil: SparsePencil) -> UniformDecay:
    """κ from ADI steps on random states, which go on until those have decayed. This is evidence, and no proof.

    If the steps' product T has norm below 1, the pencil is stable and κ² ≤ ‖Z‖²/(1 − ‖T‖²), where
    Z x0 are the rows that they give for x0. An unstable part grows instead, and the run fails.
    """
    states = pencil.backend.random(pencil.order, _PROBES)
    run = Adi(pencil, states, transposed=False, tolerance=1e-7, keep=False)
    run.run(_CONFIDENCE / 10 / run.scale)
    contraction = (run.residual + run.dropped) * run.scale / _CONFIDENCE
    return UniformDecay(run.size * run.scale / _CONFIDENCE / math.sqrt(1 - min(contraction, 0.9) ** 2), proved=False)


def mass_solve_error(pencil: SparsePencil, B: Array, X: Array, inverse_norm: float) -> float:
    """A bound on ‖X − E⁻¹B‖, given one on ‖E⁻¹‖."""
    rounding = pencil.backend.asarray(product_rounding(pencil.E.T.tocsr()))
    return inverse_norm * ((Ball(B) - Ball(pencil.mass(X))).norm() + SAFETY * norm(X * rounding))
