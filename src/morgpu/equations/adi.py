"""Low-rank ADI for sparse Lyapunov equations, in real arithmetic.

A step with the shift q appends rows X to the factor and updates the residual factor R:

    X = −√(2q) R (A − qI)⁻¹,    R ← R − √(2q) X.

A complex shift takes its conjugate along, at the cost of one complex solve.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from .._progress import stage
from ..backend import EPS, Array, to_host
from ..backend.arrays import host_copies
from ..backend.linalg import column_squares, norm, norms, scale_rows, unit_scale, unscale_rows
from ..backend.threads import cores, run_all, tasks_only
from ..backend.wide import tail_norms
from ..errors import ConvergenceError, SingularError
from ..factorisation import SparseFactor
from ..proof.expansions.adi_step import Part, Step, step_model, take_step
from ..proof.expansions.factor import Factor
from .adi_progress import GROWN, REQUIRED, Progress
from .adi_refinement import refine_solve
from .rows import RowStore, left_vectors
from .shifts import greedy_shifts
from .sparse import SparsePencil

MAX_STEPS = 1500
_WORTH_THREADS = 30_000  # entries of the residual
_DEVICE_LAG = 4  # steps between two measurements, each of which waits for the device
_DEFLATION_LAG = _DEVICE_LAG  # so that columns are dropped just after a measurement
_ROUNDING = 8 * EPS  # of ‖B‖: columns below this are what rotating B leaves of zeros
_DROPPED_SHARE = 0.2  # of the tolerance, which one deflation may spend
_COMPRESSION_LOSS = 8  # times the tolerance: about what the compressions of a run add to its error
_SMALLEST_SHIFT = 1e-6  # of the slowest pole; a shift nearer to the axis gains nothing
_HOST_STEPS = 200  # steps that rows are allocated for at first
_DEVICE_STEPS = 90  # fewer, since a device pays for memory that is not yet written
_UNKEPT_STEPS = 8  # where only the latest rows are stored
_SPACE_ENTRIES = 400_000  # of the projection space, so that its QR stays cheap beside a step
_LEAST_DEPTH = 16  # rows of that space that even the largest model can afford
_MOST_DEPTH = 400  # beyond this its dense eigenproblem costs too much
_DEPTH_STEPS = 6  # the space holds the rows of at least this many steps, however wide
_EARLY_DEPTH = 12  # rows beyond its share of two thirds, so that a short run is used whole
_GOOD_CYCLE = 0.9  # the real cycle is kept while its steps reduce the residual by this factor


class SlowAdiError(ConvergenceError):
    """ADI failed where the dense solver may succeed."""


def _unchanged(Y: Array) -> Array:
    return Y


class Adi:
    """One run on (A, B), or on (Aᵀ, B). It starts from R with B ≈ `scale` R directionsᵀ, and works in those units.

    A run on A drops columns of R as they converge, and sums their norms in `dropped`; one on Aᵀ keeps
    them all. Without `keep`, only the latest rows of the factor are stored. Norms of R are taken with its
    rows divided by `weights`. A run on Aᵀ can `refine` each solve, until its residual is that of rounding R.
    """

    def __init__(
        self,
        pencil: SparsePencil,
        B: Array,
        *,
        transposed: bool,
        tolerance: float,
        keep: bool = True,
        weights: Array | None = None,
        refine: bool = False,
    ) -> None:
        self._pencil = pencil
        self._backend = pencil.backend
        self._transposed = transposed
        self._tolerance = tolerance
        self._keep = keep
        self.is_refined = refine
        self.weights = weights
        self.host_weights = None if weights is None else to_host(weights)

        host_B = to_host(B)
        self.scale = unit_scale(host_B)
        unit_B = host_B / self.scale
        self._start = norm(self.unweighted(unit_B))
        rotation = left_vectors(self.unweighted(unit_B).T)
        self.first, self.dropped = self._leading((rotation.T @ unit_B.T).T, _ROUNDING * self._start)
        width = self.first.shape[1]
        self.R = self._backend.asarray(self.first)
        self.directions = rotation[:, :width]
        pencil.expect(transposed, width)

        self.residual = norm(self.unweighted(self.first))
        self.size = 0.0  # ‖Z‖
        self._measured = self.R  # R when `residual` and `size` were last taken
        self._unmeasured = 0  # the rows added since
        self.shifts: list[complex] = []
        self._count = 0  # a complex shift counts twice
        self.store = RowStore(self._backend, pencil.order, self._expected_steps() * width, tolerance)

    def _expected_steps(self) -> int:
        if not self._keep:
            return _UNKEPT_STEPS
        return _HOST_STEPS if self._backend.is_numpy else _DEVICE_STEPS

    def unweighted(self, R: Array) -> Array:
        weights = self.host_weights if isinstance(R, np.ndarray) else self.weights
        return unscale_rows(R, weights)

    @property
    def accuracy(self) -> float:
        """About the relative error of the factor."""
        left = 0.0 if self.size == 0 else (self.residual + self.dropped) / self._reference()
        return min(left, REQUIRED) + _COMPRESSION_LOSS * self._tolerance

    def steps(self, good_enough: Callable[[], float] = lambda: 0.0, wanted: float = math.inf) -> Iterator[Step]:
        """Step until the residual meets the tolerance and is below `wanted` ‖Z‖, or is below `good_enough()`.

        Raise if it does not get near.
        """
        progress = Progress(self._tolerance, MAX_STEPS)
        with stage("observability Gramian" if self._transposed else "controllability Gramian") as report:
            schedule = self._schedule()
            while self.residual > max(self._target(wanted), good_enough()):
                relative = self.residual / self._start
                report(math.log(relative) / math.log(self._tolerance))
                progress.record(relative, self._count)
                if progress.may_stop:
                    break
                if progress.is_stuck:
                    raise self._failure()
                yield self._step(next(schedule))
            self._measure()

    def _target(self, wanted: float) -> float:
        size = 1.0 if self.size == 0 else self.size
        return min(self._tolerance * self._reference(), wanted * size)

    def run(self, good_enough: float = 0.0) -> "Adi":
        with tasks_only():
            for _ in self.steps(lambda: good_enough):
                pass
        return self

    def required(self) -> float:
        """The residual above which a run has failed."""
        return REQUIRED * self._start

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
        """The spectrum's real cycle while that does well, then shifts from projections of the pencil."""
        spectrum = self._pencil.spectrum
        known = list(spectrum.cycle)
        while True:
            before = self.residual
            yield from spectrum.cycle
            self._measure()
            yield from self._penalty_shifts()
            self._measure()
            if self.residual > before * max(_GOOD_CYCLE ** len(known), spectrum.promised):
                break
        while True:
            cost = spectrum.factor_cost / (self.R.shape[1] + 2)
            for shift in greedy_shifts(*self._projection(), known, cost, _SMALLEST_SHIFT * spectrum.slowest):
                if shift not in known:
                    known.append(shift)
                yield shift
            self._measure()
            yield from self._penalty_shifts()

    def _penalty_shifts(self) -> list[complex]:
        """None while those states hardly count in the residual: such fast poles make the basis ill-conditioned."""
        penalty = self._pencil.spectrum.penalty
        if penalty is None:
            return []
        share = norm(self.unweighted(self.R) * penalty.states)
        return penalty.cycle if share > self.residual / 2 else []

    def _depth(self) -> int:
        """A deep space resolves many lightly damped poles; it grows with the run, while its cost allows."""
        affordable = min(max(_SPACE_ENTRIES // self._pencil.order, _LEAST_DEPTH), _MOST_DEPTH)
        useful = self.store.height * 2 // 3 + _EARLY_DEPTH
        return max(_DEPTH_STEPS * self.R.shape[1], min(affordable, useful))

    def _projection(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """What `greedy_shifts` needs, on the span of the residual and the latest rows of the factor."""
        xp = self._backend.xp
        penalty = self._pencil.spectrum.penalty  # its states have shifts of their own, and would drown the others
        ordinary = 1.0 if penalty is None else 1.0 - penalty.states
        space = self.unweighted(xp.concat([self.R, self.store.last(self._depth()).T], axis=1))
        Q = xp.linalg.qr(space * ordinary)[0] * ordinary
        if self._transposed:
            solved = self._pencil.solve_mass(scale_rows(Q, self.weights), transposed=True)
            mapped = self.unweighted(self._pencil.stiffness(solved, transposed=True))
        else:
            mapped = self._pencil.times(Q)
        mapped = mapped * ordinary
        H, r, gram = host_copies(Q.T @ mapped, Q.T @ self.unweighted(self.R), mapped.T @ mapped)
        return H, r, gram - H.T @ H

    def _step(self, shift: complex) -> Step:
        """The columns are independent, so groups of them advance side by side."""
        backend = self._backend
        order, width = self.R.shape
        blocks = 1 if shift.imag == 0 else 2
        if not self._keep:
            self.store.forget(2 * self._depth())
        rows = self.store.reserve(blocks * width)
        new_Rt = backend.empty(width, order)
        try:
            factor = self._pencil.shifted(shift)
            is_shared = backend.is_numpy and factor.is_reentrant and order * width >= _WORTH_THREADS
            groups = min(width, cores()) if is_shared else 1
            edges = [width * i // groups for i in range(groups + 1)]
            tasks = [partial(self._advance, shift, factor, rows, new_Rt, *pair) for pair in itertools.pairwise(edges)]
            parts = run_all(tasks, backend)
        except SingularError:
            self.store.height -= blocks * width
            raise self._failure(shift) from None
        self.R = new_Rt.T
        self._unmeasured += blocks * width
        self.shifts.append(shift)
        self._count += blocks
        if backend.is_numpy or len(self.shifts) % _DEVICE_LAG == 0:
            self._measure()
        if not self._transposed and len(self.shifts) % _DEFLATION_LAG == 0 and width > 1:
            self._deflate()
        return Step(shift, parts)

    def _measure(self) -> None:
        """On a device this waits, so there it is done after every few steps."""
        if self._unmeasured == 0:
            return
        residual, added = norms(self.unweighted(self.R), self.store.last(self._unmeasured)).tolist()
        if not math.isfinite(residual):
            self.R = self._measured  # the diagnosis needs finite numbers
            self.store.height = max(self.store.height - self._unmeasured, 0)
            raise self._failure(self.shifts[-1])
        self.residual = residual
        self.size = math.hypot(self.size, added)
        self._unmeasured = 0
        self._measured = self.R

    def _advance(self, shift: complex, factor: SparseFactor, rows: Array, new_Rt: Array, start: int, stop: int) -> Part:
        """Fill in the columns from `start` to `stop` of the new rows and residual."""
        pencil = self._pencil
        R = self.R[:, start:stop]
        solved = self._solve(shift, factor, R)
        corrections = refine_solve(pencil, shift, factor, solved, R, self.unweighted) if self.is_refined else []
        to_rows = pencil.mass_transposed if self._transposed else _unchanged
        part = take_step(shift, R, solved, corrections, to_rows)
        for block, X in enumerate(part.rows):
            offset = block * new_Rt.shape[0]
            rows[offset + start : offset + stop, :] = X.T
        new_Rt[start:stop, :] = part.after.T
        return Part(R, new_Rt[start:stop, :].T, solved, part.rows, corrections)

    def _solve(self, shift: complex, factor: SparseFactor, R: Array) -> list[Array]:
        """The real blocks of a step's solution: one for a real shift, and two for a conjugate pair."""
        xp = self._backend.xp
        g = float(step_model(shift)[1][0])
        right_side = R if self._transposed else self._pencil.mass(R)
        V = factor.solve(right_side, self._transposed)
        if shift.imag == 0:
            return [V * -g]
        imaginary = xp.imag(V) / shift.imag
        return [(xp.real(V) + shift.real * imaginary) * -g, imaginary * (g * abs(shift))]

    def _deflate(self) -> None:
        """Rotate the columns of R into falling order, and drop those that have converged."""
        _, vectors = np.linalg.eigh(to_host(self.R.T @ self.R))
        rotation = self._backend.asarray(vectors[:, ::-1])
        floor = _DROPPED_SHARE * self._tolerance * self._reference()
        self.R, dropped = self._leading((rotation.T @ self.R.T).T, floor)
        self.dropped += dropped
        self.residual = norm(self.R)

    def _leading(self, R: Array, floor: float) -> tuple[Array, float]:
        """The columns of R before a tail of norm at most `floor`, and the norm of that tail."""
        tails = tail_norms(to_host(column_squares(self.unweighted(R))))
        keep = int(np.argmax(tails <= floor))
        return R[:, :keep], float(tails[keep])

    def _failure(self, suspect: complex | None = None) -> ConvergenceError:
        """Raise the instability if there is one; else return the error for a run that is too slow."""
        guesses = np.linalg.eigvals(self._projection()[0])
        if suspect is not None:
            guesses = np.append(guesses, suspect)
        self._pencil.find_instability(guesses)
        if self.residual > GROWN * self._start:
            return SlowAdiError(
                f"the states of {self._pencil.name} grow by {self.residual / self._start:.0e} in {self._count} ADI "
                "steps, though no unstable pole was found: it is unstable, or too far from normal for double "
                'precision; try solver="dense"'
            )
        return SlowAdiError(
            f"ADI did not converge for {self._pencil.name}: after {self._count} steps the relative residual is "
            f"{(self.residual / self._start) ** 2:.1e}; its Gramian has no low rank, as with many lightly damped "
            'poles, or it is unstable; try solver="dense"'
        )
