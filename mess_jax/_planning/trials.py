"""A strategy, and its trial on the pilots."""

import copy
from collections.abc import Callable, Generator
from typing import NamedTuple

import numpy as np

from mess_jax._base.trees import stack, take
from mess_jax._moves.base import Chain
from mess_jax._moves.sweep import Sweep
from mess_jax._planning import decisions
from mess_jax._planning.decisions import State, Tally
from mess_jax._planning.pilots import Phase, Pilots
from mess_jax._planning.windows import Window

MIN_WINDOW, _FIRST_WINDOW = 16, 512  # sweeps
RESTARTED = "Some pilots were stuck in regions of negligible mass, and were restarted."

# It is sent the window of each phase that it yields. It returns its final sweeps, each
# under a phrase that follows the strategy's name.
WarmUp = Generator[Phase, Window, dict[str, Sweep]]


class Cost(NamedTuple):
    """A strategy's guess at its own work, before it is tried."""

    compiles: float  # as a multiple of what a plain sweep takes to compile
    evaluations: float  # that its warm-up makes
    sweep_evaluations: float  # at best
    beside_evaluation: float = 0.0  # work that each of those takes, as for a gradient
    beside_sweep: float = 0.0
    beside_warm_up: float = 0.0
    crosses_modes: bool = False  # whether it is sure enough to, that modes call for it
    sweeps_per_sample: float = 1.0  # at best
    needs_pilots: bool = False  # that have settled, since it would hide other modes


class Strategy(NamedTuple):
    """Either function raises `UnsuitedError` if the strategy cannot serve.

    `cost` gives None for a kind of model that it is not meant for.
    """

    name: str
    cost: Callable[[Pilots], Cost | None]
    warm_up: Callable[[Pilots], WarmUp]
    needs_starts: bool = False  # whether its sweep is of little use far from the mode
    # Rows of the prior's standard normals, from which some pilots start.
    find_peaks: Callable[[Pilots], list[np.ndarray]] = lambda _: []


