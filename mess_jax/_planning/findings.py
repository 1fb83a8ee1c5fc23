"""Word a plan's warnings: what the pilot chains showed, and what the user can do."""

from mess_jax._fitting.peaks import SMALL
from mess_jax._planning.table import TEMPERED, Kind
from mess_jax._planning.trials import Trial
from mess_jax._results.advice import FEW_DIVERGENT
from mess_jax._running.request import Request
from mess_jax._warmup.modes import MAX_PEAKS
from mess_jax._warmup.pilots import Pilots


def about_slow_mixing(request: Request, wanted: int, thin: int) -> str:
    return (
        f"The posterior mixes slowly: it needs thin={wanted:,}, and the limit on the "
        f"job allows {thin:,}. {_longer_job(request)}."
    )


def about_no_mixing(best: Trial, tried: list[Kind]) -> str:
    """Describe the best trial, when none has mixed."""
    recipe, window = best.recipe, best.settled
    pilots, request = recipe.pilots, recipe.pilots.request
    sentences = [
        f"The pilot chains had not mixed after {pilots.budget.num_steps:,} sweeps, so "
        "the draws may not represent the posterior.",
        f"Under {recipe.name}, their last {window.num_steps:,} sweeps had an effective "
        f"sample size of {window.ess:.0f}, where "
        f"{window.ess_to_mix:.0f} would show mixing.",
    ]
    if others := [kind.name for kind in tried if kind.name != recipe.name]:
        sentences.append(f"The planner also tried: {', '.join(others)}.")
    if best.has_long_paths:
        sentences.append(
            f"A path took {window.evaluations:.0f} gradients, as happens along a thin "
            "curved ridge, or where the likelihood has steps."
        )
    if window.divergent > FEW_DIVERGENT:
        sentences.append(
            f"{window.divergent:.0%} of the paths diverged, as they do in the neck of "
            "a funnel."
        )
    if not best.can_run:
        limit = "its share of `max_evaluations`"
        limit = limit if request.max_evaluations else "its limit on work"
        sentences.append(f"Planning then reached {limit}.")
    remedy = _longer_job(request)
    could_take_paths = request.program.likelihood.has_gradient
    if could_take_paths and not request.allows_other_moves:
        remedy += (
            ', or pass plan="auto" and no options of the kernel, which allows '
            "Hamiltonian paths if the likelihood has a gradient"
        )
    return " ".join([*sentences, f"{remedy}."])


def about_modes(best: Trial) -> str:
    """Describe pilots that stay apart, or that stay away from a known peak."""
    pilots, window = best.recipe.pilots, best.settled
    levels = window.logdensity.mean(axis=1, dtype=float)
    finding = (
        "The pilot chains settled in separate modes, whose mean log-likelihoods run "
        f"from {levels.min():.6g} to {levels.max():.6g}."
        if window.is_split
        else "The pilot chains never visited some modes that a search found, and that "
        f"hold about {best.missed_share:.0%} of the mass."
    )
    request, size = pilots.request, pilots.request.prior.num_normals
    remedy = "Sample each mode from its own `initial_position`."
    is_small = size is not None and (request.prior.is_gaussian or size <= SMALL)
    if request.reference is not None and request.reference not in TEMPERED:
        remedy = "Leave `reference` to the plan, which can fit a mixture to the modes."
    elif is_small and len(pilots.modes.rows) <= MAX_PEAKS:
        remedy = (
            f"{_longer_job(request)}, in which tempered particles can weigh the modes. "
            "Or sample each from its own `initial_position`."
        )
    return (
        f"{finding} No move crosses between the modes often enough, so the draws do "
        f"not give them their right weights. {remedy}"
    )


def about_unfound_peaks(pilots: Pilots) -> str:
    modes = pilots.modes
    return (
        f"The search for modes ended at {len(modes.rows)} peaks, and its last round "
        f"had still added {modes.new_share:.0%} of their mass. So the draws may lack "
        f"some modes. {_longer_job(pilots.request)}."
    )


def _longer_job(request: Request) -> str:
    verb = "Raise" if request.max_evaluations else "Set a large"
    return f"{verb} `max_evaluations` to allow a longer job"
