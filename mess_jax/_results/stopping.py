"""Decide when a run has reached its `target_ess`."""

import math

import numpy as np

from mess_jax._results import advice, screening
from mess_jax._results.summary import summarize
from mess_jax._running.record import Draws
from mess_jax._running.request import LEAST_DRAWS, Request

# The least and the greatest factor by which the draws grow between two checks.
_GROWTH = 1.05, 1.5
# Before the first check, an effective sample is expected to take this many draws.
_USUAL_DRAWS = 3


class Stopping:
    """Checks the draws now and then, until they are enough.

    The lengths at which it checks depend only on the draws, and never on the clock, so
    a key always gives the same result. `next_check` is the next such length, or the
    one at which the target was met. `forecast` is the length that is expected to meet
    the target.
    """

    def __init__(self, request: Request, draws: Draws) -> None:
        self._request, self._draws, self.is_met = request, draws, False
        self.next_check = self.forecast = request.num_samples
        if request.target_ess is not None:
            # Antithetic chains can have an ESS somewhat above their number of draws.
            least = math.ceil(request.least_ess / request.num_chains / 2)
            self.next_check = min(max(least, LEAST_DRAWS), request.num_samples)
            independent = 2 * least  # the draws that independent sampling would need
            guess = max(_USUAL_DRAWS * independent, self.next_check)
            self.forecast = min(guess, request.num_samples)

    def update(self, num_draws: int) -> None:
        """Make the checks that are due, now that each chain has this many draws."""
        most = self._request.num_samples
        while not self.is_met and self.next_check <= min(num_draws, most - 1):
            length = self.next_check
            factor = self._shortfall(self._draws.between(0, length))
            self.is_met = not factor
            if factor:
                growth = np.clip(factor**0.7, *_GROWTH)
                self.next_check = min(math.ceil(growth * length), most)
            self.forecast = int(np.clip(factor * length, self.next_check, most))

    def _shortfall(self, draws: Draws) -> float:
        """Return 0 if the draws are enough, or else by what factor they should grow.

        Every scalar is checked in full only once the quick check of the worst passes.
        """
        request = self._request
        mixing = screening.screen(draws, request.standard)
        if mixing.messages:
            return max(request.least_ess / max(mixing.ess, 1), _GROWTH[0])
        table, found = summarize(draws.samples, request.num_superchains)
        # The warnings forgive superchains a low ESS that chance could explain, but the
        # target has to be met as the summary shows it.
        lowest = np.nanmin([found.bulk, found.tail], initial=np.inf)
        doubts = advice.about_mixing(table.names, found, request.standard)
        if doubts or lowest < request.least_ess:
            return max(request.least_ess / lowest, _GROWTH[0])
        return 0
