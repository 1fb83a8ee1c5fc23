"""Set the thinning and the warm-up from the winning trial, and make the plan."""

import dataclasses
import math

import numpy as np

from mess_jax._base.arrays import counted
from mess_jax._base.trees import layout, take
from mess_jax._moves.plan import Plan
from mess_jax._planning import findings
from mess_jax._planning.other_data import fingerprint
from mess_jax._planning.table import Kind
from mess_jax._planning.trials import Trial
from mess_jax._running.record import Snapshot
from mess_jax._running.request import Request
from mess_jax._warmup.pilots import Pilots
from mess_jax._warmup.windows import Window

# The run's chains start as copies of the pilot chains. They warm up for as many sweeps
# as give this many effective samples, after which copies of one pilot differ.
_SETTLING = 3


def finish(
    pilots: Pilots, winner: Trial, reasons: list[str], tried: list[Kind]
) -> tuple[Plan, Snapshot, int]:
    """Return the plan, the run's first state, and the warm-up that it still needs."""
    request, budget, window = pilots.request, pilots.budget, winner.settled
    sweep = winner.recipe.sweep
    is_measured = window.has_mixed or winner.is_confined
    sweeps = (window.within if window.is_split else window).sweeps_per_sample
    share = request.share_of_a_chain
    wanted = winner.thinning(sweeps, share)
    most = winner.most_thinning
    thin = min(wanted, most) if is_measured else math.ceil(share * most)
    reasons = [
        *reasons,
        f"{pilots.num_chains} pilot chains took {budget.num_steps:,} sweeps each. An "
        f"effective sample took {'about' if is_measured else 'at least'} "
        f"{sweeps:,.1f} sweeps of {window.evaluations:.1f} evaluations.",
    ]
    if request.program.likelihood.has_pool:
        reasons.append(
            _about_rounds(request, window, request.thin or thin, is_measured)
        )
    warnings = []
    if winner.is_confined or winner.misses_a_peak:
        warnings.append(findings.about_modes(winner))
    elif not pilots.modes.has_found_all and winner.has_mixed:
        warnings.append(findings.about_unfound_peaks(pilots))
    elif not is_measured:
        warnings.append(findings.about_no_mixing(winner, tried))
    elif 2 * thin < wanted and request.thin is None:
        warnings.append(findings.about_slow_mixing(request, wanted, thin))
    # This is the warm-up of a later run that starts from the prior. On its way to the
    # posterior, half of its steps may be useless independence proposals.
    num_warmup = 4 * budget.num_steps
    if winner.recipe.needs_starts:  # its chains begin at the posterior
        num_warmup = 2 * winner.num_steps
    plan = Plan(sweep, thin, num_warmup, layout(request.prior.mean), tuple(reasons))
    plan = dataclasses.replace(
        plan.overridden({}, None, request.thin, request.num_warmup),
        warnings=tuple(warnings),
        starts=winner.chains.point.position if winner.recipe.needs_starts else None,
        fingerprint=fingerprint(request, winner.chains),
        padding=request.numerics.padding,
    )
    members = np.arange(request.num_chains) % pilots.num_chains
    if request.num_superchains or (not winner.has_mixed and request.starts is None):
        # Start from pilots that span the range of their disagreement, so that the run's
        # diagnostics can still show it.
        members = request.spread_over(np.argsort(window.levels, kind="stable"))
    chains = take(winner.chains, members)
    settling = min(math.ceil(_SETTLING * sweeps), round(20 * thin / share))
    if winner.has_mixed and request.num_chains == len(np.unique(members)):
        settling = 0  # no chain is a copy of another
    settling = settling if request.num_warmup is None else request.num_warmup
    return plan, Snapshot(0, chains, evaluations=budget.evaluations), settling


def _about_rounds(
    request: Request, window: Window, thin: int, is_measured: bool
) -> str:
    """Say how many serial rounds of solves the run should take on its pool."""
    each = max(
        window.rounds, request.num_chains * window.evaluations / request.num_workers
    )
    rounds = each * request.sweeps_expected(window.sweeps_per_sample, thin)
    workers = counted(request.num_workers, "worker")
    return (
        f"After planning, {request.num_chains:,} chains on {workers} should take "
        f"{'about' if is_measured else 'at least'} {float(f'{rounds:.2g}'):,.0f} "
        "serial rounds of solves."
    )
