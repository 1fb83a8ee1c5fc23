"""Decide which recipes get a trial, for how long, and which of them is best.

Recipes are tried in order, for as long as a further one may save more work than it
costs. Hamiltonian paths are efficient only while they are short, and they grow long
wherever the gradient says little about the likelihood, as beside a jump or a hard
boundary. So a trial of long paths takes turns with trials of ellipses, until it is
clear which needs less work.
"""

import contextlib
import copy
import math
from collections.abc import Iterator

from mess_jax._base.errors import FAILURES, reason
from mess_jax._planning.adequacy import require_whole_posterior
from mess_jax._planning.table import Kind, Queue
from mess_jax._planning.trials import Trial
from mess_jax._warmup import decisions
from mess_jax._warmup.pilots import Pilots
from mess_jax._warmup.windows import Window


class Comparison:
    """Runs trials of recipes on the pilot chains, and ranks them.

    `tried` lists the recipes that were begun, including those that failed or were given
    up.
    """

    def __init__(self, pilots: Pilots) -> None:
        self._pilots = pilots
        # The trials that are over, with the best first.
        self._trials: list[Trial] = []
        self._queue = Queue(pilots, self._trials)
        self.tried: list[Kind] = []
        # A trial of ellipses that is paused while a trial of long paths takes its turn.
        self._waiting: Trial | None = None
        # All the trials of ellipses that have taken turns with long paths.
        self._rivals: list[Trial] = []
        self._rng_of_rivals = pilots.rng
        # The last window that `_require_whole_posterior` checked.
        self._checked: Window | None = None
        # Whether a recipe has been given up for its cost. Later recipes are likely to
        # be slower still, so they are then tried only if the best trial misses a mode
        # or cannot finish within the budget.
        self._was_one_too_costly = False

    def run(self) -> list[Trial]:
        """Run the trials, and return them with the best first.

        The best trial's mixing is measured in full, unless the budget runs out.
        """
        trials, pilots, budget = self._trials, self._pilots, self._pilots.budget
        while True:
            may_look = not trials or (self._is_worth_looking() and budget.is_left)
            if may_look and (trial := self._waiting):
                self._waiting = None
                self._complete(trial)
            elif may_look and (kind := self._queue.pop()):
                # If this recipe's paths grow long, ellipses are tried beside it. They
                # get a copy of the generator as it is now, so that their fit is the
                # one that they would have made had the paths not been tried.
                self._rng_of_rivals = copy.deepcopy(pilots.rng)
                if trial := self._begin(kind):
                    self._complete(trial)
            elif not trials:
                raise ValueError(_no_move_suits(pilots))
            elif trials[0].needs_measuring:
                trials[0].measure()
                self._rank()
            elif trial := self._waiting:
                self._waiting = None
                self._end(trial)
            else:
                self._require_whole_posterior()
                return trials

    def _is_worth_looking(self, further_work: float = 0) -> bool:
        """Whether to look for a better recipe, if that takes `further_work` or more."""
        best, work = self._trials[0], self._pilots.budget.work + further_work
        may_save = decisions.is_worth_looking(best.remaining_work, work)
        is_slow = may_save and not self._was_one_too_costly
        # Chains that have been to every peak may only need longer to show that they
        # mix, so a mixture is fitted for them only once they prove slow or stay apart.
        is_stuck = best.is_confined or (best.needs_a_mixture and best.misses_a_peak)
        return is_slow or is_stuck or not best.fits_in_the_job

    @property
    def _has_one_mixed(self) -> bool:
        return bool(self._trials) and self._trials[0].has_mixed

    def _begin(self, kind: Kind) -> Trial | None:
        """Start a trial from the chains of the best trial so far.

        Return None if the recipe turns out not to suit the model, or cannot win.
        """
        pilots = self._pilots
        pilots.chains = self._trials[0].chains if self._trials else pilots.chains
        pilots.progress.begin(kind.name)
        self.tried.append(kind)
        with self._noting_failure(kind.name):
            trial = Trial(kind(pilots))
            if self._can_win(trial):
                return trial
            self._end(trial)
        return None

    def _can_win(self, trial: Trial) -> bool:
        """Whether a new trial could beat the best one, if its draws were independent.

        The new trial is judged by the cost of its first sweeps. Adaptation may make the
        sweeps cheaper, but if they start out this costly, the adaptation itself would
        take most of the work that planning is allowed.
        """
        if not (self._has_one_mixed and self._trials[0].fits_in_the_job):
            return True
        least = decisions.NUM_DRAWS * trial.recipe.least_work
        return least < self._trials[0].remaining_work

    def _complete(self, trial: Trial) -> None:
        """Run a trial until it is over, fails, or is outdone by one that has mixed."""
        with self._noting_failure(trial.recipe.name):
            while not trial.is_over:
                trial.advance()
                if trial.has_long_paths:
                    with self._pilots.on_a_detour(self._rng_of_rivals):
                        self._give_ellipses_a_turn(trial)
                if self._is_outdone(trial):
                    break
            self._end(trial)

    def _is_outdone(self, trial: Trial) -> bool:
        """Whether to stop a trial early, in favour of the best finished one."""
        if not trial.has_long_paths:
            may_stop = self._has_one_mixed and trial.may_stop
            return may_stop and not self._is_worth_looking(trial.work_until_measured)
        if self._has_one_mixed:
            least = max(trial.remaining_work, trial.work_of_paths)
            return self._trials[0].remaining_work < least
        return bool(self._trials) and not trial.can_run

    def _give_ellipses_a_turn(self, paths: Trial) -> None:
        """Try ellipses until some have mixed, or they have had their share of work."""
        pilots, budget = self._pilots, self._pilots.budget
        share = decisions.share_of_ellipses(paths.work_of_paths, paths.work)
        needed = decisions.gradients_of_a_run(paths.recipe.path_length)
        if needed > pilots.request.allowance:  # such paths could not finish the job
            share = math.inf
        while budget.is_left and not self._has_one_mixed:
            trial = self._waiting
            is_nearly_over = trial and trial.is_measured and trial.has_mixed
            if sum(x.work for x in self._rivals) > share and not is_nearly_over:
                break
            if trial:
                self._advance_waiting(trial)
            elif kind := self._queue.pop_ellipses():
                self._waiting = self._begin(kind)
                self._rivals += [self._waiting] if self._waiting else []
            else:
                break

    def _advance_waiting(self, trial: Trial) -> None:
        self._waiting = None
        with self._noting_failure(trial.recipe.name):
            trial.advance()
            if trial.is_over:
                self._end(trial)
            else:
                self._waiting = trial

    def _end(self, trial: Trial) -> None:
        """Rank a trial that has been measured, and give up any other."""
        if trial.is_measured:
            self._trials.append(trial)
            self._rank()
            if trial is self._trials[0] and trial.has_mixed:
                # Check now, since a restart of the job would waste any further trials.
                self._require_whole_posterior()
            return
        if trial.has_long_paths:
            why = f"a path had grown to {trial.recipe.path_length:.0f} steps or more"
        else:
            why = "that would cost more than it could save"
            self._was_one_too_costly = True
        name = trial.recipe.name
        self._pilots.notes[name] = f"Gave up {name}: {why}."

    def _require_whole_posterior(self) -> None:
        """Check the best trial's window, unless that window has been checked."""
        if (best := self._trials[0]).window is not self._checked:
            require_whole_posterior(best)
            self._checked = best.window

    def _rank(self) -> None:
        for trial in self._trials:
            trial.check_peaks()
        self._trials.sort(key=lambda trial: trial.rank)

    @contextlib.contextmanager
    def _noting_failure(self, name: str) -> Iterator[None]:
        """Catch a recipe's failure, and record its reason among the plan's notes."""
        try:
            yield
        except FAILURES as error:
            self._pilots.notes[name] = f"Could not use {name}. {reason(error)}"
            # Rank again, since the recipe may have found new peaks before it failed.
            self._rank()


def _no_move_suits(pilots: Pilots) -> str:
    request = pilots.request
    remedies = [
        *["leave `reference` to the plan"] * (request.reference is not None),
        *['pass plan="auto" and no options of the kernel']
        * (not request.allows_other_moves),
        *["raise `max_evaluations`"] * (request.max_evaluations is not None),
    ]
    remedy = f" You could {', or '.join(remedies)}." if remedies else ""
    return f"No move suits this model. {' '.join(pilots.notes.values())}{remedy}"
