"""The planner's decisions, as pure functions of counts.

Work is in the units of `work.py`, and is counted from programs that have run.
"""

import math
import statistics
from collections.abc import Iterable

NUM_DRAWS = 4 * 1000  # the default run, for which every plan is made
ENOUGH = 4 * 400  # effective samples, at which chance seldom takes R-hat above 1.01
_QUICK_RUN = 1e10  # work: some seconds
_LONG_RUN = 100 * ENOUGH
# Chains that are stuck apart show 1 or 2 effective samples each. Several times that
# shows that they mix, and 100 in all give the rate to about 20%.
MIXED_PER_CHAIN, MEASURED = 6, 100
SHORT_WINDOW, _GROWTH = 24, 1.5  # sweeps; and from one window to the next
MAX_ADAPTING = 4000  # sweeps, after which a recipe is frozen as it is
FAIR_TRIAL = 128  # frozen sweeps, before a recipe that is not measured is judged
_LOOKING = 1 / 4  # of the work of the best run so far
_WEAK = 100  # sweeps of prior ellipses for an effective sample
# Steps of a path. With the jitter of their size, the longest take about as many
# gradients as NUTS allows, and a long one over a hundred.
LONG_PATH, LONGEST_PATH = 64, 256


def horizon(max_evaluations: int | None, is_for_reuse: bool) -> float:
    """The effective samples to plan for. A large cap announces a long run."""
    if max_evaluations is None:
        return _LONG_RUN if is_for_reuse else ENOUGH
    return min(max(max_evaluations * ENOUGH / _LONG_RUN, ENOUGH), _LONG_RUN)


def num_sweeps(sweeps_per_sample: float, num_samples: float) -> float:
    """The sweeps of a run with that many effective samples, or of the default draws."""
    return max(num_samples * sweeps_per_sample, NUM_DRAWS)


def is_worth_looking(remaining_work: float, work_so_far: float) -> bool:
    """Whether to try another recipe, by the ski-rental rule (Karlin et al., 1988).

    The next recipe may save nothing, so looking stops at a share of the work that the
    best one needs to finish.
    """
    return work_so_far < _LOOKING * remaining_work


def is_path_long(num_steps: float, is_adapting: bool) -> bool:
    """Whether ellipses should be tried beside paths of that many steps.

    Paths are often long on their way to a good fit, so until that is made they count as
    long only if they have reached their limit.
    """
    return num_steps >= (LONGEST_PATH if is_adapting else LONG_PATH)


def gradients_of_a_run(num_steps: float) -> float:
    """Count the gradients that the default run takes with paths of that many steps.

    The jitter of the step size about doubles the steps of a path.
    """
    return NUM_DRAWS * 2 * num_steps


def share_of_ellipses(work_of_a_run: float, work_so_far: float) -> float:
    """The work that trials of ellipses may take beside a trial of long paths.

    Ellipses may take a quarter of the work of a whole run of those paths, as in
    `is_worth_looking`. If the paths' trial has taken more than that so far, the
    ellipses may take as much.
    """
    return max(_LOOKING * work_of_a_run, work_so_far)


def are_data_weak(loglikelihoods: Iterable[float]) -> bool:
    """Whether values at prior draws show that prior ellipses will soon mix.

    For a Gaussian likelihood, a typical draw lies below the top by half the trace of
    the whitened Hessian. A step's squared angle is the inverse of that trace, so an
    effective sample takes about as many steps. The best draw stands for the top.
    """
    values = list(map(float, loglikelihoods))
    return 2 * (max(values) - statistics.median(values)) < _WEAK


def longer(num_steps: int) -> int:
    """The length of the window that follows one of that length."""
    return round(_GROWTH * num_steps)


def next_length(steps_so_far: int, ess: float, wanted: float) -> int:
    """The further steps that should measure a frozen sweep, at most a doubling."""
    share = min(max(1.2 * wanted / ess - 1, 1 / 4), 1)
    return max(math.ceil(share * steps_so_far), SHORT_WINDOW)


def is_hopeless(sweeps_per_sample: float, most_thinning: int) -> bool:
    """Whether the longest run that is allowed could not even be measured."""
    return NUM_DRAWS * most_thinning / sweeps_per_sample < MEASURED


def thinning(sweeps_per_sample: float, sweep_work: float = 0) -> int:
    """The thinning that gives the default run about enough effective samples.

    A run that would take long makes do with half, which still leaves room for error.
    """
    full, half = (
        max(round(sweeps_per_sample * each / NUM_DRAWS + 0.2), 1)
        for each in (ENOUGH, ENOUGH / 2)
    )
    quick = _QUICK_RUN / (NUM_DRAWS * sweep_work) if sweep_work else full
    return min(full, max(half, int(quick)))


def needs_no_thinning(sweeps_per_sample: float, sweep_work: float) -> bool:
    """True if a long run would keep every sweep, so that measuring gains little."""
    is_long = NUM_DRAWS * sweep_work > _QUICK_RUN
    return is_long and thinning(sweeps_per_sample, sweep_work) == 1
