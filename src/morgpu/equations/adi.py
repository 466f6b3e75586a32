"""Low-rank ADI for sparse Lyapunov equations, in real arithmetic.

A step with the shift q appends rows X to the factor and updates the residual factor R:

    X = −√(2q) R (A − qI)⁻¹,    R ← R − √(2q) X.

A complex shift takes its conjugate along, at the cost of one complex solve.
"""

import itertools
import math
from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from .._progress import stage
from ..backend import EPS, UNIT, Array, to_host
from ..backend.linalg import column_squares, norm, norms, unit_scale
from ..backend.sparse import SparseFactor
from ..backend.threads import cores, run_all
from ..errors import ConvergenceError, SingularError
from .expansion import Factor
from .rows import RowStore, left_vectors, tail_norms
from .shifts import greedy_shifts

if TYPE_CHECKING:
    from .sparse import SparsePencil

MAX_STEPS = 1500
_REQUIRED = 1e-7  # of ‖R‖, so 1e-14 of the Lyapunov residual; less than this is a failure
_PATIENCE = 300  # steps without halving the residual
_WORTH_THREADS = 30_000  # entries of the residual
_GOOD_CYCLE = 0.9  # the real cycle is kept while its steps reduce the residual by this factor


class SlowAdiError(ConvergenceError):
    """ADI failed where the dense solver may succeed."""


def step_model(shift: complex) -> tuple[np.ndarray, np.ndarray]:
    """The block S and the vector g that a shift adds to the expansion."""
    if not shift.imag:
        return np.array([[-shift.real]]), np.array([math.sqrt(2 * shift.real)])
    return np.array([[-2 * shift.real, abs(shift)], [-abs(shift), 0]]), np.array([2 * math.sqrt(shift.real), 0])


def step_reach(shift: complex) -> float:
    """A bound on the gain of g (sI − S)⁻¹. The other steps are all-pass, so it holds up to the output."""
    return math.sqrt((4 if shift.imag else 2) / shift.real)


