"""A window, which is a stretch of the pilot chains, and its measures of mixing."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from mess_jax._results import estimators
from mess_jax._running.request import MIXED_PER_CHAIN
from mess_jax._warmup import decisions

# The most draws that a window keeps for each chain. A longer window is thinned.
MAX_DRAWS = 256
ARRAYS = "draws", "summaries", "logdensity"
# The effective sample size is estimated in full only for this many entries, which are
# those that a quick screen finds slowest.
_COLUMNS = 16


@dataclasses.dataclass(frozen=True, eq=False)
class Window:
    """The draws that the pilot chains made over some sweeps, and what they cost.

    `draws` holds some entries of the position, and `summaries` holds what the caller
    asked to keep. Both have axes (chain, draw, column). `logdensity` holds the
    log-likelihoods, with axes (chain, draw).
    """

    draws: np.ndarray
    summaries: np.ndarray
    logdensity: np.ndarray
    thin: int
    evaluations: float  # the mean number of evaluations in one sweep
    work: float  # the work of one sweep
    divergent: float = 0.0  # the share of the sweeps in which a path diverged
    # The mean number of proposals in a sweep whose log-likelihood was NaN or +inf.
    nonfinite: float = 0.0
    chains: Any = None  # the `Chain` of all pilots at the window's end
    rounds: float = 1.0  # the mean number of serial rounds in one sweep

    @property
    def num_steps(self) -> int:
        """The number of sweeps that each chain took."""
        return self.thin * self.draws.shape[1]

    def then(self, later: "Window") -> "Window":
        """Join this window and a later one. Their thinnings are powers of two."""
        thin, total = max(self.thin, later.thin), self.num_steps + later.num_steps
        while total > thin * MAX_DRAWS:
            thin *= 2
        parts = (
            {k: vars(x)[k][:, :: thin // x.thin] for k in ARRAYS} for x in (self, later)
        )
        arrays = jax.tree.map(lambda *each: np.hstack(each), *parts)
        counts = (x.nonfinite * x.num_steps for x in (self, later))
        nonfinite = sum(counts) / max(total, 1)
        return dataclasses.replace(later, thin=thin, nonfinite=nonfinite, **arrays)

    @functools.cached_property
    def settled(self) -> "Window":
        """The window less its first quarter, in which chains may not have settled."""
        first = self.draws.shape[1] // 4
        arrays: dict[str, Any] = {k: getattr(self, k)[:, first:] for k in ARRAYS}
        return dataclasses.replace(self, **arrays)

    @property
    def has_enough_draws(self) -> bool:
        return self.draws.shape[1] >= estimators.MIN_DRAWS

    @property
    def ess(self) -> float:
        """The lowest effective sample size of any column's bulk, tails or spread."""
        return float(self._sizes.min()) if self.has_enough_draws else 1.0

    @property
    def ess_per_chain(self) -> float:
        return self.ess / len(self.draws)

    @property
    def ess_to_mix(self) -> float:
        """The effective sample size that shows that this many chains have mixed."""
        return MIXED_PER_CHAIN * (count := len(self.draws)) * decisions.brevity(count)

    @property
    def has_mixed(self) -> bool:
        return self.ess >= self.ess_to_mix

    @property
    def sweeps_per_sample(self) -> float:
        return max(self.num_steps, 1) / self.ess_per_chain

    @property
    def is_split(self) -> bool:
        """Whether each chain mixes well by itself, while they stay apart."""
        if self.has_mixed or not self.has_enough_draws:
            return False
        return self.within.ess_per_chain >= 8 * MIXED_PER_CHAIN

    @property
    def jump_distance(self) -> float:
        """The median entry's mean squared jump over its variance, per unit of work.

        This ranks sweeps that have not mixed, whose effective sample sizes say nothing.
        """
        if not self.has_enough_draws:
            return 0.0
        jumps = np.mean(np.diff(self.draws, axis=1) ** 2, axis=(0, 1), dtype=float)
        variances = self.draws.var(axis=(0, 1), dtype=float)
        return float(np.median(jumps / (variances + 1e-300))) / (self.thin * self.work)

    @property
    def levels(self) -> np.ndarray:
        """Each chain's mean of the column that mixes worst."""
        if not self.has_enough_draws:
            return np.zeros(len(self.draws))
        return self._columns[..., np.argmin(self._sizes)].mean(axis=1)

    @functools.cached_property
    def within(self) -> "Window":
        """The window as it would be if each chain had the same mean and spread."""

        def standardized(draws: np.ndarray) -> np.ndarray:
            centred = draws - draws.mean(axis=1, keepdims=True, dtype=float)
            spread = centred.std(axis=1, keepdims=True)
            return centred / np.where(spread > 0, spread, 1)

        draws, logdensity = standardized(self.draws), standardized(self.logdensity)
        return dataclasses.replace(self, draws=draws, logdensity=logdensity)

    @functools.cached_property
    def _columns(self) -> np.ndarray:
        """The log-likelihood, and the entries most likely to mix worst."""
        worst = np.argsort(-estimators.slowness(self.draws), kind="stable")[:_COLUMNS]
        columns = self.logdensity[..., None], self.draws[..., worst]
        return np.dstack(list(map(estimators.without_rounding_noise, columns)))

    @functools.cached_property
    def _sizes(self) -> np.ndarray:
        sizes = estimators.convergence(self._columns).least
        return np.fmin(sizes, self.logdensity.size)
