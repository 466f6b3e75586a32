"""A system in the basis of its eigenvectors, from the matrices as they were passed."""

import numpy as np
import scipy.sparse as sp
from flint import acb, acb_mat, arb, fmpq, fmpq_mat

BITS = 384
HIGHEST_INDEX = 3


class Undecided(Exception):
    """The balls are too wide to judge a case."""


def dense(M):
    if sp.issparse(M):
        return M.toarray()
    return np.asarray(M)


def balls(M):
    return acb_mat(dense(M).tolist())


def entries(M):
    """A matrix of balls as an array, for work entry by entry."""
    return np.array(M.entries(), dtype=object).reshape(M.nrows(), M.ncols())


def zeros(*shape):
    return np.full(shape, acb(0), dtype=object)


def normalised(values):
    """An array of balls as a scale times complex doubles of size at most 1, so that nothing overflows."""
    scale = max(value.abs_upper() for value in values.flat)
    if not scale.is_finite():
        raise Undecided("a ball is infinite")
    if scale == 0:
        scale = arb(1)
    return scale, (values / scale).astype(complex)


def rational(x):
    return fmpq(*float(x).as_integer_ratio())


def rationals(M):
    return fmpq_mat([[rational(x) for x in row] for row in dense(M)])


def row_basis(M):
    echelon, rank = M.rref()
    return fmpq_mat(echelon.tolist()[:rank])


def finite_part(A, B, C, E):
    """Exact A, B, C, D and state map of the finite poles of a proper system with a singular E and a regular A."""
    M = A.solve(E)
    G = A.solve(B)
    settled = M**HIGHEST_INDEX
    V = row_basis(settled.transpose()).transpose()
    W = row_basis(settled)
    L = (W * V).solve(W)
    algebraic = G - V * L * G
    if any((C * M * algebraic).entries()) or any((C * M * M * algebraic).entries()):
        raise Undecided("the model is improper")
    J = (L * M * V).inv()
    return J, J * L * G, C * V, -C * algebraic, L


def ordinary_form(system):
    """Exact A, B, C, D and state map of the same system with E = I."""
    A = rationals(system.A)
    B = rationals(np.zeros((system.order, 1)) if system.B is None else system.B)
    C = rationals(system.C)
    D = fmpq_mat(C.nrows(), B.ncols()) if system.D is None else rationals(system.D)
    identity = rationals(np.eye(system.order))
    if system.E is None:
        return A, B, C, D, identity
    E = rationals(system.E)
    if E.det() != 0:
        return E.solve(A), E.solve(B), C, D, identity
    A, B, C, constant, state_map = finite_part(A, B, C, E)
    return A, B, C, D + constant, state_map


class Modes:
    """ż = diag(rates) z + Bu, y = Cz + Du with z0 = left @ x0. In discrete time ż stands for z[k + 1] − z[k].

    The poles must be simple. The rate of an integrator is exactly zero.
    """

    def __init__(self, system):
        A, B, C, D, state_map = ordinary_form(system)
        self.is_discrete = system.dt is not None
        if self.is_discrete:
            A -= rationals(np.eye(A.nrows()))
        try:
            rates, left, right = acb_mat(A).eig(left=True, right=True)
        except ValueError as error:
            raise Undecided("the poles cannot be told apart") from error
        if any(rate.contains(0) for rate in rates) and A.det() != 0:
            raise Undecided("a pole cannot be told from an integrator")
        self.rates = [acb(0) if rate.contains(0) else rate for rate in rates]
        self.left = left * acb_mat(state_map)
        self.B = entries(left * acb_mat(B))
        self.C = entries(acb_mat(C) * right)
        self.D = entries(acb_mat(D))

    @property
    def stable(self):
        growth = [rate.real for rate in self.rates]
        if self.is_discrete:
            growth = [abs(1 + rate) - 1 for rate in self.rates]
        if any(g >= 0 for g in growth):
            return False
        if all(g < 0 for g in growth):
            return True
        raise Undecided("a pole may lie on the edge of stability")