class Trial:
    """One candidate, with pilots of its own. Each call of `advance` is a window."""

    def __init__(self, strategy: Strategy, cost: Cost, pilots: Pilots) -> None:
        self.strategy, self.name, self._cost = strategy, strategy.name, cost
        self._pilots, budget = pilots, pilots.budget
        self._evaluation_work = budget.evaluation_work + cost.beside_evaluation
        self._setup = cost.compiles * budget.compile_work + cost.beside_warm_up
        self._best_sweep = (
            cost.sweep_evaluations * self._evaluation_work + cost.beside_sweep
        )
        self._warm_up: WarmUp | None = None
        self._is_renewed = False
        self._is_frozen, self._has_revisited, self._work = False, False, 0.0
        self.sweep = Sweep(())
        self.window: Window | None = None  # the latest; once frozen, all as one
        self.chains = pilots.chains
        self.num_steps = 0  # that its chains have taken since the prior

    @property
    def tally(self) -> Tally:
        budget, count = self._pilots.budget, self._pilots.num_chains
        if self.window is None:
            evaluations = max(self._cost.evaluations / count, MIN_WINDOW)
            can_start = budget.affordable(count, evaluations, 1.0) >= 1
            setup = self._setup + self._cost.evaluations * self._evaluation_work
            return Tally(
                State.UNTRIED,
                setup,
                self._best_sweep,
                self._cost.sweeps_per_sample,
                can_start,
                self._cost.crosses_modes,
                needs_pilots=self._cost.needs_pilots,
            )
        window, state = self.window.settled, State.ADAPTING
        sweeps, least = window.sweeps_per_sample, 1.0
        if self._is_frozen:
            is_measured = decisions.is_measured(window.ess, count)
            state = State.MEASURED if is_measured else State.FROZEN
            least = sweeps if is_measured else window.sweeps_by_jumps
        if state is State.FROZEN:  # even stuck chains show some effective samples
            sweeps = max(sweeps, least)
        most = budget.most_thinning(window.evaluations, window.work)
        is_hopeless = decisions.is_hopeless(window.sweeps_per_sample, most)
        can_go_on = self._affordable >= MIN_WINDOW and not is_hopeless
        num_peaks = len(self._pilots.peaks)
        has_joined = window.has_mixed and num_peaks <= self._pilots.num_spare
        has_modes = window.has_gap or (num_peaks > 1 and not has_joined)
        are_apart = window.is_split or (self._is_frozen and has_modes)
        return Tally(
            state,
            self._work,
            window.work,
            sweeps,
            can_go_on,
            are_apart=are_apart,
            setup=self._setup,
            least_sweeps=least,
            is_sufficient=state is State.MEASURED
            and decisions.thinning(sweeps) <= most,
        )

    def begin(self, chains: Chain, num_steps: int) -> None:
        self._pilots.chains = self.chains = chains
        self.num_steps, self._work = num_steps, self._setup
        self._warm_up = self.strategy.warm_up(self._pilots)

    def advance(self) -> list["Trial"]:
        """Run a window. Returns itself, or after a warm-up a trial for each sweep."""
        if self._is_frozen:
            self._measure()
            return [self]
        assert self._warm_up is not None
        before = self._pilots.budget.evaluations
        try:
            phase = self._warm_up.send(self.window)  # type: ignore[arg-type]
        except StopIteration as stop:
            return self._frozen(stop.value)
        finally:
            spent = self._pilots.budget.evaluations - before
            self._work += spent * self._evaluation_work
        self.window = self._run(phase)
        return [self] if phase.is_judged else self.advance()

    def shows_mode_beyond(self, other: "Trial") -> bool:
        """Whether it crosses between modes, to one that the other has missed."""
        if not (windows := self._beside_local(other)):
            return False
        ours, theirs = windows
        if not ours.has_mixed:  # its own may just be stuck
            return False
        visits = theirs.is_far(ours.draws).any(axis=1)  # one chain may be an outlier
        return bool(visits.sum() > 1)

    def has_left(self, other: "Trial") -> bool:
        """Whether it crosses between modes, and has left one that holds the other.

        Its moves are exact, so pilots would come back to a mode that had any mass.
        """
        if not (windows := self._beside_local(other)) or not other.tally.are_apart:
            return False
        ours, theirs = windows
        return not other._is_renewed and bool(ours.is_far(theirs.draws[:, -1]).any())

    def renewed(self) -> "Trial":
        """Its strategy as if untried, but compiled."""
        trial = Trial(self.strategy, self._cost._replace(compiles=0), self._pilots)
        trial._is_renewed = True
        return trial

    def _beside_local(self, other: "Trial") -> tuple[Window, Window] | None:
        """Both windows, if it crosses between modes and the other does not."""
        if other._cost.crosses_modes or not self._cost.crosses_modes:
            return None
        if self.window is None or other.window is None:
            return None
        both = self.window.settled, other.window.settled
        return both if all(x.has_enough_draws for x in both) else None

    def revisit(self, others: list["Trial"]) -> bool:
        """Whether it sent pilots to regions that only the others have found, once.

        A fit can lose a mode as it adapts. If the mode matters, pilots stay there.
        """
        if self._has_revisited or not (self._is_frozen and self.window):
            return False
        found = [
            take(other.chains, index)
            for other in others
            if other.window
            for index in np.flatnonzero(
                self.window.settled.misses(other.window.settled)
            )
        ][: self._pilots.num_chains // 2]
        if found:
            own = [take(self.chains, i) for i in range(self._pilots.num_chains)]
            chains = [*found, *own[len(found) :]]
            self.chains = stack(chain._replace(carried={}) for chain in chains)
            self._has_revisited = True
            self._measure(is_first=True)
        return bool(found)

    def _frozen(self, sweeps: dict[str, Sweep]) -> list["Trial"]:
        trials = []
        for phrase, sweep in sweeps.items():
            trials.append(trial := copy.copy(self))
            trial.name, trial.sweep = f"{self.name} {phrase}".strip(), sweep
            trial._is_frozen, trial._work = True, self._work / len(sweeps)
            trial._measure(is_first=True)
        return trials

    def _measure(self, is_first: bool = False) -> None:
        pilots, before = self._pilots, self.window
        if is_first:  # as long as is cheap, so that pilots settle before any fit
            work = before.work if before else 4 * self._best_sweep
            length = pilots.budget.compile_work / (4 * pilots.num_chains * work)
            if before:  # a warm-up has done that, and shows what a measurement needs
                length = min(length, 2 * MIN_WINDOW + 4 * before.sweeps_per_sample)
                if len(pilots.peaks) > 1 and not before.has_gap:
                    length *= 3  # enough to show that pilots from those have met
            length = int(np.clip(length, MIN_WINDOW, _FIRST_WINDOW))
            window = self._run(Phase(self.sweep, length))
            self.window = window if window.has_enough_draws else before or window
            return
        assert before is not None
        length = decisions.next_length(
            before.num_steps, before.settled.ess, pilots.num_chains
        )
        phase = Phase(self.sweep, max(length, MIN_WINDOW), is_continued=True)
        self.window = before.then(self._run(phase))

    def _run(self, phase: Phase) -> Window:
        pilots = self._pilots
        phase = phase._replace(chains=phase.chains or self.chains)
        length = int(max(min(phase.num_steps, self._affordable), 1))
        pilots.progress.note(self.name)
        window = pilots.run(phase._replace(num_steps=length), self._evaluation_work)
        assert window.chains is not None
        assert isinstance(phase.sweep, Sweep)
        self.sweep, self.chains = phase.sweep, window.chains
        self.num_steps += window.num_steps
        self._work += window.num_steps * pilots.num_chains * window.work
        return window

    @property
    def _affordable(self) -> float:
        costs = self._cost.sweep_evaluations, self._best_sweep
        if self.window is not None:
            costs = self.window.evaluations, self.window.work
        return self._pilots.budget.affordable(self._pilots.num_chains, *costs)
