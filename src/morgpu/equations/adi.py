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
from ..proof.arithmetic.splitting import two_sum
from ..proof.expansions.adi_step import Part, Step, step_model, take_step
from ..proof.expansions.factor import Factor
from .rows import RowStore, left_vectors
from .shifts import greedy_shifts
from .sparse import SparsePencil

MAX_STEPS = 1500
_REQUIRED = 1e-7  # of ‖R‖, so 1e-14 of the Lyapunov residual; less than this is a failure
_GROWN = 1e12
_PATIENCE = 300  # steps without halving the residual
_REFINEMENTS = 10
_WORTH_THREADS = 30_000  # entries of the residual
_DEVICE_LAG = 4  # steps; columns are dropped as often
_GOOD_CYCLE = 0.9  # the real cycle is kept while its steps reduce the residual by this factor


class SlowAdiError(ConvergenceError):
    """ADI failed where the dense solver may succeed."""


def step_residuals(S: np.ndarray, g: float, products: list[Array], R: Array, rows: list[Array]) -> list[Array]:
    """The blocks of AᵀY + X S + R g, written over the `products` AᵀY."""
    products[0] += g * R
    for j, i in zip(*np.nonzero(S), strict=True):
        products[i] += float(S[j, i]) * rows[j]
    return products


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
        self._pencil, self._backend = pencil, pencil.backend
        self._transposed, self._tolerance, self._keep = transposed, tolerance, keep
        self.weights, self.is_refined = weights, refine
        B, self.host_weights = to_host(B), None if weights is None else to_host(weights)
        self.scale = unit_scale(B)
        B = B / self.scale
        self._start = norm(self.unweighted(B))
        rotation = left_vectors(self.unweighted(B).T)
        self.first, self.dropped = self._leading((rotation.T @ B.T).T, 8 * EPS * self._start)
        self.R, self.directions = self._backend.asarray(self.first), rotation[:, : self.first.shape[1]]
        self.residual = norm(self.unweighted(self.first))
        self._measured, self._unmeasured = self.R, 0  # R when `residual` and `size` were last taken, and the rows since
        pencil.expect(transposed, self.first.shape[1])
        self.size = 0.0  # ‖Z‖
        self.shifts: list[complex] = []
        self._count = 0  # a complex shift counts twice
        expected = 200 if self._backend.is_numpy else 90  # steps
        self.store = RowStore(self._backend, pencil.order, (expected if keep else 8) * self.R.shape[1], tolerance)

    def unweighted(self, R: Array) -> Array:
        return unscale_rows(R, self.host_weights if isinstance(R, np.ndarray) else self.weights)

    @property
    def accuracy(self) -> float:
        """About the relative error of the factor."""
        left = (self.residual + self.dropped) / self._reference() if self.size else 0.0
        return min(left, _REQUIRED) + 8 * self._tolerance

    def steps(self, good_enough: Callable[[], float] = float, wanted: float = math.inf) -> Iterator[Step]:
        """Step until the residual meets the tolerance and is below `wanted` ‖Z‖, or is below `good_enough()`.

        Raise if it does not get near.
        """
        required_at, best = 0, (math.inf, 0)
        with stage("observability Gramian" if self._transposed else "controllability Gramian") as report:
            schedule = self._schedule()
            while self.residual > max(
                min(self._tolerance * self._reference(), wanted * (self.size or 1.0)), good_enough()
            ):
                relative = self.residual / self._start
                report(math.log(relative) / math.log(self._tolerance))
                best = (relative, self._count) if relative < best[0] / 2 else best
                required_at = required_at or (self._count if relative < _REQUIRED else 0)
                patience = _PATIENCE if relative > self._tolerance else _PATIENCE // 5
                stuck = self._count >= MAX_STEPS or self._count - best[1] > patience or relative > _GROWN
                if required_at and (stuck or self._count > 2.5 * required_at + 20):
                    break
                if stuck:
                    raise self._failure()
                yield self._step(next(schedule))
            self._measure()

    def run(self, good_enough: float = 0.0) -> "Adi":
        with tasks_only():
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
            self._measure()
            yield from self._penalty_shifts()
            self._measure()
            if self.residual > before * max(_GOOD_CYCLE ** len(known), spectrum.promised):
                break
        while True:
            cost = spectrum.factor_cost / (self.R.shape[1] + 2)
            for shift in greedy_shifts(*self._projection(), known, cost, 1e-6 * spectrum.slowest):
                if shift not in known:
                    known.append(shift)
                yield shift
            self._measure()
            yield from self._penalty_shifts()

    def _penalty_shifts(self) -> list[complex]:
        """None while those states hardly count in the residual: such fast poles make the basis ill-conditioned."""
        penalty = self._pencil.spectrum.penalty
        return penalty.cycle if penalty and norm(self.unweighted(self.R) * penalty.states) > self.residual / 2 else []

    def _depth(self) -> int:
        """A deep space resolves many lightly damped poles; it grows with the run, while its cost allows."""
        affordable = min(max(400_000 // self._pencil.order, 16), 400)
        return max(6 * self.R.shape[1], min(affordable, self.store.height * 2 // 3 + 12))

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
        backend, (order, width) = self._backend, self.R.shape
        blocks = 2 if shift.imag else 1
        if not self._keep:
            self.store.forget(2 * self._depth())
        rows, R = self.store.reserve(blocks * width), backend.empty(width, order)
        try:
            factor = self._pencil.shifted(shift)
            is_shared = backend.is_numpy and factor.is_reentrant and order * width >= _WORTH_THREADS
            groups = min(width, cores()) if is_shared else 1
            edges = [width * i // groups for i in range(groups + 1)]
            tasks = [partial(self._advance, shift, factor, rows, R, *pair) for pair in itertools.pairwise(edges)]
            parts = run_all(tasks, backend)
        except SingularError:
            self.store.height -= blocks * width
            raise self._failure(shift) from None
        self.R, self._unmeasured = R.T, self._unmeasured + blocks * width
        self.shifts.append(shift)
        self._count += blocks
        if backend.is_numpy or len(self.shifts) % _DEVICE_LAG == 0:
            self._measure()
        if not self._transposed and len(self.shifts) % 4 == 0 and width > 1:
            self._deflate()
        return Step(shift, parts)

    def _measure(self) -> None:
        """On a device this waits, so there it is done after every few steps."""
        if not self._unmeasured:
            return
        residual, added = norms(self.unweighted(self.R), self.store.last(self._unmeasured)).tolist()
        if not math.isfinite(residual):
            self.R, self.store.height = self._measured, max(self.store.height - self._unmeasured, 0)
            raise self._failure(self.shifts[-1])
        self.residual, self.size, self._unmeasured, self._measured = residual, math.hypot(self.size, added), 0, self.R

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
        corrections = self._refine(shift, factor, solved, R) if self.is_refined else []
        part = take_step(shift, R, solved, corrections, pencil.mass_transposed if self._transposed else _unchanged)
        for i, X in enumerate(part.rows):
            rows[i * new.shape[0] + start : i * new.shape[0] + stop, :] = X.T
        new[start:stop, :] = part.after.T
        return Part(R, new[start:stop, :].T, solved, part.rows, corrections)

    def _refine(self, shift: complex, factor: SparseFactor, solved: list[Array], R: Array) -> list[Array]:
        """Improve the blocks of `solved` by accurate residuals, and return what is left below their rounding."""
        pencil, xp, (S, g) = self._pencil, self._backend.xp, step_model(shift)
        low, previous = [xp.zeros_like(Y) for Y in solved], math.inf
        for _ in range(_REFINEMENTS):
            products = [pencil.split_transpose.times(*pair).value for pair in zip(solved, low, strict=True)]
            r = step_residuals(S, float(g[0]), products, R, [pencil.mass_transposed(Y) for Y in solved])
            size = norms(*map(self.unweighted, r)).sum() / (g[0] * norm(self.unweighted(R)) or 1.0)
            if not 8 * EPS < size < previous / 2:
                break
            if shift.imag:  # S has the eigenvector (q, |q|) for −q
                z = factor.solve(xp.astype(r[0], xp.complex128) * -shift - r[1] * abs(shift), True)
                first = xp.imag(z) / shift.imag
                changes = [first, (xp.real(z) - shift.real * first) / abs(shift)]
            else:
                changes = [factor.solve(-r[0], True)]
            for i, change in enumerate(changes):
                solved[i], carry = two_sum(solved[i], change)
                solved[i], low[i] = two_sum(solved[i], carry + low[i])
            if (previous := size) ** 2 < EPS:  # each pass gains as many digits as the first solve had
                break
        return low

    def _deflate(self) -> None:
        rotation = self._backend.asarray(np.linalg.eigh(to_host(self.R.T @ self.R))[1][:, ::-1])
        self.R, dropped = self._leading((rotation.T @ self.R.T).T, 0.2 * self._tolerance * self._reference())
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
        self._pencil.find_instability(guesses if suspect is None else np.append(guesses, suspect))
        if self.residual > _GROWN * self._start:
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
