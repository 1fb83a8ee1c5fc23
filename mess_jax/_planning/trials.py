"""Try one recipe on the pilot chains: adapt it, freeze it, and measure its mixing."""

import enum
import math

from mess_jax._moves.base import Chain
from mess_jax._warmup import decisions
from mess_jax._warmup.decisions import SHORT_WINDOW
from mess_jax._warmup.pilots import Summarize
from mess_jax._warmup.recipe import Recipe
from mess_jax._warmup.windows import Window

# If more than this many effective samples should have fallen near a peak and none did,
# the miss is not put down to chance.
_TO_SEE = 6
# Measuring goes on for this many effective samples beyond those that show mixing.
_TO_SPARE = 16
# Unvisited peaks are ignored if they hold at most this share of the posterior's mass.
_NEGLIGIBLE = 0.01


class _Stage(enum.Enum):
    ADAPTING = enum.auto()
    FROZEN = enum.auto()  # the sweep no longer adapts, but has not been run
    MEASURED = enum.auto()
    # The budget ran out before the frozen sweep was measured, so the trial is judged by
    # its last window of adaptation.
    CUT_SHORT = enum.auto()


class Trial:
    """The trial of one recipe on the pilot chains.

    `window` is the latest window while the recipe adapts. Once the sweep is frozen, it
    joins all the windows since then. `missed_share` is the share of the posterior's
    mass at peaks that the trial has not visited. `work` is the work that the trial's
    windows have taken.
    """

    window: Window

    def __init__(self, recipe: Recipe) -> None:
        self.recipe, self._pilots = recipe, recipe.pilots
        self._modes = recipe.pilots.modes
        self._stage, self._short = _Stage.ADAPTING, recipe.pilots.brief(SHORT_WINDOW)
        # The number of evaluations in one sweep, and the work of one sweep.
        self._costs = recipe.least_evaluations, recipe.least_work
        self.num_steps, self.work, self.missed_share = 0, 0.0, 0.0
        # The length of the next window of adaptation, or 0 if there is none.
        self._next_length = recipe.pilots.brief(recipe.first_window)
        self._num_adapting = 0  # the sweeps taken while the recipe adapted
        # The peaks with which `missed_share` was last computed.
        self._peaks = self._modes.peaks

    def advance(self) -> None:
        """Take the next part of the trial: adapt for a window, freeze, or measure."""
        recipe = self.recipe
        may_adapt = self.num_steps < decisions.MAX_ADAPTING and self.can_run
        if self._stage is not _Stage.ADAPTING:
            self.measure()
        elif self._next_length and may_adapt:
            length = min(self._next_length, max(self._affordable / 2, self._short))
            window = self.window = self._run(length, recipe.summarize)
            self._forecast(window)
            self._next_length = recipe.refit(window) if window.has_enough_draws else 0
        else:
            recipe.freeze()
            self._next_length, self._num_adapting = 0, self.num_steps
            self._stage = _Stage.FROZEN

    @property
    def is_measured(self) -> bool:
        """Whether the trial has a window by which it can be ranked."""
        return self._stage in (_Stage.MEASURED, _Stage.CUT_SHORT)

    @property
    def is_over(self) -> bool:
        """Whether the trial has run for long enough to be compared with others.

        Only the best trial is measured further after that.
        """
        fair_length = max(
            self._pilots.brief(decisions.FAIR_TRIAL), 8 * self._num_adapting
        )
        if not self.is_measured or self.needs_a_mixture:
            return self.is_measured
        return not (self.needs_measuring and self.window.num_steps < fair_length)

    @property
    def may_stop(self) -> bool:
        """Whether the trial may be given up now.

        A recipe that has made its last fit is measured first, since that costs little.
        """
        return self.is_measured or bool(self._next_length)

    @property
    def work_until_measured(self) -> float:
        """The least work that the trial still needs before it can be ranked.

        That is its next window of adaptation and its first window of measuring, if
        their sweeps cost as much as the latest ones did.
        """
        if self.is_measured:
            return 0
        _, sweep_work = self._costs
        num_steps = self._next_length + 2 * self._short
        return num_steps * self._pilots.num_chains * sweep_work

    @property
    def has_long_paths(self) -> bool:
        is_adapting = self._stage is _Stage.ADAPTING
        return decisions.is_path_long(self.recipe.path_length, is_adapting)

    @property
    def work_of_paths(self) -> float:
        """The least work of a run whose paths are as long as the recipe's are now."""
        gradients = decisions.gradients_of_a_run(self.recipe.path_length)
        return gradients * self.recipe.evaluation_work

    def measure(self) -> None:
        """Run the frozen sweep for another window."""
        if self._stage is _Stage.MEASURED:
            ess, steps = self.settled.ess, self.window.num_steps
            length = decisions.next_length(steps, ess, self._wanted, self._short)
            self.window = self.window.then(self._run(length, self._modes.summarize))
        else:
            window = self._run(2 * self._short, self._modes.summarize)
            is_first = window.num_steps == self.num_steps
            if window.has_enough_draws or is_first:
                self.window, self._stage = window, _Stage.MEASURED
            else:
                self._stage = _Stage.CUT_SHORT
        self._forecast(self.settled)
        self._hold_against_peaks()

    def check_peaks(self) -> None:
        """Compute `missed_share` again if a later search has found other peaks."""
        if self._modes.peaks is not self._peaks:
            self._hold_against_peaks()

    def _hold_against_peaks(self) -> None:
        if self._stage is _Stage.MEASURED:
            self.missed_share = self._modes.missed_share(self.settled)
        self._peaks = self._modes.peaks

    @property
    def chains(self) -> Chain:
        return self.recipe.chains

    @property
    def settled(self) -> Window:
        return self.window.settled

    @property
    def misses_a_peak(self) -> bool:
        """Whether the chains have missed peaks that have mass, if only by chance."""
        return self.missed_share > _NEGLIGIBLE

    @property
    def is_confined(self) -> bool:
        """Whether the chains stay in separate modes, or stay away from a peak."""
        return self.settled.is_split or self.missed_share * self.settled.ess > _TO_SEE

    @property
    def needs_a_mixture(self) -> bool:
        """Whether the chains are confined, or have not mixed among known peaks."""
        return self.is_confined or (self._modes.are_several and not self.has_mixed)

    @property
    def has_mixed(self) -> bool:
        return self.settled.has_mixed and not self.is_confined

    @property
    def remaining_work(self) -> float:
        """The work that the whole run would take with this recipe's sweep.

        Until the pilot chains have mixed, this is a lower bound.
        """
        sweeps = decisions.num_sweeps(
            self.settled.sweeps_per_sample, self._pilots.horizon
        )
        return sweeps * self.window.work

    @property
    def most_thinning(self) -> int:
        return self._pilots.budget.most_thinning(*self._costs)

    @property
    def fits_in_the_job(self) -> bool:
        """Whether the job's budget allows the thinning that this sweep needs."""
        return self.thinning(self.settled.sweeps_per_sample) <= self.most_thinning

    def thinning(self, sweeps_per_sample: float, share: float = 1) -> int:
        """Choose the thinning of a chain that makes `share` of the usual samples.

        The work of a Python function is not known, and is taken to be large.
        """
        is_python = self._pilots.request.program.calls_python
        work = math.inf if is_python else self.window.work / share
        return decisions.thinning(share * sweeps_per_sample, work)

    @property
    def needs_measuring(self) -> bool:
        """Whether another window of the frozen sweep is useful and affordable."""
        sweeps = self.settled.sweeps_per_sample
        if self.is_confined or decisions.is_hopeless(sweeps, self.most_thinning):
            return False
        is_whole = self._stage is _Stage.MEASURED
        return is_whole and self.can_run and self.settled.ess < self._wanted

    @property
    def rank(self) -> tuple[int, bool, float]:
        """Return a key that is least for the fastest trial that has mixed.

        Among trials that have not mixed, one that mixes within each mode goes first,
        and then the one with the longest jumps.
        """
        if self.has_mixed:
            return 0, not self.fits_in_the_job, self.remaining_work
        return 1, not self.is_confined, -self.settled.jump_distance

    @property
    def can_run(self) -> bool:
        """Whether the budget allows another window."""
        return self._affordable >= self._short

    @property
    def _wanted(self) -> float:
        """The effective sample size at which measuring may stop.

        It must be enough to show that the chains mix, to tell whether a peak was missed
        by chance, and to set the thinning if the run needs any.
        """
        to_see = 1.2 * _TO_SEE / self.missed_share if self.misses_a_peak else 0
        to_mix = self.settled.ess_to_mix + _TO_SPARE
        is_python = self._pilots.request.program.calls_python
        sweeps = self.settled.sweeps_per_sample
        is_plain = not is_python and decisions.needs_no_thinning(
            sweeps, self.window.work
        )
        # A run with a target sets its own length, so a rough thinning serves it.
        is_plain |= self.most_thinning == 1 or bool(self._pilots.request.target_ess)
        return max(decisions.MEASURED * (not is_plain), to_mix, to_see)

    @property
    def _affordable(self) -> float:
        """The number of further sweeps that the budget allows each pilot chain."""
        return self._pilots.budget.affordable(self._pilots.num_chains, *self._costs)

    def _run(self, length: float, summarize: Summarize) -> Window:
        recipe, length = self.recipe, max(math.floor(min(length, self._affordable)), 1)
        self._pilots.progress.begin(recipe.name)
        choices = summarize, recipe.tuning, recipe.evaluation_work
        window = self._pilots.run(recipe.sweep, length, recipe.chains, *choices)
        recipe.tuning, recipe.chains = {}, window.chains
        if window.num_steps:
            self._costs = window.evaluations, window.work
        self.num_steps += window.num_steps
        self.work += window.num_steps * self._pilots.num_chains * window.work
        return window

    def _forecast(self, window: Window) -> None:
        """Show the time left, supposing that this trial's sweep is chosen."""
        if not self._pilots.progress.is_shown:
            return
        request, sweeps = self._pilots.request, window.sweeps_per_sample
        thin = request.thin or self.thinning(sweeps, request.share_of_a_chain)
        run = request.num_chains * request.sweeps_expected(sweeps, thin)
        measuring = max(window.ess_to_mix - window.ess * self.is_measured, 0) * sweeps
        self._pilots.expect(
            (measuring + run) * window.evaluations, not window.has_mixed
        )
