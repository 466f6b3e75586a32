"""`fit`: propose a model for a budget, certify it on all samples, adjust the budget and the working set, repeat."""

from typing import Any

from ..backend.arrays import on_own_device
from ..certification import Certifier
from ..certification.offline.traces import exact_units
from ..certification.online.engine import as_samples
from ..models import LTISystem, ReducedModel
from ..models.system import for_solving, home, names_rounding_defect, require_system, solutions, with_output_units
from ..reduction.methods import report_improper
from .failure import FitError, fit_error
from .goal import Goal, checked_goal
from .policies import Policy, choose_policy
from .proposal import Proposer
from .samples import WorkingSet
from .trial import Trial

__all__ = ["FitError", "fit"]  # pickles may name `FitError` by this module


@on_own_device
@names_rounding_defect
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
    goal = checked_goal(
        fom,
        X.shape[1],
        tol=tol,
        rtol=rtol,
        share=share,
        max_order=max_order,
        input_norm=input_norm,
        require_proof=require_proof,
        horizon=horizon,
        u=u,
        norm=norm,
        output_weights=output_weights,
    )
    searched = for_solving(fom)
    units = exact_units(goal.peak_weights)
    if units is not None:  # so that the search weights the outputs about as the peak norm does
        searched = with_output_units(searched, units)
    solvers = solutions(searched).stable(goal.horizon)
    with solvers.realised() as dynamics:
        report_improper(dynamics)
        working = WorkingSet(X, goal, dynamics, home(fom), fom.dt)
        proposer = Proposer(fom, solvers, dynamics, units, working, goal)
        policy = choose_policy(goal, working, dynamics)
        best = _best_passing_trial(fom, X, goal, working, proposer, policy)
    return best.rom, best.certifier


def _best_passing_trial(
    fom: LTISystem, X: Any, goal: Goal, working: WorkingSet, proposer: Proposer, policy: Policy
) -> Trial:
    """Try models until the policy stops. The result is the smallest that passed; if none did, raise `FitError`."""
    best = None
    for number in range(1, policy.max_trials + 1):
        rom = proposer.propose(policy.budget(), number)
        trial = Trial(fom, rom, X, goal, screen_first=policy.screens_first)
        if best is None or trial.rank() < best.rank():
            best = trial
        decision = policy.review(trial, number)
        if decision.stop:
            break
        if decision.newcomers is not None:
            working.add(decision.newcomers)

    assert best is not None
    if not best.passes:
        raise fit_error(goal, best, decision.cause)
    best.report_if_unproved()
    return best
