"""Where the algebraic equations and states of a sparse pencil are, in any ordering, and how to scale them."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import (
    breadth_first_order,
    maximum_flow,
)

from ..backend.linalg import power_of_two
from .energy import Energy


def entries(M: Any, axis: int) -> np.ndarray:
    """The number of nonzero entries in each column (axis 0) or row (axis 1)."""
    return np.asarray((M != 0).sum(axis=axis)).ravel()


def sizes(M: Any, axis: int) -> np.ndarray:
    return np.asarray(abs(M).max(axis=axis).toarray()).ravel()


def matching(pattern: Any) -> np.ndarray:
    """For each column a row with an entry there, each row at most once, or −1; as many as possible.

    It is found as a flow, since SciPy's own matching can run for minutes on the pattern of a mesh.
    """
    height, width = pattern.shape
    edges = [[pattern != 0, None, sp.coo_array((height, 1))], [None, sp.coo_array((width, 1)), np.ones((width, 1))]]
    left = sp.vstack([sp.coo_array((height + width, height)), np.ones((1, height)), sp.coo_array((1, height))])
    network = sp.hstack([left, sp.vstack([sp.block_array(edges), sp.coo_array((2, width + 2))])])
    flow = maximum_flow(sp.csr_array(network, dtype=np.int32), height + width, height + width + 1).flow
    rows, columns = (sp.csr_array(flow)[:height, height : height + width] > 0).nonzero()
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
    equations = np.where(E.diagonal() != 0, np.arange(A.shape[0]), -1)
    shares = sp.diags_array(1 / np.where(is_differential, sizes(E, 1), 1.0)) @ abs(E)
    for least in (0.99, 0.1, 1e-3, 0.0):  # large entries first
        if (equations >= 0).sum() < is_differential.sum():
            equations = matching(shares > least)
    if (equations >= 0).sum() < is_differential.sum():
        return None
    algebraic, free = np.flatnonzero(~is_differential), np.flatnonzero(equations < 0)
    if len(free) and not (block := sp.csr_array(A)[algebraic][:, free]).diagonal().all():
        partners = matching(block)
        equations[free[partners >= 0]] = algebraic[partners[partners >= 0]]
    equations[equations < 0] = np.setdiff1d(algebraic, equations)
    return equations


def typical_rate(A: Any, E: Any) -> float:
    """A power of two amid the rates of the differential states, for equations in `equation_order`."""
    mass = np.abs(E.diagonal())
    A = sp.diags_array(np.divide(1, mass, out=np.zeros_like(mass), where=mass > 0)) @ abs(A)
    rates = np.sqrt(A.multiply(A.T).sum(axis=1))
    return float(power_of_two(np.asarray(np.median(rates[rates > 0]) / 4 if rates.any() else 1.0)))


def row_factors(A: Any, E: Any, rows: np.ndarray) -> np.ndarray:
    """For the chosen `rows` of A, powers of two that bring them to the size of E at the states they tie; else 0."""
    mass = sizes(E, 0)
    mass = np.where(mass > 0, mass, np.median(mass[mass > 0]))
    return rows / power_of_two(sizes(A @ sp.diags_array(1 / mass), 1))


def reached(M: Any, sources: np.ndarray) -> np.ndarray:
    """Which entries of M⁻¹b can be nonzero, whatever the values in M, if b is nonzero only at the `sources`."""
    pattern, order, rows = sp.csr_array(M != 0), len(sources), matching(M)
    graph = sp.block_array([[pattern[rows].T, sp.coo_array((order, 1))], [sp.coo_array(sources[rows][None]), None]])
    return np.isin(np.arange(order), breadth_first_order(sp.csr_array(graph), order, return_predecessors=False))


def constraint_energies(E: Any, algebraic: np.ndarray, multipliers: np.ndarray) -> Iterator[Energy]:
    """For a regularised E: the model's own energy, and the squares of the rows of E x.

    Those of the algebraic rows are the violations, which decay by themselves. The others hold the multipliers.
    """
    own, mass = np.where(algebraic, 0.0, np.sign(E.diagonal())), 1 / power_of_two(sizes(E, 1))
    overlap = np.asarray(E.multiply(E.T).sum(axis=1))[multipliers]
    own[multipliers] = np.sign(overlap) * power_of_two(np.abs(overlap) / E.multiply(E).sum(axis=1)[multipliers])
    for small, large in ((-3, 12), (-3, 18), (-4, 24), (-8, 30)):  # finer meshes need more weight on the violations
        squares = np.where(algebraic, 2.0**large, 2.0**small * multipliers.any())
        yield Energy([sp.diags_array(own), sp.diags_array(squares * mass) @ E])
