"""The observability expansion of a model in modal form, in N² operations for each output.

This is Hammarling's method with pivoting, which is also ADI with a shift on each pole. A step takes a function g e^{λt}
as the next of the basis, projects the response on it, and leaves an output matrix C that no longer sees that mode.
"""

import math
from typing import NamedTuple

import numpy as np

from ..backend import EPS
from ..backend.linalg import norm, r_factor

_NEARLY_REAL = 1e-2  # a basis function with a smaller imaginary part would lose its digits


class RealModes:
    """The complex modes of the real form Λ, in which each pair of poles has two neighbouring states.

    A row r of real states is r[k] + i r[k + 1] on the pair at k. There, r Λ is that number times the pair's first pole.
    """

    def __init__(self, poles: np.ndarray) -> None:
        self._seconds = np.flatnonzero(poles.imag)[1::2]
        self._firsts = np.setdiff1d(np.arange(len(poles)), self._seconds)
        self.poles = poles[self._firsts]
        self._pairs = np.flatnonzero(self.poles.imag)

    def to_complex(self, rows: np.ndarray) -> np.ndarray:
        result = rows[:, self._firsts].astype(complex, order="C")
        result.imag[:, self._pairs] = rows[:, self._seconds]
        return result

    def to_real(self, rows: np.ndarray) -> np.ndarray:
        parts = np.ascontiguousarray(rows, dtype=complex).view(float)  # each real part, then its imaginary one
        real_parts = 2 * np.arange(len(self.poles))
        imaginary_parts = 2 * self._pairs + 1
        return np.take(parts, np.union1d(real_parts, imaginary_parts), axis=1)


class ModalExpansion(NamedTuple):
    """C e^{At} ≈ G e^{St} `rows`, where S + Sᵀ + GᵀG = 0 and S has only `subdiagonal` below its diagonal."""

    subdiagonal: np.ndarray
    G: np.ndarray
    rows: np.ndarray  # about in the order of their norms

    def lower(self) -> np.ndarray:
        """The strictly lower triangle of S."""
        return np.diag(self.subdiagonal, k=-1)[: len(self.rows), : len(self.rows)]

    def factor(self) -> np.ndarray:
        """Z of the observability Gramian, with no more columns than rows."""
        height, width = self.rows.shape
        if height > width:
            return r_factor(self.rows).T
        return self.rows.T


class _Step(NamedTuple):
    """One or two states of the basis. `below` is what each has in S to the left of its diagonal entry."""

    below: list[float]
    G: np.ndarray
    rows: np.ndarray


def modal_expansion(modes: RealModes, C: np.ndarray) -> ModalExpansion:
    """For (Λ, C). Each step takes the mode that is seen most."""
    poles = modes.poles
    C = modes.to_complex(C)
    roots = np.sqrt(-2 * poles.real)
    sizes = _mode_sizes(C, roots)
    floor = EPS * norm(sizes)
    steps = [_Step(below=[], G=np.zeros((len(C), 0)), rows=C[:0])]  # gives the shapes if no mode is seen
    while sizes.max() > floor:
        k = int(np.argmax(sizes))
        pole = complex(poles[k])
        g = C[:, k] / sizes[k]
        overlap = complex(g @ g) / (-2 * pole)  # of g e^{λt} with its conjugate
        g = g * np.exp(-0.5j * np.angle(overlap))  # makes its real and imaginary part orthogonal
        is_pair = (1 - abs(overlap)) / 2 > _NEARLY_REAL**2
        if is_pair:
            step = _pair_step(pole, g, abs(overlap), poles, C)
        else:
            step = _real_step(abs(pole), g.real, poles, C)
        C -= step.G @ step.rows
        if is_pair or pole.imag == 0:
            C[:, k] = 0  # only rounding is left of this mode
        steps.append(step)
        sizes = _mode_sizes(C, roots)
    below = np.concatenate([step.below for step in steps])
    G = np.hstack([step.G for step in steps])
    rows = modes.to_real(np.concatenate([step.rows for step in steps]))
    return ModalExpansion(subdiagonal=below[1:], G=G, rows=rows)


def _mode_sizes(C: np.ndarray, roots: np.ndarray) -> np.ndarray:
    """The L2 norm of each mode's response, where `roots` is √(−2 Re λ)."""
    return np.sqrt((C.real**2 + C.imag**2).sum(axis=0)) / roots


def _pair_step(pole: complex, g: np.ndarray, overlap: float, poles: np.ndarray, C: np.ndarray) -> _Step:
    """On the real and the imaginary part of g e^{λt}, which have the norms a and b."""
    a = math.sqrt((1 + overlap) / 2)
    b = math.sqrt((1 - overlap) / 2)
    along = g.conj() @ C / -(pole.conjugate() + poles)
    mirrored = g @ C / -(pole + poles)
    rows = np.array([(along + mirrored) / (2 * a), (along - mirrored) * (0.5j / b)])
    G = np.column_stack([g.real / a, g.imag / b])
    return _Step(below=[0.0, -pole.imag * b / a], G=G, rows=rows)


def _real_step(rate: float, direction: np.ndarray, poles: np.ndarray, C: np.ndarray) -> _Step:
    """On a multiple of `direction` e^{−rate t}. Of a nearly real pair it leaves a little, for later steps."""
    g = direction * (math.sqrt(2 * rate) / norm(direction))
    row = g @ C / (rate - poles)
    return _Step(below=[0.0], G=g[:, None], rows=row[None, :])
