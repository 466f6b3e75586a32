"""Low-rank ADI for sparse Lyapunov equations, in real arithmetic.

A step with the shift q appends rows X to the factor and updates the residual factor R:

    X = −√(2q) R (A − qI)⁻¹,    R ← R − √(2q) X.

A complex shift takes its conjugate along, at the cost of one complex solve.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from .._progress import stage
from ..backend import EPS, Array, to_host
from ..backend.linalg import column_squares, norm, norms, unit_scale
from ..backend.threads import cores, run_all
from ..errors import ConvergenceError, SingularError
from ..factorisation import SparseFactor
from .rows import Factor, RowStore, left_vectors, tail_norms
from .shifts import greedy_shifts
from .sparse import SparsePencil

MAX_STEPS = 1500
_REQUIRED = 1e-7  # of ‖R‖, so 1e-14 of the Lyapunov residual; less than this is a failure
_PATIENCE = 300  # steps without halving the residual
_WORTH_THREADS = 30_000  # entries of the residual
_GOOD_CYCLE = 0.9  # the real cycle is kept while its steps reduce the residual by this factor


class SlowAdiError(ConvergenceError):
    """ADI failed where the dense solver may succeed."""


class Part(NamedTuple):
    """A step on some columns: R before and after it, and for each of its one or two blocks Y and the rows X = EᵀY."""

    before: Array
    after: Array
    solved: list[Array]
    rows: list[Array]


class Step(NamedTuple):
    shift: complex
    parts: list[Part]


def step_model(shift: complex) -> tuple[np.ndarray, np.ndarray]:
    """The block S and the vector g that a shift adds to the expansion."""
    if not shift.imag:
        return np.array([[-shift.real]]), np.array([math.sqrt(2 * shift.real)])
    return np.array([[-2 * shift.real, abs(shift)], [-abs(shift), 0]]), np.array([2 * math.sqrt(shift.real), 0])


class Adi:
    """One run on (A, B), or on (Aᵀ, B). It starts from R with B ≈ `scale` R directionsᵀ, and works in those units.

    A run on A drops columns of R as they converge, and sums their norms in `dropped`; one on Aᵀ keeps
    them all. Without `keep`, only the latest rows of the factor are stored.
    """

    def __init__(
        self, pencil: SparsePencil, B: Array, *, transposed: bool, tolerance: float, keep: bool = True
    ) -> None:
        self._pencil, self._backend = pencil, pencil.backend
        self._transposed, self._tolerance, self._keep = transposed, tolerance, keep
        self.scale = unit_scale(B)
        B = B / self.scale
        self._start = norm(B)
        rotation = left_vectors(B.T)
        self.R, self.dropped = _leading((rotation.T @ B.T).T, 8 * EPS * self._start)
        self.directions = rotation[:, : self.R.shape[1]]
        self.residual = norm(self.R)
        self.size = 0.0  # ‖Z‖
        self.shifts: list[complex] = []
        self._count = 0  # a complex shift counts twice
        self.store = RowStore(self._backend, pencil.order, (90 if keep else 8) * self.R.shape[1], tolerance)

    @property
    def accuracy(self) -> float:
        """About the relative error of the factor."""
        left = (self.residual + self.dropped) / self._reference() if self.size else 0.0
        return min(left, _REQUIRED) + 8 * self._tolerance

    def steps(self, good_enough: Callable[[], float] = float) -> Iterator[Step]:
        """Step until the residual meets the tolerance, or is below `good_enough()`. Raise if it does not get there."""
        required_at, best = 0, (math.inf, 0)
        with stage("observability Gramian" if self._transposed else "controllability Gramian") as report:
            schedule = self._schedule()
            while self.residual > max(self._tolerance * self._reference(), good_enough()):
                relative = self.residual / self._start
                report(math.log(relative) / math.log(self._tolerance))
                best = (relative, self._count) if relative < best[0] / 2 else best
                required_at = required_at or (self._count if relative < _REQUIRED else 0)
                stuck = self._count >= MAX_STEPS or self._count - best[1] > _PATIENCE or relative > 1e12
                if required_at and (stuck or self._count > 2.5 * required_at + 20):
                    return
                if stuck:
                    raise self._failure()
                yield self._step(next(schedule))

    def run(self, good_enough: float = 0.0) -> "Adi":
        for _ in self.steps(lambda: good_enough):
            pass
        return self

    def required(self) -> float:
        """The residual above which a run has failed."""
        return _REQUIRED * self._start

    def factor(self) -> Factor:
        """The factor in the units of B. This ends the run."""
        factor = self.store.factor()
        if self.scale != 1:
            factor.rows[...] *= self.scale
        return factor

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
            cost = spectrum.factor_cost / (self.R.shape[1] + 2)
            for shift in greedy_shifts(*self._projection(), known, cost, 1e-6 * spectrum.slowest):
                if shift not in known:
                    known.append(shift)
                yield shift

    def _depth(self) -> int:
        """A deep space resolves many lightly damped poles; it grows with the run, while its cost allows."""
        affordable = min(max(400_000 // self._pencil.order, 16), 400)
        return max(6 * self.R.shape[1], min(affordable, self.store.height * 2 // 3 + 12))

    def _projection(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """What `greedy_shifts` needs, on the span of the residual and the latest rows of the factor."""
        xp = self._backend.xp
        Q = xp.linalg.qr(xp.concat([self.R, self.store.last(self._depth()).T], axis=1))[0]
        if self._transposed:
            mapped = self._pencil.stiffness(self._pencil.solve_mass(Q, transposed=True), transposed=True)
        else:
            mapped = self._pencil.times(Q)
        H = to_host(Q.T @ mapped)
        return H, to_host(Q.T @ self.R), to_host(mapped.T @ mapped) - H.T @ H

    def _step(self, shift: complex) -> Step:
        """The columns are independent, so groups of them advance side by side."""
        backend, (order, width) = self._backend, self.R.shape
        groups = min(width, cores()) if backend.is_numpy and order * width >= _WORTH_THREADS else 1
        edges = [width * i // groups for i in range(groups + 1)]
        blocks = 2 if shift.imag else 1
        if not self._keep:
            self.store.forget(2 * self._depth())
        rows, R = self.store.reserve(blocks * width), backend.empty(width, order)
        try:
            factor = self._pencil.shifted(shift)
            tasks = [partial(self._advance, shift, factor, rows, R, *pair) for pair in itertools.pairwise(edges)]
            parts = run_all(tasks, backend)
            residual, added = norms(R, rows).tolist()
        except SingularError:
            residual = math.nan
        if not math.isfinite(residual):
            self.store.height -= blocks * width
            raise self._failure(shift)
        self.R, self.residual, self.size = R.T, residual, math.hypot(self.size, added)
        self.shifts.append(shift)
        self._count += blocks
        if not self._transposed and len(self.shifts) % 4 == 0 and width > 1:
            self._deflate()
        return Step(shift, parts)

    def _advance(self, shift: complex, factor: SparseFactor, rows: Array, new: Array, start: int, stop: int) -> Part:
        """Fill in the columns from `start` to `stop` of the new rows and residual."""
        pencil, xp, R = self._pencil, self._backend.xp, self.R[:, start:stop]
        g = float(step_model(shift)[1][0])
        V = factor.solve(R if self._transposed else pencil.mass(R), self._transposed)
        if shift.imag:
            imaginary = xp.imag(V) / shift.imag
            solved = [(xp.real(V) + shift.real * imaginary) * -g, imaginary * (g * abs(shift))]
        else:
            solved = [V * -g]
        blocks = [pencil.mass_transposed(Y) for Y in solved] if self._transposed else solved
        for i, X in enumerate(blocks):
            rows[i * new.shape[0] + start : i * new.shape[0] + stop, :] = X.T
        new[start:stop, :] = (R - g * blocks[0]).T
        return Part(R, new[start:stop, :].T, solved, blocks)

    def _deflate(self) -> None:
        xp = self._backend.xp
        rotation = xp.flip(xp.linalg.eigh(self.R.T @ self.R)[1], axis=1)
        self.R, dropped = _leading((rotation.T @ self.R.T).T, 0.2 * self._tolerance * self._reference())
        self.dropped += dropped
        self.residual = norm(self.R)

    def _failure(self, suspect: complex | None = None) -> ConvergenceError:
        """Raise the instability if there is one; else return the error for a run that is too slow."""
        guesses = np.linalg.eigvals(self._projection()[0])
        self._pencil.find_instability(guesses if suspect is None else np.append(guesses, suspect))
        return SlowAdiError(
            f"ADI did not converge for {self._pencil.name}: after {self._count} steps the relative residual is "
            f"{(self.residual / self._start) ** 2:.1e}; its Gramian has no low rank, as with many lightly damped "
            'poles, or it is unstable; try solver="dense"'
        )


def _leading(R: Array, floor: float) -> tuple[Array, float]:
    """The columns of R before a tail of norm at most `floor`, and the norm of that tail."""
    tails = tail_norms(to_host(column_squares(R)))
    keep = int(np.argmax(tails <= floor))
    return R[:, :keep], float(tails[keep])
