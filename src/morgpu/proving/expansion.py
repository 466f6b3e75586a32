"""Proposals for the expansion of a dense model: from its modes, or from a factor of its Gramian."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from ..backend import EPS, HOST, Array, backend_of, to_host
from ..backend.linalg import norm, svd
from ..backend.threads import run_all
from ..equations.hammarling import ModalExpansion
from ..errors import MorgpuError
from ..proof.arithmetic.rounding import Ball
from ..proof.decay.protocol import Decay
from ..proof.expansions.basis import output_normal
from ..proof.expansions.expansion import Expansion, check_expansion
from ..proof.expansions.factor import Factor
from .decay import decay_of_basis

_CUTS = (1, 8, 64, 1e3, 1e4, 1e5, 1e6)  # times eps and the largest singular value: where the factor's error may lie
_WORTH_A_CUT = 0.7  # of the residual before it


def expand_modal(A: Ball, C: Ball, proposal: ModalExpansion, decay: Decay) -> Expansion:
    """The checked expansion of C e^{At}, from its modes."""
    basis = output_normal(proposal.lower(), proposal.G, decay_of_basis)

    def prepare_for_certifier() -> None:
        """Every certifier needs these next. They are mostly passes over entries, which leave a core idle."""
        with suppress(MorgpuError):
            _ = basis.exact_S
            _ = decay.l2

    check = partial(check_expansion, A, C, basis, proposal.rows, decay, is_hessenberg=True)
    tasks: list[Callable[[], Any]] = [check, prepare_for_certifier]
    found: Expansion = run_all(tasks, HOST)[0]
    return replace(found, factor=Factor(proposal.rows, is_ordered=True))


def expand_dense(A: Ball, C: Ball, Z: Array, decay: Decay) -> Expansion:
    """The checked expansion of C e^{At}, from a factor Z = U diag(σ) Vᵀ of its observability Gramian."""
    backend = backend_of(Z)
    if Z.shape[1]:
        U, sigma, _ = svd(Z)
    else:
        U = Z
        sigma = backend.zeros(0)
    values = to_host(sigma)
    projected_A = U.T @ A.mid @ U
    projected_C = C.mid @ U

    def truncated(rank: int) -> Expansion:
        """Of each pair of entries of S, the lower one is taken from A: it is not amplified by σᵢ/σⱼ."""
        kept = sigma[:rank]
        S = kept[:, None] * projected_A[:rank, :rank] / kept
        basis = output_normal(S, projected_C[:, :rank] / kept, decay_of_basis)
        return check_expansion(A, C, basis, (U[:, :rank] * kept).T, decay)

    # Directions at the level of the factor's own error harm the residual: cut where it is least.
    ranks = [int((values > cut * EPS * values.max(initial=0.0)).sum()) for cut in _CUTS]
    highest, *lower_ranks = dict.fromkeys(ranks)
    best = truncated(highest)
    for rank in lower_ranks:
        trial = truncated(rank)
        if _state_error(trial) > _WORTH_A_CUT * _state_error(best):
            break
        best = trial
    return best


def _state_error(expansion: Expansion) -> float:
    return 0.0 if expansion.state_residual is None else norm(expansion.state_residual)
