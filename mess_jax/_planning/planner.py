"""Make a plan: try recipes in order while that pays, and keep the best."""

from collections.abc import Callable

from mess_jax._base.errors import FAILURES, reason
from mess_jax._moves.plan import Plan
from mess_jax._planning import decisions, gradients
from mess_jax._planning.budget import Budget
from mess_jax._planning.lengths import finish
from mess_jax._planning.pilots import Pilots
from mess_jax._planning.recipes import Kind, recipes_for
from mess_jax._planning.trials import Trial
from mess_jax._results import advice
from mess_jax._running.progress import Progress
from mess_jax._running.record import Snapshot
from mess_jax._running.request import Request
from mess_jax._storage.journal import Journal

_REPLANNED = (
    "An earlier release began to plan this run, so it is planned again. It keeps the "
    "stored solves, and its pilots go on from where they stood."
)


def plan_run(
    request: Request, journal: Journal, is_shown: bool, is_for_reuse: bool = False
) -> tuple[Plan, Snapshot, int]:
    """The plan, the chains that go on from the pilots, and their further warm-up."""
    num_samples = decisions.horizon(request.max_evaluations, is_for_reuse)
    budget = Budget(request, journal.earlier.evaluations if journal.earlier else 0)
    with Progress(0, None, is_shown, "Planning") as progress:
        pilots = Pilots(request, budget, journal, progress)
        if journal.earlier:
            advice.warn(pilots.notes.setdefault("release", _REPLANNED))
        winner, *others = _compare(pilots, num_samples)
    reasons = [
        *pilots.notes.values(),
        *winner.recipe.reasons,
        *(_verdict(other, winner) for other in others),
        f"Chose {winner.recipe.name}.",
    ]
    return finish(pilots, winner, reasons)


def _compare(pilots: Pilots, num_samples: float) -> list[Trial]:
    """The trials, best first. The best is measured, unless the budget ran out."""
    trials: list[Trial] = []
    modes, recipes = pilots.modes, recipes_for(pilots, trials)
    has_tried_gradient = False

    def is_worth_looking(best: Trial) -> bool:
        is_slow = decisions.is_worth_looking(best.remaining_work, pilots.budget.work)
        return is_slow or best.is_confined or not best.fits_in_the_job

    def is_outdone() -> bool:
        return bool(trials and trials[0].has_mixed and not is_worth_looking(trials[0]))

    while True:
        may_look = not trials or (is_worth_looking(trials[0]) and pilots.budget.is_left)
        if may_look and (kind := next(recipes, None)):
            pilots.chains = trials[0].chains if trials else pilots.chains
            peaks = modes.peaks
            has_tried_gradient |= kind.uses_gradient
            new = _tried(kind, pilots, num_samples, is_outdone)
            for trial in trials if modes.peaks is not peaks else ():
                trial.check_peaks()
            trials += new
        elif not trials:
            raise ValueError(
                f"No move suits this model. {list(pilots.notes.values())[-1]} Leave "
                "`reference` to the plan, or raise `max_evaluations`."
            )
        elif trials[0].needs_measuring:
            trials[0].measure()
        else:
            if not has_tried_gradient:
                gradients.note_unused(pilots)
            return trials
        trials.sort(key=lambda trial: trial.rank)


def _tried(
    kind: Kind, pilots: Pilots, num_samples: float, is_outdone: Callable[[], bool]
) -> list[Trial]:
    """Try a recipe. If it fails or is given up, note why, and return no trial."""
    try:
        pilots.progress.begin(kind.name)
        if (trial := Trial(kind(pilots), num_samples)).warm_up(is_outdone):
            return [trial]
        note = f"Gave up {kind.name}: that would cost more than it could save."
    except FAILURES as error:
        note = f"Could not use {kind.name}. {reason(error)}"
    pilots.notes[kind.name] = note
    return []


def _verdict(other: Trial, winner: Trial) -> str:
    ratio = other.remaining_work / winner.remaining_work
    why = f"its pilots showed {ratio:,.1f} times the work"
    if other.is_confined:
        why = "its pilots did not cross between the modes"
    elif ratio <= 1:
        why = "it mixed no better"
    return f"Dropped {other.recipe.name}: {why}."
