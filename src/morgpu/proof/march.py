"""A trace followed through the pieces of an input, and the L2 norm of its output (Lemma 32)."""

from collections import Counter
from collections.abc import Iterator
from fractions import Fraction
from functools import partial
from typing import NamedTuple

import numpy as np

from ..backend.linalg import column_squares, row_norms
from .horizon import Span
from .ladder import Ladder, Rung
from .rounding import SAFETY, gamma


class Pieces(NamedTuple):
    """From time 0 on, u = values[i] + slopes[i] t for lengths[i]; then 0. Arrays are (pieces, inputs, columns)."""

    lengths: list[Fraction]
    values: np.ndarray
    slopes: np.ndarray

    def driven(self) -> np.ndarray:
        """For each piece, whether any column has an input there."""
        return np.asarray(self.values.any(axis=(1, 2)) | self.slopes.any(axis=(1, 2)))

    def split(self) -> tuple["Pieces", Fraction]:
        """The pieces up to the last with an input, and the length of the others."""
        count = int(np.flatnonzero(self.driven()).max(initial=-1)) + 1
        return Pieces(self.lengths[:count], self.values[:count], self.slopes[:count]), sum(
            self.lengths[count:], Fraction(0)
        )

    def norms(self) -> tuple[np.ndarray, np.ndarray]:
        """Bounds on the L1 and the L2 norm of each column."""
        lengths = np.array([float(length) for length in self.lengths])
        tops = np.abs(self.values) + np.abs(self.slopes) * lengths[:, None, None]
        squares = (tops**2).sum(axis=1)
        return SAFETY * (lengths @ np.sqrt(squares)), SAFETY * np.sqrt(lengths @ squares)


class March:
    """Columns of states, each within `drift` of its exact value. The samples are the columns, or those times `mix`."""

    def __init__(self, ladder: Ladder, start: np.ndarray, mix: np.ndarray | None = None) -> None:
        self.w, self.mix = start, mix
        self.drift, self._weights = np.zeros(start.shape[1]), None if mix is None else np.abs(mix)
        self.coast(ladder)

    def begin(self, value: np.ndarray, slope: np.ndarray) -> None:
        """Start a piece of the input."""
        shape, sigma = (self.ladder.inputs, self.w.shape[1]), self.ladder.sigma
        self._value, self._slope = (np.broadcast_to(sigma * M[: shape[0]], shape) for M in (value, slope))
        self._input_size = row_norms(self._value.T) + 2 * self.ladder.tau * row_norms(self._slope.T)
        self.offset = Fraction(0)

    def coast(self, ladder: Ladder) -> None:
        """Go on without input, on this ladder."""
        self.ladder = ladder
        self.begin(*np.zeros((2, ladder.inputs, 1)))

    def state(self) -> tuple[np.ndarray, np.ndarray]:
        """z, and a bound on the norm of its columns to which their rounding is relative."""
        z = np.vstack([self.w, self._value + self._slope * float(self.offset), self._slope * self.ladder.tau])
        return z, SAFETY * (row_norms(self.w.T) + self._input_size)

    def step(self, rung: Rung) -> tuple[np.ndarray, np.ndarray]:
        """Go on by one rung. Return the state before it, and the L2 error of rung.rows times that."""
        z, size = self.state()
        carried = self.drift * self.ladder.trace.growth(float(rung.length))
        self.w, self.drift, self.offset = rung.flow @ z, carried + rung.error * size, self.offset + rung.length
        return z, carried + rung.row_error * size

    def rungs(self, length: Fraction, repeats: int = 1) -> Iterator[Rung]:
        """Rungs that add up to `length`. One that many columns pass, or pass often, is worth making in one piece."""
        ladder = self.ladder
        count, rest = divmod(length, ladder.first)
        if count.bit_count() > 2 and repeats * self.w.shape[1] > 2 * len(self.w):
            yield ladder.remembered(length - rest, partial(_joined, ladder))
        else:
            yield from _binary(ladder, count)
        if rest:
            yield ladder.remembered(rest, ladder.short_rung)

    def samples(self, which: np.ndarray) -> "Samples":
        return Samples(which, self.mix if self.mix is None or len(which) == self.mix.shape[1] else self.mix[:, which])

    def spread(self, errors: np.ndarray) -> np.ndarray:
        """The samples' errors, from those of the columns."""
        return errors if self._weights is None else errors @ self._weights

    def gram(self, M: np.ndarray) -> np.ndarray:
        """What `norms` needs of the rows M. It adds up over blocks of rows."""
        return column_squares(M) if self.mix is None else M.T @ M

    def norms(self, gram: np.ndarray, rows: int) -> tuple[np.ndarray, np.ndarray]:
        """Bounds from both sides on the samples' norms."""
        return _gram_norms(gram, rows, self.mix)

    def size(self, M: np.ndarray) -> np.ndarray:
        return self.norms(self.gram(M), len(M))[1]

    def keep(self, samples: np.ndarray) -> None:
        """Go on with these samples alone."""
        if self.mix is None:
            self.w, self.drift = self.w[:, samples], self.drift[samples]
            self._value, self._slope = self._value[:, samples], self._slope[:, samples]
            self._input_size = self._input_size[samples]
        else:
            self.mix = self.mix[:, samples]
            self._weights = np.abs(self.mix)


