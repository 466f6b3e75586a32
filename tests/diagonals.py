"""The sparse test of definiteness, as one number."""

from morgpu.proof.arithmetic.sparse import SparseBall
from morgpu.proving.definiteness import diagonal_below


def proved_least_eigenvalue(S):
    """A lower bound on the eigenvalues of the symmetric part of S; 0 where none is found."""
    found = diagonal_below(SparseBall.of(S).doubled_part(1))
    return 0.0 if found is None else found.diagonal.min() / 2
