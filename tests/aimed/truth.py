"""The error between two models in closed form: exponentials and a parabola on each stretch of the input."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from flint import acb, acb_mat, arb, fmpq

from .modes import Modes, balls, entries, zeros


class Error:
    """One system whose output is y − ŷ. Its modes are `moving`, or integrators."""

    def __init__(self, pair, full):
        self.full = full
        self.free = Modes(pair.free)
        self.forced = self.free if pair.forced is pair.free else Modes(pair.forced)
        self.is_discrete = full.is_discrete
        self.D = full.D - self.forced.D
        parts = [full, self.forced]
        left = [entries(full.left), entries(self.free.left * balls(pair.state_map))]
        B = [full.B, self.forced.B]
        if self.forced is not self.free:
            parts.append(self.free)
            left.insert(1, zeros(len(self.forced.rates), full.left.ncols()))
            B.append(zeros(len(self.free.rates), full.B.shape[1]))
        self.left = acb_mat(np.vstack(left).tolist())
        self.B = np.vstack(B)
        self.C = np.hstack([full.C, *(-part.C for part in parts[1:])])
        self.all_rates = np.array([rate for part in parts for rate in part.rates], dtype=object)
        self.moving = np.array([not rate.is_zero() for rate in self.all_rates])
        self.rates = self.all_rates[self.moving]

    def growth(self, t):
        """By how much each moving mode is multiplied in the time t, which is None for all time."""
        if t is None:
            return zeros(len(self.rates))
        if self.is_discrete:
            steps = int(t)
            return np.array([(1 + rate) ** steps for rate in self.rates], dtype=object)
        t = arb(t)
        return np.array([(rate * t).exp() for rate in self.rates], dtype=object)

    @cached_property
    def joint_rates(self):
        """The rate of the product of two modes."""
        sums = np.add.outer(self.rates, self.rates)
        if self.is_discrete:
            return sums + np.multiply.outer(self.rates, self.rates)
        return sums

    def gramian_of(self, outputs):
        """K such that −zᵀKz falls at the rate at which these outputs take energy from the moving modes."""
        C = acb_mat(self.C[outputs][:, self.moving].tolist())
        return acb_mat((entries(C.transpose() * C) / self.joint_rates).tolist())

    @cached_property
    def gramian(self):
        return self.gramian_of(slice(None))


@dataclass
class Piece:
    """The error at the time start + t is C (amplitudes · growth(t)) + parabola @ (1, t, t²)."""

    start: fmpq
    length: fmpq | None
    amplitudes: np.ndarray
    growth: np.ndarray  # over the whole length
    parabola: np.ndarray


def powers(t):
    t = arb(t)
    return np.array([arb(1), t, t * t], dtype=object)


def pieces(error, z, stretches):
    """The response from the modal state z."""
    moving = error.moving
    still = ~moving
    for stretch in stretches:
        push = error.B @ stretch.value
        push_rate = error.B @ stretch.slope
        path = zeros(len(z), 3)
        path[moving, 1] = -push_rate[moving] / error.rates
        path[moving, 0] = (path[moving, 1] - push[moving]) / error.rates
        path[still, 0] = z[still]
        path[still, 1] = push[still]
        path[still, 2] = push_rate[still] / 2
        if error.is_discrete:
            path[still, 1] -= path[still, 2]
        parabola = error.C @ path
        parabola[:, 0] += error.D @ stretch.value
        parabola[:, 1] += error.D @ stretch.slope
        amplitudes = z[moving] - path[moving, 0]
        growth = error.growth(stretch.length)
        yield Piece(stretch.start, stretch.length, amplitudes, growth, parabola)
        if stretch.length is not None:
            z = path @ powers(stretch.length)
            z[moving] += amplitudes * growth


def value(error, piece, t):
    return error.C[:, error.moving] @ (piece.amplitudes * error.growth(t)) + piece.parabola @ powers(t)


def power_sums(h, is_discrete):
    """The integrals, or the sums, of 1, t, … t⁴ over [0, h)."""
    if not is_discrete:
        return [h ** (j + 1) / (j + 1) for j in range(5)]
    first = h * (h - 1) / 2
    second = first * (2 * h - 1) / 3
    return [h, first, second, first**2, second * (6 * first - 1) / 5]


def moments(error, piece):
    """The integrals, or the sums, of 1, t and t² times the growth of each moving mode, by parts."""
    h = arb(piece.length)
    rates = error.rates
    zeroth = (piece.growth - 1) / rates
    if error.is_discrete:
        first = (piece.growth * h - (1 + rates) * zeroth) / rates
        second = (piece.growth * h**2 - (1 + rates) * (2 * first + zeroth)) / rates
    else:
        first = (piece.growth * h - zeroth) / rates
        second = (piece.growth * h**2 - 2 * first) / rates
    return np.c_[zeroth, first, second]


def energy(error, piece, gramian, outputs=slice(None)):
    """The squared norm of some outputs on one piece, given their Gramian."""
    ends = acb_mat([list(piece.amplitudes), list(piece.amplitudes * piece.growth)])
    stored = ends * gramian * ends.transpose()
    total = stored[1, 1] - stored[0, 0]
    parabola = piece.parabola[outputs]
    if piece.length is None or all(acb(x).is_zero() for x in parabola.flat):
        return total.real
    mixed = error.C[outputs][:, error.moving] @ (piece.amplitudes[:, None] * moments(error, piece))
    total += 2 * (mixed * parabola).sum()
    sums = power_sums(piece.length, error.is_discrete)
    for (i, j), product in np.ndenumerate(parabola.T @ parabola):
        total += product * arb(sums[i + j])
    return total.real


def squared_norm(error, response):
    return sum((energy(error, piece, error.gramian) for piece in response), arb(0))