class Samples(NamedTuple):
    """Some samples of a march: columns of its own, or mixtures of them."""

    which: np.ndarray
    mix: np.ndarray | None

    def of(self, M: np.ndarray) -> np.ndarray:
        return M[:, self.which] if self.mix is None else M @ self.mix

    def sizes(self, M: np.ndarray) -> np.ndarray:
        """Bounds on the norms of the columns of `of(M)`."""
        return _gram_norms(column_squares(self.of(M)) if self.mix is None else M.T @ M, len(M), self.mix)[1]


def _gram_norms(gram: np.ndarray, rows: int, mix: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    if mix is None:
        squares, error = gram, gamma(rows + 4) * gram
    else:  # by Cauchy-Schwarz, |cᵀ(rounding)c| ≤ γ n Σ gram[j, j] cⱼ²
        squares = np.einsum("ij,ij->j", mix, gram @ mix)
        error = gamma(rows + 2 * len(gram) + 8) * len(gram) * np.einsum("i,ij,ij->j", gram.diagonal(), mix, mix)
    return np.sqrt(np.maximum(squares - error, 0.0)), np.sqrt(squares + error)


def _binary(ladder: Ladder, count: int) -> Iterator[Rung]:
    return (ladder.rung(level) for level in range(count.bit_length()) if count >> level & 1)


def _joined(ladder: Ladder, length: Fraction) -> Rung:
    """The rungs of this length as one, by marching the identity through them."""
    d, m = ladder.trace.order, ladder.inputs
    identity = np.eye(d + 2 * m)
    march, rows, errors = March(ladder, identity[:d]), [], np.zeros(d + 2 * m)
    march.begin(identity[d : d + m] / ladder.sigma, identity[d + m :] / (ladder.sigma * ladder.tau))
    for rung in _binary(ladder, length // ladder.first):
        z, error = march.step(rung)
        rows.append(rung.rows @ z)
        errors = np.hypot(errors, error)
    span = Span(np.vstack(rows), SAFETY * float(np.linalg.norm(errors))).shortened()
    return Rung.of(length, march.w, float(np.linalg.norm(march.drift)), span)


def l2_norms(march: March, pieces: Pieces, rest: Fraction | None, later: Ladder) -> tuple[np.ndarray, np.ndarray]:
    """Bounds from both sides on the norm of the output over the pieces, and then for `rest` on the `later` ladder."""
    repeats = Counter(length // march.ladder.first for length in pieces.lengths)

    def rungs() -> Iterator[Rung]:
        for length, value, slope in zip(*pieces, strict=True):
            march.begin(value, slope)
            yield from march.rungs(length, repeats[length // march.ladder.first])
        march.coast(later)
        yield from march.rungs(rest or Fraction(0))

    gram, rows, errors = march.gram(march.w[:0]), 0, np.zeros(march.w.shape[1])
    for rung in rungs():
        z, error = march.step(rung)
        gram, rows, errors = gram + march.gram(rung.rows @ z), rows + len(rung.rows) + 1, np.hypot(errors, error)
    if rest is None:  # for ever; the basis is orthonormal
        gram, rows, errors = gram + march.gram(march.w), rows + len(march.w), np.hypot(errors, march.drift)
    (low, high), error = march.norms(gram, rows), SAFETY * march.spread(errors)
    return np.maximum(low - error, 0.0), high + error
