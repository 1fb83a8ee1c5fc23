"""Make a plan: compare recipes on pilot chains, and keep the best."""

from mess_jax._moves.plan import Plan
from mess_jax._planning.comparison import Comparison
from mess_jax._planning.lengths import finish
from mess_jax._planning.trials import Trial
from mess_jax._results import advice
from mess_jax._running.progress import Progress
from mess_jax._running.record import Snapshot
from mess_jax._running.request import Request
from mess_jax._storage.journal import Journal
from mess_jax._warmup import decisions, gradients
from mess_jax._warmup.budget import Budget
from mess_jax._warmup.pilots import Pilots

_REPLANNED = (
    "An earlier release began to plan this run, so it is planned again. It keeps the "
    "stored solves, and its pilots go on from where they stood."
)
_WIDENED = (
    "Float32 is too coarse for this model, so `sample` runs it in float64. For `mess`, "
    "enable JAX's x64."
)


def plan_run(
    request: Request, journal: Journal, is_shown: bool, is_for_reuse: bool = False
) -> tuple[Plan, Snapshot, int]:
    """Return a plan, the run's first state, and the warm-up that it still needs.

    The run's chains continue from the pilot chains. `is_for_reuse` asks for a plan that
    suits long runs, as `make_plan` does.
    """
    horizon = decisions.horizon(
        request.max_evaluations, request.target_ess, is_for_reuse
    )
    budget = Budget(request, journal.earlier.evaluations if journal.earlier else 0)
    with Progress(0, None, is_shown, "Planning") as progress:
        pilots = Pilots(request, budget, journal, progress, horizon=horizon)
        if journal.earlier:
            advice.warn(pilots.notes.setdefault("release", _REPLANNED))
        comparison = Comparison(pilots)
        winner, *others = comparison.run()
        tried = comparison.tried
        if winner.recipe.is_elliptical and not any(x.uses_gradient for x in tried):
            gradients.note_unused(pilots)
    reasons = [
        *pilots.notes.values(),
        *[_WIDENED] * request.numerics.is_widened,
        *winner.recipe.reasons,
        *(_verdict(other, winner) for other in others),
        f"Chose {winner.recipe.name}.",
    ]
    return finish(pilots, winner, reasons, tried)


def _verdict(other: Trial, winner: Trial) -> str:
    """Say why the trial `other` lost, for the plan's list of reasons."""
    ratio = other.remaining_work / winner.remaining_work
    why = f"its pilots showed {ratio:,.1f} times the work"
    if other.is_confined:
        why = "its pilots did not cross between the modes"
    elif ratio <= 1:
        why = "it mixed no better"
    return f"Dropped {other.recipe.name}: {why}."
