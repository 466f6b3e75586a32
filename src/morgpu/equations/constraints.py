"""Where the algebraic equations and states of a sparse pencil are, in any ordering, and how to scale them."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, maximum_flow

from ..backend.linalg import power_of_two
from .energy import Energy

# Shares of the largest entry in a row of E. Large entries are matched first, since they make the better diagonal.
_LEAST_SHARES = (0.99, 0.1, 1e-3, 0.0)
# Weights of the differential rows and of the violations. Finer meshes need more weight on the violations.
_ROW_WEIGHTS = ((2.0**-3, 2.0**12), (2.0**-3, 2.0**18), (2.0**-4, 2.0**24), (2.0**-8, 2.0**30))


def entries(M: Any, axis: int) -> np.ndarray:
    """The number of nonzero entries in each column (axis 0) or row (axis 1)."""
    return np.asarray((M != 0).sum(axis=axis)).ravel()


def sizes(M: Any, axis: int) -> np.ndarray:
    """The largest magnitude in each column (axis 0) or row (axis 1)."""
    return np.asarray(abs(M).max(axis=axis).toarray()).ravel()


def matching(pattern: Any) -> np.ndarray:
    """For each column a row with an entry there, each row at most once, or −1; as many as possible.

    It is found as a flow, since SciPy's own matching can run for minutes on the pattern of a mesh.
    """
    height, width = pattern.shape
    source = height + width  # the nodes are the rows, the columns, the source and the sink
    sink = source + 1
    network = sp.block_array(
        [
            [sp.coo_array((height, height)), pattern != 0, None, None],
            [None, None, sp.coo_array((width, 1)), sp.coo_array(np.ones((width, 1)))],
            [sp.coo_array(np.ones((1, height))), None, None, None],
            [sp.coo_array((1, height)), None, None, None],
        ]
    )
    flow = maximum_flow(sp.csr_array(network, dtype=np.int32), source, sink).flow
    rows_to_columns = sp.csr_array(flow)[:height, height:source]
    rows, columns = (rows_to_columns > 0).nonzero()
    partners = np.full(width, -1)
    partners[columns] = rows
    return partners


def has_full_pattern(M: Any) -> bool:
    """Whether some values make a square matrix of this pattern regular."""
    return bool(M.diagonal().all() or (matching(M) >= 0).all())


def equation_order(A: Any, E: Any) -> np.ndarray | None:
    """The equation for each state: the one with its derivative, else an algebraic one, by preference its own.

    None if the nonzero rows of E have too few columns to be independent.
    """
    is_differential = entries(E, 1) > 0
    equations = _differential_equations(E, is_differential)
    if equations is None:
        return None
    algebraic = np.flatnonzero(~is_differential)
    free = np.flatnonzero(equations < 0)
    if len(free):
        block = sp.csr_array(A)[algebraic][:, free]
        if not block.diagonal().all():
            partners = matching(block)
            is_matched = partners >= 0
            equations[free[is_matched]] = algebraic[partners[is_matched]]
    equations[equations < 0] = np.setdiff1d(algebraic, equations)
    return equations


def _differential_equations(E: Any, is_differential: np.ndarray) -> np.ndarray | None:
    """For each state a row of E with its derivative, or −1. None unless every nonzero row finds a state."""
    needed = is_differential.sum()
    equations = np.where(E.diagonal() != 0, np.arange(E.shape[0]), -1)
    if (equations >= 0).sum() >= needed:
        return equations
    shares = sp.diags_array(1 / np.where(is_differential, sizes(E, 1), 1.0)) @ abs(E)
    for least in _LEAST_SHARES:
        equations = matching(shares > least)
        if (equations >= 0).sum() >= needed:
            return equations
    return None


def state_rates(A: Any, inverse_mass: np.ndarray) -> np.ndarray:
    """About how fast each state moves: √(Σⱼ |Fᵢⱼ Fⱼᵢ|) for F = diag(`inverse_mass`) A, whatever the units of states."""
    F = sp.diags_array(inverse_mass) @ abs(A)
    return np.asarray(np.sqrt(F.multiply(F.T).sum(axis=1)))


def typical_rate(A: Any, E: Any) -> float:
    """A power of two amid the rates of the differential states, for equations in `equation_order`."""
    mass = np.abs(E.diagonal())
    inverse_mass = np.divide(1, mass, out=np.zeros_like(mass), where=mass > 0)
    rates = state_rates(A, inverse_mass)
    typical = np.median(rates[rates > 0]) / 4 if rates.any() else 1.0
    return float(power_of_two(np.asarray(typical)))


def row_factors(A: Any, E: Any, rows: np.ndarray) -> np.ndarray:
    """For the chosen `rows` of A, powers of two that bring them to the size of E at the states they tie; else 0."""
    mass = sizes(E, 0)
    mass = np.where(mass > 0, mass, np.median(mass[mass > 0]))
    row_sizes = power_of_two(sizes(A @ sp.diags_array(1 / mass), 1))
    return np.where(rows, 1.0, 0.0) / row_sizes


def reached(M: Any, sources: np.ndarray) -> np.ndarray:
    """Which entries of M⁻¹b can be nonzero, whatever the values in M, if b is nonzero only at the `sources`."""
    order = len(sources)
    rows = matching(M)
    influence = sp.csr_array(M != 0)[rows].T
    to_sources = sp.coo_array(sources[rows][None])  # from one more node, where the search starts
    graph = sp.block_array([[influence, sp.coo_array((order, 1))], [to_sources, None]])
    visited = breadth_first_order(sp.csr_array(graph), order, return_predecessors=False)
    return np.isin(np.arange(order), visited)


def constraint_energies(E: Any, algebraic: np.ndarray, multipliers: np.ndarray) -> Iterator[Energy]:
    """For a regularised E: the model's own energy, and the squares of the rows of E x.

    Those of the algebraic rows are the violations, which decay by themselves. The others hold the multipliers.
    """
    own = np.where(algebraic, 0.0, np.sign(E.diagonal()))
    overlap = np.asarray(E.multiply(E.T).sum(axis=1))[multipliers]
    row_squares = E.multiply(E).sum(axis=1)[multipliers]
    own[multipliers] = np.sign(overlap) * power_of_two(np.abs(overlap) / row_squares)
    inverse_sizes = 1 / power_of_two(sizes(E, 1))
    for on_differential, on_violations in _ROW_WEIGHTS:
        on_others = on_differential if multipliers.any() else 0.0
        weights = np.where(algebraic, on_violations, on_others)
        yield Energy([sp.diags_array(own), sp.diags_array(weights * inverse_sizes) @ E])
