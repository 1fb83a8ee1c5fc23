"""Judge a run that has ended, warn of what is doubtful, and make its result."""

from typing import NamedTuple

import numpy as np

from mess_jax._base.arrays import Array
from mess_jax._moves.plan import Plan
from mess_jax._results import advice, export, screening
from mess_jax._results.labelled import with_labels
from mess_jax._results.result import Result
from mess_jax._running.record import Draws, Schedule, Snapshot
from mess_jax._running.request import Request


class Ending(NamedTuple):
    """How a run ended."""

    snapshot: Snapshot
    is_interrupted: bool
    is_saved: bool  # whether the run has a checkpoint
    unused_evaluations: int  # as in `Runner`
    # A sample of flat positions, which a front end such as NumPyro's checks.
    watched: list[np.ndarray]


def report(
    request: Request, plan: Plan, schedule: Schedule, all_draws: Draws, ending: Ending
) -> tuple[Result, bool]:
    """Return the result, and whether the chains may have missed part of the mass."""
    snapshot, is_interrupted, is_saved, unused, watched = ending
    is_planned = request.plan is not None
    num_draws = min(schedule.draws_before(snapshot.step), schedule.num_samples)
    draws = all_draws.between(0, num_draws)
    messages = list(advice.about_steps(snapshot.totals, request, plan))
    messages += advice.about_rounding(snapshot)
    made = f"the result has {num_draws:,} of {schedule.num_samples:,} draws a chain"
    mixing = screening.Mixing({})
    front = request.recorder.front
    if is_interrupted:
        remedy = "A `checkpoint` allows resuming."
        remedy = "Call again to resume." if is_saved else remedy
        messages.append(f"Sampling was interrupted: {made}. {remedy}")
    else:
        if num_draws < schedule.num_samples:
            messages.append(
                f"Sampling stopped at `max_evaluations`: {made}. Raise it for more."
            )
        # Calls that disturb one another show only after they have run side by side.
        messages += advice.about_repeats(request, snapshot, request.num_chains)
        mixing = screening.screen(draws, request.standard)
        outlying = screening.about_outlying_chains(draws.logdensity)
        mixing = mixing._replace(messages=mixing.messages | outlying)
        messages += screening.about_resolution(request, draws, snapshot)
        messages += advice.about_prior(request, snapshot)
        if front is not None:
            rows: list[Array] = [*watched, snapshot.chains.point.position]
            seen = request.recorder.split(np.vstack(rows))
            messages += front.warnings(seen, bool(plan.warnings or mixing.messages))
        if not is_planned and plan.reference is None and request.prior.white_size:
            messages += advice.about_reference(mixing.ess, snapshot.totals, request)
    advice.warn(*messages, *mixing.messages.values())
    followed = plan if is_planned else None
    likelihood = request.program.likelihood
    terms = front or likelihood.pointwise or likelihood.glm
    if terms and not request.recorder.is_whole:
        terms = export.TRANSFORMED
    count = snapshot.evaluations + unused + request.overhead
    rest = followed, count, terms, request.num_superchains, plan.sweep.method
    if likelihood.glm and request.recorder.is_whole:
        samples = with_labels(draws.samples, likelihood.glm.design.labels)
        draws = draws._replace(samples=samples)
    result = Result(draws, plan.reference, mixing.messages, *rest)
    result._has_other_terms = front is not None
    result._is_interrupted, result._least_ess = is_interrupted, request.least_ess
    return result, bool(plan.warnings) or "r_hat" in mixing.messages
