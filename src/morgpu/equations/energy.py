"""Proposals for a Lyapunov function xᵀTᵀE x of a sparse pencil, from the physics that its form suggests.

A proposal may be wrong: `proof.sparse_decay` decides.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, connected_components

from ..backend.linalg import power_of_two
from ..errors import SingularError
from ..factorisation import factorise
from ..factorisation.condensed import SecondOrderForm, second_order_form


class Energy(NamedTuple):
    terms: list[Any]  # T is their exact sum, so that a penalty does not round a small term away
    slow_mode: np.ndarray | None = None  # about the state that loses its energy most slowly


def energies(A: Any, E: Any) -> Iterator[Energy]:
    """The cheapest and likeliest first."""
    if (form := second_order_form(A, E)) is not None:
        yield from (_with_rate(form, energy) for energy in _mechanical(form.without_rate()))
    signs = np.sign(E.diagonal())
    yield Energy([sp.diags_array(signs)])
    if E.count_nonzero() > np.count_nonzero(signs) or not signs.all():
        return
    rows = symmetriser(sp.diags_array(signs) @ A) * signs
    yield from _circuit(sp.csr_array(sp.diags_array(rows) @ A), rows * E.diagonal(), rows)
    yield from _transport(A, E)
    if (rows != signs).any():
        yield Energy([sp.diags_array(rows)])


def _mechanical(form: SecondOrderForm) -> Iterator[Energy]:
    """qᵀ(K + εG)q + 2ε qᵀM q̇ + q̇ᵀM q̇ falls at the rate 2ε qᵀK q + 2 q̇ᵀ(G − εM) q̇."""
    rows, to_v, unscale = (sp.diags_array(d) for d in (symmetriser(form.K), form.e / form.a, 1 / form.e))
    M, G, K = rows @ form.M, rows @ form.G, rows @ form.K
    if not (least := least_eigenvalue(_symmetric(G @ to_v), _symmetric(M @ to_v))):
        return
    stored = sp.block_diag([_symmetric(K) @ unscale, sp.diags_array(form.a / form.e) @ rows])
    cross = sp.block_array([[_symmetric(G @ to_v) @ unscale, rows], [M.T @ unscale, None]])
    for share in (2, 32):  # the second is for gyroscopic terms
        yield Energy([stored.T, 2.0 ** math.floor(math.log2(least / share * 1.2)) * cross.T])


def _with_rate(form: SecondOrderForm, energy: Energy) -> Energy:
    """An energy of `form.without_rate()`, in the states and equations of `form`."""
    if not form.rate:
        return energy
    identity = sp.eye_array(len(form.e))
    equations = sp.block_array([[identity, None], [form.M @ sp.diags_array(-form.rate / form.a), identity]])
    states = sp.block_array([[identity, None], [sp.diags_array(-form.rate * form.e / form.a), identity]])
    return Energy([equations.T @ T @ states for T in energy.terms])


def _circuit(A: Any, mass: np.ndarray, rows: np.ndarray) -> Iterator[Energy]:
    """The stored energy, with a cross term ε xᵀJ z through which the lossless states x feel the lossy ones z."""
    losses = -A.diagonal() / mass
    lossless, lossy = (sp.diags_array(1.0 * which) for which in (losses == 0, losses > 0))
    if losses.min() != 0 or losses.max() == 0:
        return
    J, unit = lossless @ A @ lossy, sp.diags_array(mass**-0.5)
    coupling, among_lossy = abs(unit @ J @ unit), abs(unit @ lossy @ A @ lossy @ unit)
    rates = coupling.T @ coupling.sum(axis=1) + among_lossy.sum(axis=1) ** 2 / 4
    for share in (2, 32):
        epsilon = (losses[losses > 0] / rates[losses > 0]).min() / share
        yield Energy([sp.diags_array(rows), sp.diags_array(epsilon * rows / mass) @ (J + J.T)])


def _transport(A: Any, E: Any) -> Iterator[Energy]:
    """T = diag(w/v) for A v = −E1 and Aᵀw = −Eᵀ1 serves where nothing off the diagonal of A is negative."""
    with suppress(SingularError):
        factor, mass = factorise(A, "A"), E.diagonal()
        v, w = factor.solve(-mass), factor.solve(-np.abs(mass), True)
        if (v > 0).all() and (w * mass > 0).all():
            yield Energy([sp.diags_array(w / v)], v)


def symmetriser(A: Any) -> np.ndarray:
    """Positive factors for the rows of A that make |Aᵢⱼ| = |Aⱼᵢ| along a spanning tree; ones if that holds already."""
    A, order = sp.csr_array(abs(A)), A.shape[0]
    roots = sp.diags_array(1 / np.sqrt(np.maximum(A.max(axis=1).toarray().ravel(), 1e-300)))
    if not A.nnz or abs(roots @ (A - A.T) @ roots).max() < 1e-8:
        return np.ones(order)
    graph = sp.csr_array(A.minimum(A.T))
    graph.eliminate_zeros()
    firsts = np.unique(connected_components(graph, directed=False)[1], return_index=True)[1]
    hub = sp.coo_array((np.ones(len(firsts)), (np.zeros_like(firsts), firsts)), shape=(1, order))
    joined = sp.block_array([[graph, sp.coo_array((order, 1))], [hub, None]], format="csr")
    nodes, parents = breadth_first_order(joined, order, directed=False)
    children = nodes[1:][parents[nodes[1:]] < order]
    logs = np.zeros(order)
    if len(children):
        steps = np.log(A[parents[children], children]) - np.log(A[children, parents[children]])
        for child, step in zip(children.tolist(), steps.tolist(), strict=True):
            logs[child] = logs[parents[child]] + step
    return np.exp(np.clip(logs, -80, 80))


def least_eigenvalue(S: Any, M: Any) -> float:
    """About the least λ with S v = λ M v, by inverse iteration; 0 if S or M does not look definite."""
    if not ((S.diagonal() > 0).all() and (M.diagonal() > 0).all()):
        return 0.0
    scale = sp.diags_array(1 / power_of_two(np.sqrt(S.diagonal())))
    S, M = scale @ S @ scale, scale @ M @ scale
    try:
        factor = factorise(S, "S")
    except SingularError:
        return 0.0
    v = np.random.default_rng(0).standard_normal(S.shape[0]) + 1.0
    with np.errstate(all="ignore"):
        for _ in range(8):
            load = M @ (v / np.abs(v).max())
            v = factor.solve(load)
        least = float(v @ load / (v @ (M @ v)))
    return least if 0 < least < math.inf else 0.0


def mechanical_scalings(form: SecondOrderForm) -> tuple[np.ndarray, np.ndarray] | None:
    """Row factors and weights in which a state's norm follows the diagonal of its energy; None if there is none.

    Positions count as if they moved at the lowest frequency, so that smooth ones and their velocities weigh alike.
    """
    form = form.without_rate()
    rows, to_v = symmetriser(form.K), form.e / form.a
    M, K = sp.diags_array(rows) @ form.M @ sp.diags_array(to_v), sp.diags_array(rows) @ form.K
    if not (lowest := least_eigenvalue(_symmetric(K), _symmetric(M))):
        return None
    mass, stiffness = M.diagonal() / M.diagonal().max(), K.diagonal() / M.diagonal().max()
    positions = power_of_two(np.sqrt(stiffness * lowest / np.median(stiffness / mass)))
    velocities = power_of_two(np.sqrt(mass) / np.abs(to_v))
    equations = power_of_two(np.abs(velocities / form.M.diagonal()))
    return np.append(positions / power_of_two(np.abs(form.e)), equations), np.append(positions, velocities)


def _symmetric(M: Any) -> Any:
    return (M + M.T) * 0.5
