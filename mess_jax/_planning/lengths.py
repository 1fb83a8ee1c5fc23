"""Set the thinning and the warm-up from the winner's pilots."""

import dataclasses
import math

import numpy as np

from mess_jax._base.trees import layout, take
from mess_jax._moves.plan import Plan
from mess_jax._planning.other_data import fingerprint
from mess_jax._planning.pilots import Pilots
from mess_jax._planning.trials import Trial
from mess_jax._planning.windows import Window
from mess_jax._running.record import Snapshot

_SETTLING = 3  # effective samples of warm-up, after which copies of a pilot differ


def finish(
    pilots: Pilots, winner: Trial, reasons: list[str]
) -> tuple[Plan, Snapshot, int]:
    """Make the plan, and return it with the chains and their further warm-up."""
    request, budget, window = pilots.request, pilots.budget, winner.settled
    sweep = winner.recipe.sweep
    is_measured = window.has_mixed or winner.is_confined
    sweeps = (window.within if window.is_split else window).sweeps_per_sample
    # Many chains share the effective samples that four would have to make.
    share = 4 / request.num_chains if request.num_superchains else 1
    wanted = winner.thinning(sweeps, share)
    most = winner.most_thinning
    thin = min(wanted, most) if is_measured else math.ceil(share * most)
    reasons = [
        *reasons,
        f"{pilots.num_chains} pilot chains took {budget.num_steps:,} sweeps each. An "
        f"effective sample took {'about' if is_measured else 'at least'} "
        f"{sweeps:,.1f} sweeps of {window.evaluations:.1f} evaluations.",
    ]
    remedy = "Set `max_evaluations` to allow a longer job"
    remedy = "Raise `max_evaluations`" if request.max_evaluations else remedy
    warnings = []
    if winner.is_confined or winner.misses_a_peak:
        warnings.append(_about_modes(window, winner.missed_share))
    elif not is_measured:
        warnings.append(
            f"The pilot chains had not mixed after {budget.num_steps:,} sweeps, so the "
            f"draws may not represent the posterior. {remedy}, or look for a funnel, a "
            "thin ridge or several modes."
        )
    elif 2 * thin < wanted and request.thin is None:
        warnings.append(
            f"The posterior mixes slowly: it needs thin={wanted:,}, and the limit on "
            f"the job allows {thin:,}. {remedy}."
        )
    # On the way in from the prior, half of the steps may be useless independence
    # proposals.
    num_warmup = (2 if winner.recipe.needs_starts else 4) * budget.num_steps
    plan = Plan(sweep, thin, num_warmup, layout(request.prior.mean), tuple(reasons))
    plan = dataclasses.replace(
        plan.overridden({}, None, request.thin, request.num_warmup),
        warnings=tuple(warnings),
        starts=winner.chains.point.position if winner.recipe.needs_starts else None,
        fingerprint=fingerprint(request, winner.chains),
        uses_numpy=True,
    )
    members = np.arange(request.num_chains) % pilots.num_chains
    if request.num_superchains or (not winner.has_mixed and request.starts is None):
        # Chains from both ends of the disagreement keep it in the diagnostics.
        members = request.spread_over(np.argsort(window.levels, kind="stable"))
    chains = take(winner.chains, members)
    settling = min(math.ceil(_SETTLING * sweeps), round(20 * thin / share))
    settling = settling if request.num_warmup is None else request.num_warmup
    return plan, Snapshot(0, chains, evaluations=budget.evaluations), settling


def _about_modes(window: Window, missed_share: float) -> str:
    levels = window.logdensity.mean(axis=1, dtype=float)
    finding = (
        "The pilot chains settled in separate modes, whose mean log-likelihoods run "
        f"from {levels.min():.6g} to {levels.max():.6g}."
        if window.is_split
        else "The pilot chains never visited some modes that a search found, and that "
        f"hold about {missed_share:.0%} of the mass."
    )
    return (
        f"{finding} No move crosses between the modes often enough, so the draws do "
        "not give them their right weights. Raise `max_evaluations` so that tempered "
        "particles can weigh them, or sample each from its own `initial_position`."
    )
