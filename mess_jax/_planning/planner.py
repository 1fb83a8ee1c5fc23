"""Make a plan: try strategies on the pilots while that pays, and keep the best."""

import dataclasses

from mess_jax._base.errors import UnsuitedError
from mess_jax._moves.plan import Plan
from mess_jax._planning import decisions
from mess_jax._planning.budget import Budget
from mess_jax._planning.decisions import State
from mess_jax._planning.lengths import finish
from mess_jax._planning.other_data import fingerprint
from mess_jax._planning.pilots import Pilots
from mess_jax._planning.strategies import strategies_for
from mess_jax._planning.trials import MIN_WINDOW, RESTARTED, Trial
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
    with Progress(0, MIN_WINDOW, is_shown, "Planning") as progress:
        pilots = Pilots(request, budget, journal, progress)
        if journal.earlier:
            advice.warn(pilots.notes.setdefault("release", _REPLANNED))
        trials = _compare(pilots, num_samples)
    winner = _choose(trials, num_samples)
    reasons = [
        *pilots.notes.values(),
        *(_verdict(x, winner, num_samples) for x in trials if x is not winner),
        f"Chose {winner.name}.",
    ]
    plan, snapshot, num_warmup = finish(pilots, winner, reasons)
    starts = winner.chains.point.position if winner.strategy.needs_starts else None
    data = fingerprint(request, winner.chains)
    plan = dataclasses.replace(plan, starts=starts, fingerprint=data, uses_numpy=True)
    return plan, snapshot, num_warmup


def _compare(pilots: Pilots, num_samples: float) -> list[Trial]:
    """Give each turn to the candidate with the best prospect, until one is measured."""
    trials: list[Trial] = []

    def decline(name: str, error: UnsuitedError) -> None:
        pilots.notes[name] = f"Could not use {name}. {error.reason}"

    for strategy in strategies_for(pilots.request):
        try:
            if (cost := strategy.cost(pilots)) is not None:
                trials.append(Trial(strategy, cost, pilots))
        except UnsuitedError as error:
            decline(strategy.name, error)
    pilots.searches += [trial.strategy.find_peaks for trial in trials]
    while trials:
        tallies = [trial.tally for trial in trials]
        index = decisions.next_turn(tallies, num_samples, pilots.budget.work_left)
        if index is None:
            if _choose(trials, num_samples).revisit(trials):
                continue
            return trials
        trial = trials[index]
        try:
            if tallies[index].state is State.UNTRIED:
                source = _choose(trials, num_samples, default=trial)
                trial.begin(source.chains, source.num_steps)
            trials[index : index + 1] = trial.advance()
        except UnsuitedError as error:
            decline(trials.pop(index).name, error)
        trials = _weigh_modes(trials, pilots.notes)
    raise ValueError(
        f"No move suits this model. {list(pilots.notes.values())[-1]} Leave "
        "`reference` to the plan, or raise `max_evaluations`."
    )


def _weigh_modes(trials: list[Trial], notes: dict[str, str]) -> list[Trial]:
    """Hold the candidates against one that crosses between modes."""
    kept, renewed = [], {}
    for trial in trials:
        if any(x.shows_mode_beyond(trial) for x in trials):
            notes[trial.name] = f"Dropped {trial.name}: its pilots missed a mode."
        elif any(x.has_left(trial) for x in trials):
            notes["outliers"] = RESTARTED
            renewed[trial.strategy] = trial.renewed()
        else:
            kept.append(trial)
    return [*kept, *renewed.values()]


def _choose(
    trials: list[Trial], num_samples: float, default: Trial | None = None
) -> Trial:
    """The fastest that has mixed. Failing that, jump distances decide.

    A sweep that mixes within each mode goes before one that mixes nowhere.
    """
    windows = {trial: trial.window.settled for trial in trials if trial.window}
    if default and not windows:
        return default
    mixed = [x for x in windows if windows[x].has_mixed]
    if not mixed:
        split = [x for x in windows if windows[x].is_split]
        return max(split or windows, key=lambda trial: windows[trial].jump_distance)
    return min(mixed, key=lambda x: decisions.remaining_work(x.tally, num_samples))


def _verdict(other: Trial, winner: Trial, num_samples: float) -> str:
    if other.window is None:
        return f"Did not try {other.name}: that would cost more than it could save."
    ours, theirs = (
        decisions.remaining_work(x.tally, num_samples) for x in (winner, other)
    )
    if theirs <= ours:
        return f"Dropped {other.name}: it mixed no better."
    return (
        f"Dropped {other.name}: its pilots showed {theirs / ours:,.1f} times the work."
    )
