"""`fit`: search on a working set of the samples, certify all of them, add the rejected, repeat."""

import logging
import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import checks
from .._progress import stage
from ..backend import HOST, Array, to_host
from ..backend.arrays import on_own_device
from ..backend.chunks import for_each_chunk
from ..backend.linalg import column_norms, column_squares
from ..backend.threads import single_threaded
from ..certification import Certificate, Certifier
from ..certification.certifier import judge_of
from ..certification.offline.traces import exact_units, output_scale, reduced_in_units
from ..certification.online.engine import as_samples, per_sample
from ..certification.online.known import BOTH_INPUTS, known_input
from ..equations.rows import shortened
from ..errors import CertificateWarning, InputError
from ..integration.piecewise import Piecewise
from ..integration.steps import horizon_length
from ..integration.timeline import timeline
from ..models import LTISystem, ReducedModel, ReductionInfo
from ..models.dynamics import Dynamics
from ..models.reduced import on_host, with_provenance
from ..models.system import fingerprint, for_solving, home, require_system, solutions, with_output_units
from ..reduction.balanced import error_bounds
from ..reduction.methods import Part, assemble, reduce_part, report_improper
from .search import Candidate, Search

_MAX_PASSES = 8
_WORKING_ENTRIES = 1 << 24
_FORCED_SHARES = (0.5, 0.2, 0.8)
_MARGIN = 1.002  # between the search's errors and the certified ones

log = logging.getLogger("morgpu")


class FitError(InputError):
    """No model meets the tolerance. `rom` and `certifier` are the best found, and meet `best_tol`.

    With a relative tolerance `best_tol` is relative too; with both kinds, or one for each sample,
    it is the factor by which they would have to grow.
    """

    def __init__(self, message: str, best_tol: float, rom: ReducedModel, certifier: Certifier) -> None:
        super().__init__(message)
        self.best_tol, self.rom, self.certifier = best_tol, rom, certifier

    def __reduce__(self) -> tuple[Any, ...]:
        return FitError, (str(self), self.best_tol, self.rom, self.certifier)


@dataclass(frozen=True)
class Goal:
    tol: Any
    rtol: float | None
    input_norm: Any
    needed: int  # samples to accept
    max_order: float
    require_proof: bool
    horizon: float | None
    u: Piecewise | None
    weights: np.ndarray | None  # of the outputs, for the peak norm


@on_own_device
def fit(
    fom: LTISystem,
    samples: Any,
    tol: Any = None,
    *,
    rtol: float | None = None,
    share: float = 1.0,
    max_order: int | None = None,
    input_norm: Any = 0.0,
    require_proof: bool = False,
    horizon: float | None = None,
    u: Any = None,
    norm: str = "l2",
    output_weights: Any = None,
) -> tuple[ReducedModel, Certifier]:
    """A small reduced model that is certified for the columns of `samples`, and its certifier.

    `tol`, `rtol`, `input_norm` and `u` are those of `Certifier.evaluate`, which accepts at least `share`
    of the samples. With an input the model is split, and the tolerance divided between its
    parts; `max_order` limits their sum. Raises `FitError`, which keeps the best model, if none passes.
    With `require_proof`, a result that would not be proved is a `ProofError`. With a `horizon`,
    errors are those on [0, horizon], and neither model need be stable. `norm` and `output_weights`
    are those of `Certifier`.
    """
    require_system("fom", fom)
    X, _ = as_samples(samples, fom.order)
    count = X.shape[1]
    if count == 0:
        raise InputError("there are no samples to fit a model to")
    if tol is None and rtol is None:
        raise InputError("fit needs a tolerance: pass tol or rtol")
    if checks.number("share", share, positive=True) > 1:
        raise InputError(f"share is {share}, but must be in (0, 1]")
    goal = Goal(
        None if tol is None else per_sample("tol", tol, count),
        None if rtol is None else checks.number("rtol", rtol),
        per_sample("input_norm", input_norm, count),
        max(1, math.ceil(share * count - 1e-9)),
        math.inf if max_order is None else checks.count("max_order", max_order),
        require_proof,
        checks.horizon(horizon),
        None if u is None else known_input(u, fom.inputs, count, checks.horizon(horizon)),
        output_scale(norm, output_weights, fom.outputs),
    )
    if not (goal.rtol or (goal.tol is not None and np.any(goal.tol))):
        raise InputError("the tolerance must be above 0")
    if np.any(goal.input_norm) and u is not None:
        raise InputError(BOTH_INPUTS)
    if (np.any(goal.input_norm) or u is not None) and (not fom.inputs or goal.max_order < 2):
        raise InputError("with an input norm or an input, the system needs a B, and max_order must be at least 2")
    units = exact_units(goal.weights)
    searched = for_solving(fom) if units is None else with_output_units(for_solving(fom), units)
    with solutions(searched).stable(goal.horizon).realised() as dynamics:
        report_improper(dynamics)
        loop = _Fit(fom, dynamics, X, goal)
        return loop.run() if goal.u is None and goal.weights is None else loop.run_by_trials(units)


