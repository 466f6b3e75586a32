"""What a user must not overlook: a missing proof, and an interval too wide to use."""

import math
from collections.abc import Callable

import numpy as np

from ..backend import Array, backend_of, to_host
from ..errors import CertificateWarning, ProofError, warn

NO_FORCED_PROOF = (
    "the bound on the forced error is not proved: rounding left it, or that the model is proper, unverified; or it "
    "comes from a file of format version 1, for which a new certifier can be built from the full model and `.rom`"
)
_HARMLESS = 1e-6  # of the output's norm: an error below it is as good as none, whatever its digits
_WIDE = 2  # times delta: with a larger upper bound, not one digit of delta is sure
_LOOKED_AT = 8  # of the widest samples, and as many spread over all wide ones: each costs the norm of its output


def report_unproved(reason: str, require_proof: bool) -> None:
    """Warn that a result is not proved, or raise if a proof is required."""
    if require_proof:
        raise ProofError(f"a proof is required, but {reason}")
    warn(reason, CertificateWarning)


def report_width(delta: Array, upper: Array, output_norm: Callable[[int], float], cause: str) -> None:
    """Warn if `upper` is above twice `delta`, and above a millionth of the output's norm, for one of the samples."""
    with np.errstate(all="ignore"):
        if not bool(backend_of(upper).xp.any(upper > _WIDE * delta)):
            return
        delta = to_host(delta)
        upper = to_host(upper)
        wide = np.flatnonzero(upper > _WIDE * delta)
    largest = wide[np.argsort(-upper[wide])[:_LOOKED_AT]]
    spread = wide[:: math.ceil(len(wide) / _LOOKED_AT)]
    for j in np.union1d(largest, spread).tolist():
        if upper[j] > _HARMLESS * output_norm(j):
            because = cause or "rounding in the solvers is as large as the error"
            warn(
                f"the interval is too wide for delta to mean anything (upper is {upper[j]:.1e} where delta is "
                f"{delta[j]:.1e}), because {because}; upper is still a bound",
                CertificateWarning,
            )
            return
