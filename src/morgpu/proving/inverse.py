"""The search for a bound on the inverse of a sparse matrix."""

import math

import numpy as np

from ..backend import EPS
from ..backend.sparse import norm_bound
from ..equations.energy import symmetriser
from ..equations.scaling import equilibrium
from ..equations.spectrum import inverse_norm_estimate
from ..errors import SingularError
from ..factorisation import SparseFactor, factorise
from ..proof.arithmetic.inverse import Scaled, SparseInverse, norm_by_columns, norm_by_squares, norm_by_symmetric_part
from ..proof.arithmetic.sparse import SparseBall
from .definiteness import diagonal_below

UNCHECKED = "the norm of the inverse of a large sparse matrix of the model is only estimated"
_SINGULAR = 1e-2  # the condition times eps, from which solves keep no digits to refine
_MOST_PRODUCTS = 2e8  # of entries, to form NᵀN
_WHOLE_INVERSE = 4e9  # the order times the entries of the factors, up to which every column of the inverse is tried
_ESTIMATE_MARGIN = 10  # on an estimate of the norm, which can only be too low


def sparse_inverse(M: SparseBall, name: str) -> SparseInverse:
    """Raises SingularError if M looks singular. Where no bound is found, its norm is estimated and not `proved`."""
    scaled = Scaled.of(M, *equilibrium(M.mid))
    factor = factorise(scaled.N.mid, name)
    estimate = inverse_norm_estimate(factor, M.mid.shape[0])
    if not norm_bound(scaled.N.mid) * estimate * EPS < _SINGULAR:
        raise SingularError(f"{name} is singular to working precision")
    bound = _norm_bound(scaled.N, factor)
    if bound < math.inf:
        return SparseInverse(scaled, factor.solve, bound, proved=True)
    return SparseInverse(scaled, factor.solve, _ESTIMATE_MARGIN * estimate, proved=False)


def _norm_bound(N: SparseBall, factor: SparseFactor) -> float:
    """From the cheapest test that succeeds; infinite if none does."""
    bound = math.inf
    signs = np.sign(N.mid.diagonal())
    if signs.all():
        bound = norm_by_symmetric_part(N, signs * symmetriser(N.mid), diagonal_below)
    row_lengths = np.diff(N.mid.indptr).astype(float)
    if bound == math.inf and np.sum(row_lengths**2) <= _MOST_PRODUCTS:
        bound = norm_by_squares(N, diagonal_below)
    if bound == math.inf and len(signs) * factor.entries <= _WHOLE_INVERSE:
        bound = norm_by_columns(N, factor.solve)
    return bound
