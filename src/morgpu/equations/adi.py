"""Low-rank ADI for sparse Lyapunov equations, in real arithmetic.

A step with the shift q appends rows X to the factor and updates the residual factor R:

    X = −√(2q) R (A − qI)⁻¹,    R ← R − √(2q) X.

A complex shift takes its conjugate along, at the cost of one complex solve.
"""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from .._progress import stage
from ..backend import EPS, UNIT, Array, to_host
from ..backend.linalg import column_squares, norm, norms, unit_scale
from ..errors import ConvergenceError, SingularError
from .expansion import Factor
from .rows import RowStore, left_vectors, tail_norms
from .shifts import greedy_shifts

if TYPE_CHECKING:
    from .sparse import SparsePencil

MAX_STEPS = 1500
_REQUIRED = 1e-7  # of ‖R‖, so 1e-14 of the Lyapunov residual; less than this is a failure
_PATIENCE = 300  # steps without halving the residual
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

    An `audited` run keeps every column of the residual and sums, in `rounding`, what the solves'
    own residuals add to it. Other runs drop columns as they converge.
    """

    def __init__(
        self, pencil: "SparsePencil", B: Array, *, transposed: bool, tolerance: float, audited: bool = False
    ) -> None:
        self._pencil, self._backend = pencil, pencil.backend
        self._transposed, self._tolerance, self._audited = transposed, tolerance, audited
        self.scale = unit_scale(B)
        B = B / self.scale
        self._start = norm(B)
        rotation = left_vectors(B.T)
        self._R, self.dropped = _leading(B @ rotation, 8 * EPS * self._start)
        self.directions = rotation[:, : self._R.shape[1]]
        self.rounding = 4 * (B.shape[1] + 2) ** 1.5 * UNIT * self._start
        self.residual = norm(self._R)
        self.size = 0.0  # ‖Z‖
        self.shifts: list[complex] = []
        self.steps = 0
        self.store = RowStore(self._backend, pencil.order, 90 * self._R.shape[1], tolerance)

    def run(self) -> Factor:
        required_at, best = 0, (math.inf, 0)
        with stage("observability Gramian" if self._transposed else "controllability Gramian") as report:
            schedule = self._schedule()
            while self.residual > max(self._tolerance * self._reference(), self._audited * self.rounding / 4):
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

    def projection(self) -> tuple[np.ndarray, np.ndarray]:
        """The matrix and the residual, projected on the residual and the latest rows of the factor."""
        xp = self._backend.xp
        depth = max(6 * self._R.shape[1], min(max(400_000 // self._pencil.order, 16), self.steps // 2 + 12, 160))
        Q = xp.linalg.qr(xp.concat([self._R, self.store.last(depth).T], axis=1))[0]
        H = to_host(Q.T @ self._pencil.times(Q))
        return H.T if self._transposed else H, to_host(Q.T @ self._R)

    def step(self, shift: complex) -> None:
        pencil, xp, R = self._pencil, self._backend.xp, self._R
        try:
            V = pencil.solve_shifted(shift, R, transposed=self._transposed)
        except SingularError:
            raise self._failure(shift) from None
        S, g = step_model(shift)
        gain = float(g[0])
        if shift.imag:
            imaginary = xp.imag(V) / shift.imag
            solved = [(xp.real(V) + shift.real * imaginary) * -gain, imaginary * (gain * abs(shift))]
        else:
            solved = [V * -gain]
        blocks = [pencil.mass_transposed(Y) for Y in solved] if self._transposed else solved
        self._R = R - gain * blocks[0]
        checks = self._defects(S, gain, solved, blocks, R) if self._audited else []
        for X in blocks:
            self.store.append(X.T)
        sizes = norms(self._R, *blocks, *checks)
        if not np.isfinite(sizes).all():
            self._R = R
            raise self._failure(shift)
        added = float(np.linalg.norm(sizes[1 : 1 + len(blocks)]))
        if self._audited:
            defect, spread = (np.linalg.norm(sizes[1 + len(blocks) + i :: 2]) for i in (0, 1))
            own = 8 * UNIT * (abs(shift) * pencil.mass_spread * added * 2 + gain * self.residual)
            self.rounding += float(step_reach(shift) * (defect + pencil.product_rounding * spread + own))
        self.residual, self.size = float(sizes[0]), math.hypot(self.size, added)
        self.shifts.append(shift)
        self.steps += len(blocks)
        if not self._audited and len(self.shifts) % 4 == 0 and R.shape[1] > 1:
            self._deflate()

    def _defects(self, S: np.ndarray, gain: float, solved: list[Array], blocks: list[Array], R: Array) -> list[Array]:
        """For each block, the residual of its solve and the size of the terms that rounded in it."""
        checks = []
        for i, Y in enumerate(solved):
            product, spread = self._pencil.transposed_product(Y)
            for j, X in enumerate(blocks):
                if S[j, i]:
                    product += float(S[j, i]) * X
            checks += [product + gain * R if i == 0 else product, spread]
        return checks

    def _deflate(self) -> None:
        xp = self._backend.xp
        rotation = xp.flip(xp.linalg.eigh(self._R.T @ self._R)[1], axis=1)
        self._R, dropped = _leading(self._R @ rotation, 0.2 * self._tolerance * self._reference())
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
