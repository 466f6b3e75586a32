"""The error's frequency response: from a pair of models, or as a file holds it."""

import math
from collections.abc import Callable
from typing import TypeVar

from ..._cache import Memo
from ..._progress import stage
from ...backend.threads import single_threaded
from ...errors import ConvergenceError, InputError, StabilityError, if_possible
from ...models import LTISystem, ReducedModel
from ...models.dynamics import Dynamics
from ...models.reduced import given_parts
from ...models.system import solutions
from ...proof.expansions.error_system import ErrorSystem, error_system
from ...proof.expansions.expansion import Expansion
from ...proving.band_gain import GainSearch
from ...proving.forced import compared_error
from ..gain import Gain
from .alpha import forced_pair
from .attempts import NO_DECAY_PROOF, require_stable_parts
from .sharpening import WORTH_SHARPENING, narrowest
from .traces import UNCHECKED

T = TypeVar("T")
IMPROPER = (
    "the full model is improper: its output follows derivatives of its input, so no multiple of the "
    "input's norm bounds the error; certify it without input"
)
_NOT_SAVED = (
    "this certifier was saved without the error's frequency response: its model has no B, is improper or is not "
    "stable, or it is for the peak norm, or it is very large or from an earlier release; build a new one from the "
    "full model and its `.rom`, and call gain before saving it"
)
_NO_DECAY = "the gain cannot be bounded: some pole of the models is so near the axis that rounding hides its decay"
_WIDE = 0.015  # of the upper bound: a wider interval is worth a sharper expansion
_WIDE_FOR_FILES = 1e-3  # of alpha: the same for a remainder that is saved, and must serve bands of a lower gain
_LARGEST_UNASKED = 3000  # states of a basis, up to which a file gets the system though no gain was asked for
_WORTH_THREADS = 300  # states of an error system, from which its products gain from threads


class SavedResponse:
    """The one error system of a file, if it has one."""

    def __init__(self, system: ErrorSystem | None) -> None:
        self._search = None if system is None else GainSearch(system)

    def gain(self, low: float, high: float) -> tuple[Gain, str]:
        """The gain on a checked band, and what keeps it from being proved."""
        if self._search is None:
            raise InputError(_NOT_SAVED)
        return _gain(self._search, low, high)

    def for_file(self, alpha: float | None) -> ErrorSystem | None:
        return None if self._search is None else self._search.system


class PairResponse:
    """An error system for each expansion of the full model, made when a band first needs it.

    It is for all time and for unweighted outputs, whatever the horizon and the norm of the certifier.
    """

    def __init__(self, fom: LTISystem, rom: ReducedModel) -> None:
        self._fom = fom
        self._rom = rom
        self._searches = Memo[Expansion, GainSearch]()

    def gain(self, low: float, high: float) -> tuple[Gain, str]:
        """As that of `SavedResponse`, from the first expansion that gives a narrow interval, or else the narrowest."""
        form = solutions(self._fom).dynamics.form
        if form.B is None:
            raise InputError("the model has no B, and so no frequency response")
        if form.is_proper is False:
            raise InputError(IMPROPER)

        def attempt(search: GainSearch) -> tuple[float, tuple[Gain, str]]:
            gain, assumption = _gain(search, low, high)
            width = 1 - gain.lower / gain.upper
            is_avoidable = assumption and not form.assumption  # another expansion may need no assumption
            return 1 + width if is_avoidable else width, (gain, assumption)

        try:
            return self._narrowest(attempt, _WIDE)
        except StabilityError as error:
            message = f"a gain describes steady oscillations, so it needs stable models even with a horizon: {error}"
            raise StabilityError(message) from None

    def for_file(self, alpha: float | None) -> ErrorSystem | None:
        """The sharpest system so far. Given the `alpha` of stable models, one is made that is sharp beside it."""

        def attempt(search: GainSearch) -> tuple[float, None]:
            system = search.system
            remainder = system.users_gains(0.0, 0.0).high
            is_sharp = alpha is not None and remainder <= _WIDE_FOR_FILES * alpha and not system.assumption
            return float(not is_sharp and self._fom.order <= WORTH_SHARPENING), None

        if alpha is not None and 0 < alpha < math.inf:
            with if_possible():  # without it, the file still serves all but `gain`
                if self._basis_order() <= _LARGEST_UNASKED:
                    self._narrowest(attempt, enough=0.0)
        systems = [search.system for search in self._searches.values()]
        return min(systems, key=_coarseness, default=None)

    def _basis_order(self) -> int:
        with solutions(self._fom).stable().realised() as dynamics:
            return int(dynamics.expansion.basis.G.mid.shape[1])

    def _narrowest(self, attempt: Callable[[GainSearch], tuple[float, T]], enough: float) -> T:
        """`narrowest` over the error systems of all expansions."""

        def on_expansion(dynamics: Dynamics, full: Expansion) -> tuple[float, T]:
            return attempt(self._searches.get(full, lambda: self._make(dynamics, full)))

        require_stable_parts(self._rom, self._fom.dt)
        solvers = solutions(self._fom).stable()
        with solvers.realised():
            return narrowest(solvers.expansions(), on_expansion, enough)

    def _make(self, dynamics: Dynamics, full: Expansion) -> GainSearch:
        _, forced = given_parts(self._rom)
        with forced_pair(dynamics, full, forced) as pair:
            error = compared_error(full, pair.B, pair.reduced, pair.D)
            assumption = dynamics.form.assumption or solutions(self._fom).spoiled
            if not assumption and not full.decay.proved:
                assumption = NO_DECAY_PROOF
            if not assumption and not (pair.is_enclosed and dynamics.form.is_proper):
                assumption = UNCHECKED
            system = None
            with if_possible():
                system = error_system(error, pair.unit, self._rom.dt, assumption)
        if system is None:
            raise ConvergenceError(_NO_DECAY)
        return GainSearch(system)


def _coarseness(system: ErrorSystem) -> tuple[bool, float]:
    """Proved systems come first, and then those with the least remainder."""
    return bool(system.assumption), system.users_gains(0.0, 0.0).high


def _gain(search: GainSearch, low: float, high: float) -> tuple[Gain, str]:
    system = search.system
    with stage("gain"), single_threaded(len(system.S) < _WORTH_THREADS):
        found = search.largest(low, high)
    lower, upper = system.users_gains(found.lower, found.upper)
    if not math.isfinite(upper):
        raise InputError("the gain is beyond the range of double precision; change the units of the inputs")
    return Gain(lower, upper, found.frequency, is_bound=not system.assumption), system.assumption
