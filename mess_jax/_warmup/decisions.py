"""The planner's decisions, as pure functions of counts.

Work is in the units of `_base/work.py`, and is counted from programs that have run.
"""

import math
import statistics
from collections.abc import Iterable

# The number of draws in the default run of four chains. Every plan is made for it.
NUM_DRAWS = 4 * 1000
# The effective sample size that a run aims for. With this many effective samples,
# chance alone seldom takes R-hat above 1.01.
ENOUGH = 4 * 400
# A run counts as quick if its work is below this, which is some seconds.
_QUICK_RUN = 1e10
# The effective sample size of a long run, such as `make_plan` plans for.
_LONG_RUN = 100 * ENOUGH
# This many effective samples in all give the rate of mixing to about 20%.
MEASURED = 100
# The number of sweeps in a short window, the least that is worth running.
SHORT_WINDOW = 24
# The fewest effective samples for each direction of a fit. With this many, a covariance
# is right to within a factor of two or so.
_SAMPLES_PER_RANK = 5
# The factor by which a window is longer than the one before it.
_GROWTH = 1.5
# After this many sweeps of adaptation, a recipe is frozen as it is.
MAX_ADAPTING = 4000
# A frozen recipe whose mixing is not yet measured in full gets at least this many
# sweeps before it is judged.
FAIR_TRIAL = 128
# Further recipes are tried until planning has taken this share of the work that the run
# would take with the best recipe so far.
_LOOKING = 1 / 4
# The data count as weak if ellipses drawn from the prior should need fewer sweeps than
# this for an effective sample.
_WEAK = 100
# The number of steps at which a Hamiltonian path counts as long, and the most steps
# that it may have. With the jitter of the step size, a long path takes over a hundred
# gradients, and the longest takes about as many as NUTS allows.
LONG_PATH, LONGEST_PATH = 64, 256


def horizon(
    max_evaluations: int | None, target_ess: float | None, is_for_reuse: bool
) -> float:
    """Return the effective sample size to plan for.

    Without a target, a large `max_evaluations` is taken as the sign of a long run. With
    no such cap, a long run is expected only of a plan that is made for reuse.
    """
    if target_ess is not None:
        return target_ess
    if max_evaluations is None:
        return _LONG_RUN if is_for_reuse else ENOUGH
    return min(max(max_evaluations * ENOUGH / _LONG_RUN, ENOUGH), _LONG_RUN)


def num_sweeps(sweeps_per_sample: float, num_samples: float) -> float:
    """Return the sweeps, over all chains, that give `num_samples` effective samples.

    A run takes at least one sweep for each of the default draws.
    """
    return max(num_samples * sweeps_per_sample, NUM_DRAWS)


def is_worth_looking(remaining_work: float, work_so_far: float) -> bool:
    """Whether to try another recipe, by the ski-rental rule (Karlin et al., 1988).

    The next recipe may save nothing. So the planner stops looking once it has spent a
    fixed share of the work that the best recipe so far needs for the whole run.
    """
    return work_so_far < _LOOKING * remaining_work


def is_path_long(num_steps: float, is_adapting: bool) -> bool:
    """Whether paths of `num_steps` steps are so long that ellipses may do better.

    Paths are often long until their fit is good. So while the recipe adapts, they count
    as long only if they have reached their limit.
    """
    return num_steps >= (LONGEST_PATH if is_adapting else LONG_PATH)


def gradients_of_a_run(num_steps: float) -> float:
    """Count the gradients that the default run takes with paths of that many steps.

    The jitter of the step size about doubles the steps of a path.
    """
    return NUM_DRAWS * 2 * num_steps


def share_of_ellipses(work_of_a_run: float, work_so_far: float) -> float:
    """Return the work that trials of ellipses may take beside a trial of long paths.

    Ellipses may take a quarter of the work of a whole run of those paths, as in
    `is_worth_looking`. If the paths' trial has taken more than that so far, the
    ellipses may take as much.
    """
    return max(_LOOKING * work_of_a_run, work_so_far)


def are_data_weak(loglikelihoods: Iterable[float]) -> bool:
    """Whether ellipses drawn from the prior should soon mix.

    `loglikelihoods` are the values at some prior draws. For a Gaussian likelihood, a
    typical draw's value lies below the maximum by half the trace of the whitened
    Hessian. A step's squared angle is about the inverse of that trace, so an effective
    sample takes about as many steps as the trace. The best draw stands in for the
    maximum.
    """
    values = list(map(float, loglikelihoods))
    return 2 * (max(values) - statistics.median(values)) < _WEAK


def brevity(num_chains: int) -> float:
    """Return the factor by which many pilot chains may shorten their windows.

    More chains give a fit the same draws in fewer sweeps, and estimate their mixing
    with less noise. But each chain must still run for long enough to differ from one
    that is stuck, so the factor is never below a half.
    """
    return min(max(4 / math.sqrt(num_chains), 0.5), 1)


def samples_for_a_fit(rank: int, num_samples: float) -> float:
    """Return the effective samples that a Gaussian fit of that rank should rest on.

    The fit has about rank**2 / 2 parameters. If they are estimated from n effective
    samples, their errors lengthen a run of `num_samples` by about
    ``num_samples * rank**2 / (2 * n)``. The fit itself costs n, and the sum of the two
    is least where they are equal. That n is capped at half of `num_samples`, but is
    never less than `_SAMPLES_PER_RANK` for each direction.
    """
    best = rank * math.sqrt(num_samples / 2)
    return max(min(best, num_samples / 2), _SAMPLES_PER_RANK * rank)


def longer(num_steps: int) -> int:
    """Return the length of the window that follows one of `num_steps` sweeps."""
    return round(_GROWTH * num_steps)


def next_length(
    steps_so_far: int, ess: float, wanted: float, least: int = SHORT_WINDOW
) -> int:
    """Return how many more sweeps should raise the ESS from `ess` to `wanted`.

    They at most double the sweeps so far, but are at least `least`.
    """
    share = min(max(1.2 * wanted / ess - 1, 1 / 4), 1)
    return max(math.ceil(share * steps_so_far), least)


def is_hopeless(sweeps_per_sample: float, most_thinning: int) -> bool:
    """Whether even the longest run allowed gives too few samples to measure mixing."""
    return NUM_DRAWS * most_thinning / sweeps_per_sample < MEASURED


def thinning(sweeps_per_sample: float, sweep_work: float = 0) -> int:
    """Return the thinning that gives the default run about `ENOUGH` effective samples.

    A run that would take long may get as few as half of them, which still leaves room
    for error.
    """
    full, half = (
        max(round(sweeps_per_sample * each / NUM_DRAWS + 0.2), 1)
        for each in (ENOUGH, ENOUGH / 2)
    )
    quick = _QUICK_RUN / (NUM_DRAWS * sweep_work) if sweep_work else full
    return min(full, max(half, int(quick)))


def needs_no_thinning(sweeps_per_sample: float, sweep_work: float) -> bool:
    """Whether the run is slow and would keep every sweep, so measuring gains little."""
    is_long = NUM_DRAWS * sweep_work > _QUICK_RUN
    return is_long and thinning(sweeps_per_sample, sweep_work) == 1