class Adi:
    """One run on (A, B), or on (Aᵀ, B). Results are in units of `scale`, a power of two.

    A run on Aᵀ is for a certificate: it keeps every column of the residual and sums, in `rounding`,
    what the solves' own residuals add to it. A run on A drops columns as they converge.
    """

    def __init__(self, pencil: "SparsePencil", B: Array, *, transposed: bool, tolerance: float) -> None:
        self._pencil, self._backend = pencil, pencil.backend
        self._transposed, self._tolerance = transposed, tolerance
        self.scale = unit_scale(B)
        B = B / self.scale
        self._start = norm(B)
        rotation = left_vectors(B.T)
        self._R, self.dropped = _leading((rotation.T @ B.T).T, 8 * EPS * self._start)
        self.directions = rotation[:, : self._R.shape[1]]
        self.rounding = 4 * (B.shape[1] + 2) ** 1.5 * UNIT * self._start
        self.residual = norm(self._R)
        self.size = 0.0  # ‖Z‖
        self.static = 0.0  # the rounding of Z itself
        self.shifts: list[complex] = []
        self.steps = 0
        self.store = RowStore(self._backend, pencil.order, 90 * self._R.shape[1], tolerance)

    @property
    def accuracy(self) -> float:
        """About the relative error of the factor."""
        left = (self.residual + self.dropped) / self._reference() if self.size else 0.0
        return min(left, _REQUIRED) + 8 * self._tolerance

    def run(self) -> Factor:
        required_at, best = 0, (math.inf, 0)
        with stage("observability Gramian" if self._transposed else "controllability Gramian") as report:
            schedule = self._schedule()
            while self.residual > self._target():
                relative = self.residual / self._start
                report(math.log(relative) / math.log(self._tolerance))
                best = (relative, self.steps) if relative < best[0] / 2 else best
                required_at = required_at or (self.steps if relative < _REQUIRED else 0)
                stuck = self.steps >= MAX_STEPS or self.steps - best[1] > _PATIENCE or relative > 1e12
                if required_at and (stuck or self.steps > 2.5 * required_at + 20):
                    break
                if stuck:
                    raise self._failure()
                self.step(next(schedule))
        factor = self.store.factor((self.residual + self.dropped) * self.scale)
        if self.scale != 1:
            factor.rows[...] *= self.scale
        return factor

    def _target(self) -> float:
        """For a certificate, steps far below the rounding would narrow nothing."""
        floor = min(self.rounding / 2, _REQUIRED * self._start) if self._transposed else 0.0
        return max(self._tolerance * self._reference(), floor)

    def _reference(self) -> float:
        """What the residual must be small beside: the right-hand side, and the factor at the slowest pole."""
        return min(self._start, self.size * math.sqrt(2 * self._pencil.spectrum.slowest))

    def _schedule(self) -> Iterator[complex]:
        spectrum = self._pencil.spectrum
        known = list(spectrum.cycle)
        while True:
            before = self.residual
            yield from spectrum.cycle
            if self.residual > before * max(_GOOD_CYCLE ** len(known), spectrum.promised):
                break
        while True:
            cost = spectrum.factor_cost / (self._R.shape[1] + 2)
            for shift in greedy_shifts(*self.projection(), known, cost, 1e-6 * spectrum.slowest):
                if shift not in known:
                    known.append(shift)
                yield shift

    def projection(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """What `greedy_shifts` needs, on the span of the residual and the latest rows of the factor."""
        xp = self._backend.xp
        # A deep space resolves many lightly damped poles; it grows with the run, while its cost allows.
        affordable = min(max(400_000 // self._pencil.order, 16), 400)
        depth = max(6 * self._R.shape[1], min(affordable, self.store.height * 2 // 3 + 12))
        Q = xp.linalg.qr(xp.concat([self._R, self.store.last(depth).T], axis=1))[0]
        if self._transposed:
            mapped = self._pencil.stiffness(self._pencil.solve_mass(Q, transposed=True), transposed=True)
        else:
            mapped = self._pencil.times(Q)
        H = to_host(Q.T @ mapped)
        return H, to_host(Q.T @ self._R), to_host(mapped.T @ mapped) - H.T @ H

    def step(self, shift: complex) -> None:
        """The columns are independent, so groups of them advance side by side."""
        backend, (order, width) = self._backend, self._R.shape
        groups = min(width, cores()) if backend.is_numpy and order * width >= _WORTH_THREADS else 1
        edges = [width * i // groups for i in range(groups + 1)]
        blocks = 2 if shift.imag else 1
        rows, R = self.store.reserve(blocks * width), backend.empty(width, order)
        try:
            factor = self._pencil.shifted(shift)
            tasks = [partial(self._advance, shift, factor, rows, R, *pair) for pair in itertools.pairwise(edges)]
            residual, added, defect, spread, stray = np.linalg.norm(run_all(tasks, backend), axis=0)
        except SingularError:
            residual = math.nan
        if not math.isfinite(residual):
            self.store.height -= blocks * width
            raise self._failure(shift)
        gain = float(step_model(shift)[1][0])
        own = 8 * UNIT * (2 * abs(shift) * added + gain * self.residual) + 5 * abs(shift) * stray
        self.rounding += float(step_reach(shift) * (defect + spread + own))
        self.static = math.hypot(self.static, stray + 4 * UNIT * added)
        self._R, self.residual, self.size = R.T, float(residual), math.hypot(self.size, added)
        self.shifts.append(shift)
        self.steps += blocks
        if not self._transposed and len(self.shifts) % 4 == 0 and width > 1:
            self._deflate()

    def _advance(
        self, shift: complex, factor: SparseFactor, rows: Array, new: Array, start: int, stop: int
    ) -> np.ndarray:
        """Fill in the columns from `start` to `stop` of the new rows and residual.

        Return the norms of these two and of the solve's residual, and bounds on the rounding of AᵀY and EᵀY.
        """
        pencil, xp, R = self._pencil, self._backend.xp, self._R[:, start:stop]
        S, g = step_model(shift)
        gain = float(g[0])
        V = factor.solve(R if self._transposed else pencil.mass(R), self._transposed)
        if shift.imag:
            imaginary = xp.imag(V) / shift.imag
            solved = [(xp.real(V) + shift.real * imaginary) * -gain, imaginary * (gain * abs(shift))]
        else:
            solved = [V * -gain]
        blocks = [pencil.mass_transposed(Y) for Y in solved] if self._transposed else solved
        for i, X in enumerate(blocks):
            rows[i * new.shape[0] + start : i * new.shape[0] + stop, :] = X.T
        new[start:stop, :] = (R - gain * blocks[0]).T
        parts = [[new[start:stop, :]], blocks]
        if self._transposed:
            defects = [pencil.stiffness(Y, transposed=True) for Y in solved]
            defects[0] += gain * R
            for j, i in zip(*np.nonzero(S), strict=True):
                defects[i] += float(S[j, i]) * blocks[j]
            parts += [defects, [Y * pencil.stiffness_rounding for Y in solved]]
            parts += [[Y * pencil.mass_rounding for Y in solved]] if pencil.has_mass else []
        sizes = iter(norms(*itertools.chain(*parts)))
        return np.pad([math.hypot(*itertools.islice(sizes, len(part))) for part in parts], (0, 5 - len(parts)))

    def _deflate(self) -> None:
        xp = self._backend.xp
        rotation = xp.flip(xp.linalg.eigh(self._R.T @ self._R)[1], axis=1)
        self._R, dropped = _leading((rotation.T @ self._R.T).T, 0.2 * self._tolerance * self._reference())
        self.dropped += dropped
        self.residual = norm(self._R)

    def _failure(self, suspect: complex | None = None) -> ConvergenceError:
        """Raise the instability if there is one; else return the error for a run that is too slow."""
        guesses = np.linalg.eigvals(self.projection()[0])
        self._pencil.find_instability(guesses if suspect is None else np.append(guesses, suspect))
        return SlowAdiError(
            f"ADI did not converge for {self._pencil.name}: after {self.steps} steps the relative residual is "
            f"{(self.residual / self._start) ** 2:.1e}; its Gramian has no low rank, as with many lightly damped "
            'poles, or it is unstable; try solver="dense"'
        )


def _leading(R: Array, floor: float) -> tuple[Array, float]:
    """The columns of R before a tail of norm at most `floor`, and the norm of that tail."""
    tails = tail_norms(to_host(column_squares(R)))
    keep = int(np.argmax(tails <= floor))
    return R[:, :keep], float(tails[keep])


def expansion_model(shifts: list[complex]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """S and g with S + Sᵀ + g gᵀ = 0 whose states are the rows that `shifts` gave, and each state's reach."""
    models = [step_model(shift) for shift in shifts]
    g = np.concatenate([np.zeros(0), *(gain for _, gain in models)])
    S = -np.triu(np.outer(g, g))
    start = 0
    for block, _ in models:
        S[start : start + len(block), start : start + len(block)] = block
        start += len(block)
    return S, g, np.array([step_reach(shift) for shift in shifts for _ in range(1 + bool(shift.imag))])