def _l2_norms(u: Piecewise, dt: float | None, horizon: float | None) -> np.ndarray:
    """About the norm of the input up to the horizon: one for all samples, or one for each."""
    line = timeline(u, dt, None if horizon is None else horizon_length(horizon, dt))
    values, rises = line.values_and_rises(np.atleast_3d(u.values))
    roots = np.sqrt(np.array(line.lengths, dtype=float))
    tops = (np.abs(values) + np.abs(rises)) * roots[:, None, None]
    return column_norms(tops.reshape(-1, tops.shape[2]))


class _Fit:
    def __init__(self, fom: LTISystem, dynamics: Dynamics, X: Any, goal: Goal) -> None:
        self._fom, self._dynamics, self._X, self._goal = fom, dynamics, X, goal
        self._full, self._count = dynamics.expansion, X.shape[1]
        self._room = max(1000, _WORKING_ENTRIES // max(self._full.factor.rows.shape[0], 1))
        self._input_norm = np.broadcast_to(goal.input_norm, self._count)
        self._growth = dynamics.base.growth(goal.horizon)  # the search sees damped errors
        self._reader = self._full.factor
        if self._full.accuracy and self._count > 4 * self._reader.rows.shape[0]:
            self._reader = shortened(self._reader, self._full.allowance.scalar)

    def run(self) -> tuple[ReducedModel, Certifier]:
        goal, count = self._goal, self._count
        working = np.unique(np.linspace(0, count - 1, min(count, self._room)).astype(int))
        coefficients, training = self._read(working)
        # The share of each sample's tolerance that its interval takes; known only once a certifier has seen it.
        overhead, tightening, best = np.zeros(count), 1.0, None
        for number in range(1, _MAX_PASSES + 1):
            limits = np.broadcast_to(0.0 if goal.tol is None else goal.tol, count)[working] / self._growth
            limits = limits + (goal.rtol or 0.0) * np.sqrt(to_host(column_squares(coefficients)))
            budget = limits * np.maximum(1 - overhead[working], 1e-2) / (_MARGIN * tightening)
            rom = with_provenance(self._model(coefficients, budget, working, number), training, fingerprint(self._fom))
            rom = rom.to(home(self._fom))
            certifier = Certifier(self._fom, rom, horizon=goal.horizon, require_proof=goal.require_proof)
            options = {"tol": goal.tol, "rtol": goal.rtol, "input_norm": goal.input_norm}
            accepted = to_host(certifier.screen(self._X, **options))
            log.info("fit: order %d accepts %d of %d samples", rom.order, accepted.sum(), count)
            if accepted.sum() >= goal.needed:
                return rom, certifier
            result, ratios, excess = self._judged(certifier)
            total = to_host(result.total)
            stalled = best is not None and excess > best[0] * (1 - 1e-3)
            best = best if best is not None and best[0] <= excess else (excess, rom, certifier)
            overhead = total - to_host(result.delta) - (rom.alpha or 0.0) * self._input_norm
            overhead = np.clip(overhead, 0.0, to_host(result.tol)) / np.maximum(to_host(result.tol), 1e-300)
            if self._is_blocked(result) and rom.order < goal.max_order:
                raise self._failure(*best, cause=judge_of(certifier).evidence.error.cause)
            new = np.setdiff1d(np.flatnonzero(~accepted), working) if goal.needed == count else working[:0]
            if len(new):
                new = np.sort(new[np.argsort(-ratios[new])[: self._room // 4]])
                working = np.append(working, new)
                coefficients = np.hstack([coefficients, self._read(new)[0]])
            elif stalled and (rom.order >= goal.max_order or tightening > 4):
                break
            else:
                tightening *= min(max(excess, 1.05), 4.0 * self._growth)
        assert best is not None
        raise self._failure(*best)

    def run_by_trials(self, units: np.ndarray | None) -> tuple[ReducedModel, Certifier]:
        """For a known input or the peak norm, which the search cannot see: scale its L2 budget by what is certified."""
        goal, count = self._goal, self._count
        working = np.unique(np.linspace(0, count - 1, min(count, self._room)).astype(int))
        (coefficients, training), dynamics = self._read(working), self._dynamics
        sizes = np.sqrt(to_host(column_squares(coefficients)))
        if goal.u is not None and dynamics.inputs is not None:
            self._input_norm = np.broadcast_to(_l2_norms(goal.u, self._fom.dt, goal.horizon), count)
            sizes = (
                sizes + float(dynamics.balancing(dynamics.inputs).sigma.max(initial=0.0)) * self._input_norm[working]
            )
        tol = np.broadcast_to(0.0 if goal.tol is None else goal.tol, count)[working]
        limits = tol / (1.0 if goal.weights is None else goal.weights.max()) + (goal.rtol or 0.0) * sizes
        limits = np.minimum(limits, sizes + 1e-300)
        trials, scale, passing, failing = list[tuple[float, ReducedModel, Certifier]](), 1.0, 0.0, math.inf
        for number in range(1, 2 * _MAX_PASSES):
            rom = self._model(coefficients, scale * limits, working, number)
            rom = rom if units is None else reduced_in_units(rom, 1 / units)
            rom = with_provenance(rom, training, fingerprint(self._fom)).to(home(self._fom))
            measure: dict[str, Any] = {} if goal.weights is None else {"norm": "peak", "output_weights": goal.weights}
            certifier = Certifier(self._fom, rom, horizon=goal.horizon, require_proof=goal.require_proof, **measure)
            result, _, excess = self._judged(certifier)
            log.info("fit: order %d needs %.3g times the tolerance", rom.order, excess)
            trials.append((excess, rom, certifier))
            passing, failing = (scale, failing) if excess <= 1 else (passing, scale)
            if passing and (
                0.5 < excess <= 1 or failing < 3 * passing or number >= 5 or scale * limits.min() > sizes.max()
            ):
                break
            if not passing and number > 2 and (self._is_blocked(result) or rom.order >= goal.max_order):
                break
            scale *= (
                1 / min(max(1.4 * excess, 0.01), 1000.0) if excess <= 1 else 1 / min(max(1.4 * excess, 2.0), 1000.0)
            )
            scale = scale if passing < scale < failing else math.sqrt(passing * failing)
        if not passing:
            raise self._failure(*min(trials, key=lambda trial: trial[0]))
        _, rom, certifier = min((trial for trial in trials if trial[0] <= 1), key=lambda trial: trial[1].order)
        judge_of(certifier).is_proved(bool(np.any(goal.input_norm)), with_u=goal.u is not None)
        return rom, certifier

    def _judged(self, certifier: Certifier) -> tuple[Certificate, np.ndarray, float]:
        """The certificate, each bound over its tolerance, and by what factor the tolerances would have to grow."""
        goal = self._goal
        with warnings.catch_warnings():  # what is not proved is said elsewhere, and a wide interval ends the fit
            warnings.simplefilter("ignore", CertificateWarning)
            result = certifier.evaluate(self._X, tol=goal.tol, rtol=goal.rtol, input_norm=goal.input_norm, u=goal.u)
            result = result.compute()
        total = to_host(result.total)
        with np.errstate(all="ignore"):
            ratios = np.where(total > 0, total / to_host(result.tol), 0.0)
        return result, ratios, float(np.partition(ratios, goal.needed - 1)[goal.needed - 1])

    def _is_blocked(self, result: Certificate) -> bool:
        """Whether the intervals' widths alone fail so many samples that no other order would help."""
        blocked = np.count_nonzero(to_host(result.upper - result.delta) > to_host(result.tol))
        return bool(self._count - blocked < self._goal.needed)

    def _read(self, picked: np.ndarray) -> tuple[Array, Array]:
        """One pass: the expansion coefficients of the `picked` samples, and a few mixtures of them as guides."""
        dynamics, factor = self._dynamics, self._reader
        backend, xp = home(self._fom), home(self._fom).xp
        Y, mixtures = backend.empty(factor.rows.shape[0], len(picked)), {}
        rows = backend.asarray(dynamics.pulled(factor.rows))

        def work(chunk: Array, columns: slice) -> None:
            first, last = (int(i) for i in np.searchsorted(picked, [columns.start, columns.stop]))
            if first == last:
                return
            if last - first < chunk.shape[1]:
                chunk = xp.take(chunk, backend.asarray(picked[first:last] - columns.start), axis=1)
            chunk = xp.astype(chunk, xp.float64, copy=False)
            with np.errstate(all="ignore"):
                Y[:, first:last] = rows @ chunk
            if not bool(xp.all(xp.isfinite(Y[:, first:last] ** 2))):
                for j, state in enumerate(to_host(chunk).T):
                    checks.dense(f"sample {picked[first + j]}", state, backend)
                raise InputError("the samples are too large for their squares to be represented; rescale them")
            if first == 0:
                mixtures[0] = chunk @ backend.random(chunk.shape[1], 8)

        for_each_chunk(self._X, work, backend, rows.shape[0], "reading samples")
        return factor.combine(Y), dynamics.backend.asarray(mixtures[0])

    def _model(self, coefficients: Array, limits: np.ndarray, working: np.ndarray, passes: int) -> ReducedModel:
        goal, norms = self._goal, self._input_norm[working]
        misses = (self._count - goal.needed) * len(working) // self._count
        options = []
        for forced in self._forced_parts(limits, norms, misses):
            spent, size = (0.0, 0) if forced is None else ((forced.alpha or 0.0) * norms, forced.system.order)
            left = np.maximum(limits - spent, 1e-2 * limits)
            candidate = self._search(coefficients, left, misses, int(min(goal.max_order - size, self._fom.order)))
            excess = np.sort((candidate.errors + spent) / np.maximum(limits, 1e-300))[len(limits) - 1 - misses]
            options.append((max(float(excess), 1.0), candidate.order + size, candidate, forced))
        _, _, candidate, forced = min(options, key=lambda option: option[:2])

        dynamics, factor = self._dynamics, self._full.factor
        scaled_map = factor.pull(candidate.lift)
        info, B = (
            ReductionInfo("fit", iterations=passes),
            None if forced or dynamics.B is None else scaled_map @ dynamics.B,
        )
        system = on_host(candidate.A, B, candidate.C, None if B is None else dynamics.D)
        free = Part(system, dynamics.pulled(scaled_map), None, info)
        return assemble("fit", free, forced or (None if B is None else free), dynamics, self._growth)

    def _search(self, coefficients: Array, limits: np.ndarray, misses: int, max_order: int) -> Candidate:
        backend, candidate = HOST, None
        if (sizes := np.sqrt(to_host(column_squares(coefficients)))).any():
            with stage("searching for an order"), single_threaded(coefficients.shape[0] < 400):
                candidate = Search(self._full, coefficients, limits, misses).run(max_order)
        silent = backend.zeros(self._fom.outputs, 1), backend.zeros(1, coefficients.shape[0])
        return candidate or Candidate(-backend.eye(1), *silent, sizes)

    def _forced_parts(self, limits: np.ndarray, norms: np.ndarray, misses: int) -> list[Part | None]:
        """Balanced truncations of (A, B, C) that use up different shares of the tolerance."""
        dynamics, source = self._dynamics, self._dynamics.inputs
        if source is None or not norms.any():
            return [None]
        balancing = dynamics.balancing(source)
        with np.errstate(all="ignore"):
            affordable = float(np.sort(np.where(norms > 0, limits / norms, np.inf))[misses])
        most = max(1, int(min(balancing.rank, self._goal.max_order - 1)))
        bounds = error_bounds(dynamics, balancing)[1 : most + 1]
        orders = {min(1 + int((bounds > share * affordable).sum()), most) for share in _FORCED_SHARES}
        if most < balancing.rank and most in orders:  # the limit binds: leave the free part its half
            orders.add(max(1, int(self._goal.max_order // 2)))
        return [reduce_part(dynamics, source, False, "bt", order, None) for order in sorted(orders)]

    def _failure(self, excess: float, rom: ReducedModel, certifier: Certifier, cause: str = "") -> FitError:
        goal = self._goal
        if goal.rtol is None and np.ndim(goal.tol) == 0:
            best, wording = excess * goal.tol, "the best tolerance reached is {:.3g}"
        elif goal.rtol and goal.tol is None:
            best, wording = excess * goal.rtol, "the best relative tolerance reached is {:.3g}"
        else:
            best, wording = excess, "the best reached is {:.3g} times the tolerance"
        if cause:
            cause = f"because it is below what rounding allows ({cause})"
        elif rom.order >= goal.max_order - 1:
            cause = f"within the maximum order {goal.max_order}"
        else:
            cause = "because it is below what rounding allows"
        best *= 1 + 1e-9
        return FitError(
            f"the tolerance cannot be met {cause}: {wording.format(best)}, at order {rom.order}", best, rom, certifier
        )
