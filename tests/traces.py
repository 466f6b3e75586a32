"""Errors under known inputs and their peaks, from the modes of both models in high precision."""

import itertools

import mpmath as mp
import numpy as np
from oracles import dense

import morgpu


class Response:
    """C x(t) + D u(t) as a sum of exponentials on each piece of the input."""

    def __init__(self, system, x0, with_input):
        A, B = mp.matrix(dense(system.A).tolist()), np.zeros((system.order, 1)) if system.B is None else system.B
        inverse = mp.eye(system.order) if system.E is None else mp.matrix(dense(system.E).tolist()) ** -1
        poles, V = mp.eig(inverse * A)
        arrays = mp.matrix(system.C.tolist()) * V, V**-1 * inverse * mp.matrix(B.tolist()), V**-1 * mp.matrix(list(x0))
        self.poles, (self.C, self.B, x) = np.array(poles), (np.array(M.tolist()) for M in arrays)
        self.x, self.B = x[:, 0], self.B * with_input
        self.D = 0 * self.C @ self.B if system.D is None else system.D * with_input

    def piece(self, value, slope, length):
        """The poles and residues of the output, and its linear part; the state moves to the end."""
        value, slope = (np.resize(v, self.B.shape[1]) for v in (value, slope))
        rate = -(self.B @ slope) / self.poles
        offset = (rate - self.B @ value) / self.poles
        free, self.x = self.x - offset, None
        if length is not None:
            self.x = free * np.array([mp.exp(p * length) for p in self.poles]) + offset + rate * length
        return self.poles, self.C * free, self.C @ offset + self.D @ value, self.C @ rate + self.D @ slope


def error_pieces(fom, rom, x0, u, horizon):
    parts = [(Response(fom, x0, 1), 1), (Response(rom.free, rom.state_map @ x0, 0), -1)]
    parts += [(Response(rom.forced, np.zeros(rom.forced.order), 1), -1)] if rom.forced else []
    times, values = (np.zeros(1), np.zeros((1, 1))) if u is None else (u.times, u.values)
    slopes = np.zeros_like(values)
    if isinstance(u, morgpu.PiecewiseLinear):
        slopes[:-1] = np.diff(values, axis=0) / np.diff(times)[:, None]
    starts, values, slopes = [0.0, *times], [0 * values[0], *values], [0 * values[0], *slopes]
    for (start, stop), value, slope in zip(itertools.pairwise([*starts, np.inf]), values, slopes, strict=True):
        if (stop := min(stop, horizon or np.inf)) > start:
            length = None if stop == np.inf else mp.mpf(stop) - start
            found = [(part.piece(value, slope, length), sign) for part, sign in parts]
            poles, residues = np.hstack([f[0] for f, _ in found]), np.hstack([s * f[1] for f, s in found])
            yield length, poles, residues, sum(s * f[2] for f, s in found), sum(s * f[3] for f, s in found)


@mp.workdps(60)
def l2_error(fom, rom, x0, u, horizon=None):
    total = 0
    for h, poles, residues, constant, rate in error_pieces(fom, rom, x0, u, horizon):
        kernel = np.array([[(-1 if h is None else mp.expm1((p + q) * h)) / (p + q) for p in poles] for q in poles])
        total += ((residues @ kernel) * residues).sum()
        if h is not None:
            first = np.array([mp.expm1(p * h) / p for p in poles])
            second = np.array([h * mp.exp(p * h) / p for p in poles]) - first / poles
            total += 2 * (constant @ residues @ first + rate @ residues @ second)
            total += constant @ constant * h + constant @ rate * h**2 + rate @ rate * h**3 / 3
    return float(mp.sqrt(abs(total)))


@mp.workdps(60)
def peak_error(fom, rom, x0, u=None, horizon=None, weights=1.0):
    """The largest value on fine grids, with the best few refined; it is evaluated in high precision."""
    best = 0.0
    for h, *exact in error_pieces(fom, rom, x0, u, horizon):
        poles, residues, constant, rate = (M.astype(complex) for M in exact)
        end = 30 / np.abs(poles.real).min() if h is None else float(h)

        def sizes(t, poles=poles, residues=residues, constant=constant, rate=rate):
            return np.abs((np.exp(t[:, None] * poles) @ residues.T + constant + t[:, None] * rate) * weights).max(
                axis=1
            )

        grids = [np.linspace(0, min(end, 8 / abs(p.real)), 4000) for p in poles] + [np.linspace(0, end, 4000)]
        t = np.unique(np.concatenate(grids))
        for i in np.argsort(-sizes(t))[:5]:
            fine = np.linspace(t[max(i - 1, 0)], t[min(i + 1, len(t) - 1)], 200)
            at = mp.mpf(fine[sizes(fine).argmax()])
            y = exact[1] @ np.array([mp.exp(p * at) for p in exact[0]]) + exact[2] + exact[3] * at
            best = max(best, float(max(abs(y * weights))))
    return best


def simulated_errors(fom, rom, t, **options):
    return np.abs(morgpu.simulate(fom, t, **options).y - morgpu.simulate(rom, t, **options).y)
