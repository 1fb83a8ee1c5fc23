"""What the planner does next, as pure functions of counts.

It follows the ski-rental rule (Karlin et al., 1988): never spend more on looking than
the best sweep so far needs to finish. Work is in the units of `work.py`.
"""

import enum
import math
import statistics
from collections.abc import Iterable, Sequence
from typing import NamedTuple

NUM_DRAWS = 4 * 1000  # the default run, for which every plan is made
# At 400 effective samples, R-hat passes 1.01 by chance for one unknown or another.
ENOUGH = 4 * 400
_LONG_RUN = 100 * ENOUGH
# Chains that are stuck apart show 1 or 2 effective samples each. Several times that
# shows that they mix, and 100 in all give the rate to about 20%.
MIXED_PER_CHAIN, _MEASURED_IN_ALL = 6, 100
BEST_SWEEPS = 3  # for a sample of the slowest of many entries, with ideal proposals
_PATIENCE = 1 / 4  # of a rival's cost, that a frozen sweep may spend to prove itself


class State(enum.Enum):
    UNTRIED = enum.auto()
    ADAPTING = enum.auto()
    FROZEN = enum.auto()
    MEASURED = enum.auto()


class Tally(NamedTuple):
    """What is known of a candidate. Until it has run, its figures are its best case."""

    state: State
    work: float  # spent on it so far; if it is untried, that of setting it up
    sweep_work: float
    sweeps_per_sample: float = 1.0
    can_go_on: bool = True  # within the budget of planning
    crosses_modes: bool = False  # by its design, if it is untried
    are_apart: bool = False  # whether its pilots are in separate modes
    needs_pilots: bool = False  # from another candidate, before it can be tried
    setup: float = 0.0  # the part of `work` that its warm-up will not repeat
    least_sweeps: float = math.inf  # for a sample, if a few pilots are just unlucky
    is_sufficient: bool = False  # whether it is measured, and the job allows its run


def horizon(max_evaluations: int | None, is_for_reuse: bool) -> float:
    """The effective samples to plan for. A large cap announces a long run."""
    if max_evaluations is None:
        return _LONG_RUN if is_for_reuse else ENOUGH
    return min(max(max_evaluations * ENOUGH / _LONG_RUN, ENOUGH), _LONG_RUN)


def remaining_work(tally: Tally, num_samples: float) -> float:
    """The work of a run with that many effective samples, or of the default draws."""
    return max(num_samples * tally.sweeps_per_sample, NUM_DRAWS) * tally.sweep_work


def leader(tallies: Sequence[Tally], num_samples: float) -> int | None:
    """Of the candidates that have run, the one that would finish first."""
    tried = [i for i, x in enumerate(tallies) if x.state is not State.UNTRIED]
    return min(
        tried, key=lambda i: remaining_work(tallies[i], num_samples), default=None
    )


def next_turn(
    tallies: Sequence[Tally], num_samples: float, work_left: float = math.inf
) -> int | None:
    """The candidate with the best prospect, or None if that one needs no more pilots.

    A short window flatters a slow sweep, so each is run until it is measured, or until
    another looks better. All the work on losers counts against any hope of a gain.
    Once a sweep suffices, the rest must also fit in the `work_left` to planning.
    """
    if any(x.are_apart for x in tallies):  # there may be more modes than they found
        for crossing, tally in enumerate(tallies):
            if tally.crosses_modes and tally.can_go_on:
                return crossing
    elif any(x.is_sufficient for x in tallies):
        tallies = [_within(x, work_left) for x in tallies]
    # A long run would excuse any search, so it first gets the default run's plan.
    if num_samples > ENOUGH and (index := next_turn(tallies, ENOUGH)) is not None:
        return index
    best = leader(tallies, num_samples)
    wasted = sum(
        x.work
        for i, x in enumerate(tallies)
        if i != best and x.state is not State.UNTRIED
    )

    # Until one has run, the cheapest must settle the pilots for any that needs them.
    free = [i for i, x in enumerate(tallies) if best is None and not x.needs_pilots]
    cheapest = min(free, key=lambda i: tallies[i].work, default=None)
    settling = 0 if cheapest is None else tallies[cheapest].work

    def prospect(tally: Tally) -> float:
        remaining = remaining_work(tally, num_samples)
        if tally.state is State.UNTRIED:
            return wasted + tally.work + remaining + tally.needs_pilots * settling
        # One that is not measured may yet improve, but not for ever.
        spent, least = tally.work - tally.setup, tally.least_sweeps
        patience = 1 if tally.state is State.ADAPTING else _PATIENCE
        at_best = remaining_work(tally._replace(sweeps_per_sample=least), num_samples)
        return min(remaining, max(wasted, spent) / patience + at_best)

    running = [i for i, x in enumerate(tallies) if x.can_go_on or i == best]
    index = min(running or range(len(tallies)), key=lambda i: prospect(tallies[i]))
    if tallies[index].needs_pilots and cheapest is not None:
        return cheapest
    is_over = tallies[index].state is State.MEASURED or not tallies[index].can_go_on
    return None if is_over and best is not None else index


def _within(tally: Tally, work_left: float) -> Tally:
    work = tally.work if tally.state is State.UNTRIED else 0
    return tally._replace(can_go_on=tally.can_go_on and work < work_left)


def forecast_sweeps(loglikelihoods: Iterable[float]) -> float:
    """The sweeps that prior ellipses take for a sample, from values at prior draws.

    For a Gaussian likelihood, a typical draw lies below the top by half the trace of
    the whitened Hessian. A step's squared angle is the inverse of that, so a direction
    that the data leave free takes as many steps. The best draw understates the top.
    """
    values = list(map(float, loglikelihoods))
    return min(max(2 * (max(values) - statistics.median(values)), 1), 1e9)


def is_measured(ess: float, num_chains: int) -> bool:
    return ess >= _wanted(num_chains)


def is_hopeless(sweeps_per_sample: float, most_thinning: int) -> bool:
    """Whether the longest run that is allowed could not even be measured."""
    return NUM_DRAWS * most_thinning / sweeps_per_sample < _MEASURED_IN_ALL


def next_length(steps_so_far: int, ess: float, num_chains: int) -> int:
    """The further steps that should measure a frozen sweep, at most a doubling."""
    share = min(max(1.2 * _wanted(num_chains) / ess - 1, 1 / 4), 1)
    return math.ceil(share * steps_so_far)


def thinning(sweeps_per_sample: float) -> int:
    """The thinning that gives the default run about enough effective samples."""
    return max(round(sweeps_per_sample * ENOUGH / NUM_DRAWS + 0.2), 1)


def _wanted(num_chains: int) -> float:
    return max(_MEASURED_IN_ALL, 4 / 3 * MIXED_PER_CHAIN * num_chains)
