"""A recipe's trial on the pilots: run a window, refit, and at last measure."""

import math
from collections.abc import Callable

from mess_jax._moves.base import Chain
from mess_jax._planning import decisions
from mess_jax._planning.decisions import MIXED_PER_CHAIN, SHORT_WINDOW
from mess_jax._planning.pilots import Summarize
from mess_jax._planning.recipes.base import Recipe
from mess_jax._planning.windows import Window

_TO_SEE = 6  # effective samples expected near a peak, so that none there is no chance
_NEGLIGIBLE = 0.01  # of the mass


class Trial:
    """`window` is the latest, and once the sweep is frozen all windows since as one.

    `missed_share` is that of the posterior's mass at peaks which it has not visited.
    """

    window: Window

    def __init__(self, recipe: Recipe, num_samples: float) -> None:
        self.recipe, self._pilots = recipe, recipe.pilots
        self._modes = recipe.pilots.modes
        self._num_samples, self._is_frozen = num_samples, False
        self._costs = recipe.least_evaluations, recipe.evaluation_work  # of a sweep
        self.num_steps, self.missed_share = 0, 0.0

    def warm_up(self, is_outdone: Callable[[], bool]) -> bool:
        """Adapt the recipe, freeze it and give it a fair trial. False if given up."""
        recipe, length = self.recipe, self.recipe.first_window
        while length and self.num_steps < decisions.MAX_ADAPTING and self._can_run:
            most = max(self._affordable / 2, SHORT_WINDOW)
            self.window = self._run(min(length, most), recipe.summarize)
            if not self.window.has_enough_draws:
                break
            length = recipe.refit(self.window)
            if length and is_outdone():
                return False
        recipe.freeze()
        fair = max(decisions.FAIR_TRIAL, 8 * self.num_steps)
        self.measure()
        while (
            self.needs_measuring and self.window.num_steps < fair and not is_outdone()
        ):
            self.measure()
        return True

    def measure(self) -> None:
        """Run the frozen sweep for another window."""
        if self._is_frozen:
            ess, steps = self.settled.ess, self.window.num_steps
            length = decisions.next_length(steps, ess, self._wanted)
            self.window = self.window.then(self._run(length, self._modes.summarize))
        else:
            window = self._run(2 * SHORT_WINDOW, self._modes.summarize)
            # If the budget has run out, the last window of adapting must serve.
            is_first = window.num_steps == self.num_steps
            self._is_frozen = window.has_enough_draws or is_first
            self.window = window if self._is_frozen else self.window
        self.check_peaks()

    def check_peaks(self) -> None:
        """Hold its draws against the peaks, which a later search may have added to."""
        if self._is_frozen:
            self.missed_share = self._modes.missed_share(self.settled)

    @property
    def chains(self) -> Chain:
        return self.recipe.chains

    @property
    def settled(self) -> Window:
        return self.window.settled

    @property
    def misses_a_peak(self) -> bool:
        """Whether it has yet to visit a peak that has mass, if only by chance."""
        return self.missed_share > _NEGLIGIBLE

    @property
    def is_confined(self) -> bool:
        """Whether its pilots stay in separate modes, or stay away from a peak."""
        return self.settled.is_split or self.missed_share * self.settled.ess > _TO_SEE

    @property
    def has_mixed(self) -> bool:
        return self.settled.has_mixed and not self.is_confined

    @property
    def remaining_work(self) -> float:
        """The work of the run. Until its pilots have mixed, this is a lower bound."""
        sweeps = decisions.num_sweeps(self.settled.sweeps_per_sample, self._num_samples)
        return sweeps * self.window.work

    @property
    def most_thinning(self) -> int:
        return self._pilots.budget.most_thinning(*self._costs)

    @property
    def fits_in_the_job(self) -> bool:
        return self.thinning(self.settled.sweeps_per_sample) <= self.most_thinning

    def thinning(self, sweeps_per_sample: float, share: float = 1) -> int:
        """For a chain with that share of the usual work. Python's work is not known."""
        is_known = not self._pilots.request.program.calls_python
        work = is_known * self.window.work / share
        return decisions.thinning(share * sweeps_per_sample, work)

    @property
    def needs_measuring(self) -> bool:
        sweeps = self.settled.sweeps_per_sample
        if self.is_confined or decisions.is_hopeless(sweeps, self.most_thinning):
            return False
        return self._is_frozen and self._can_run and self.settled.ess < self._wanted

    @property
    def rank(self) -> tuple:
        """Least for the fastest that has mixed. Among others, jump distances decide.

        A sweep that mixes within each mode goes before one that mixes nowhere.
        """
        if self.has_mixed:
            return 0, not self.fits_in_the_job, self.remaining_work
        return 1, not self.is_confined, -self.settled.jump_distance

    @property
    def _wanted(self) -> float:
        """The effective samples that show mixing and missed peaks, and set `thin`."""
        to_see = 1.2 * _TO_SEE / self.missed_share if self.misses_a_peak else 0
        to_mix = 4 / 3 * MIXED_PER_CHAIN * self._pilots.num_chains
        is_python = self._pilots.request.program.calls_python
        sweeps = self.settled.sweeps_per_sample
        is_plain = not is_python and decisions.needs_no_thinning(
            sweeps, self.window.work
        )
        is_plain |= self.most_thinning == 1
        return max(decisions.MEASURED * (not is_plain), to_mix, to_see)

    @property
    def _affordable(self) -> float:
        return self._pilots.budget.affordable(self._pilots.num_chains, *self._costs)

    @property
    def _can_run(self) -> bool:
        return self._affordable >= SHORT_WINDOW

    def _run(self, length: float, summarize: Summarize) -> Window:
        recipe, length = self.recipe, max(math.floor(min(length, self._affordable)), 1)
        self._pilots.progress.begin(recipe.name)
        choices = summarize, recipe.tuning, recipe.evaluation_work
        window = self._pilots.run(recipe.sweep, length, recipe.chains, *choices)
        recipe.tuning, recipe.chains = {}, window.chains
        if window.num_steps:
            self._costs = window.evaluations, window.work
        self.num_steps += window.num_steps
        return window
