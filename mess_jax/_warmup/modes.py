"""Find the posterior's modes, weigh them, and tell which the pilot chains visited.

The pilot chains may all miss a mode, and then agree with each other. So a search climbs
to peaks from many prior draws. The curvature at each peak gives an ellipsoid around it,
whose mass is found by importance sampling. The chains have visited a peak if some of
their draws lie in its ellipsoid.
"""

import functools
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy.special

from mess_jax._base.errors import UnsuitedError, reason
from mess_jax._base.trees import concatenate, take
from mess_jax._fitting import peaks, tempering
from mess_jax._fitting.newton import FIRST_AXES, heights_at, newton_step
from mess_jax._fitting.peaks import SMALL
from mess_jax._fitting.weights import LogWeights, Weights
from mess_jax._warmup.windows import Window

if TYPE_CHECKING:
    from mess_jax._warmup.pilots import Pilots

# The planner searches unasked only up to this many unknowns. With more, a brief search
# would find too little to be worth its cost.
_SEARCHED = 16
# A brief search takes this share of the work that planning has done so far, or the
# second share if the pilots have not mixed.
_BRIEF, _LESS_BRIEF = 0.05, 0.25
# A full search may take this share of the evaluations that planning has left.
_FULL = 0.2
MAX_PEAKS = 128
# A search among many peaks is repeated at most this many times, and ends once its new
# peaks hold less than this share of the mass.
_MAX_SEARCHES, _FEW_NEW = 8, 0.05
# The share of the mass that may be left out, where there are many peaks.
_LEFT_OUT = 1e-3
# A peak counts as having mass if it holds this share of all the peaks' mass.
_SOME = 0.01
# A peak's ellipsoid holds this share of the mass of a Gaussian with its curvature.
_HELD = 0.95
# The number of importance draws that estimate the mass in an ellipsoid.
_NUM_PROBES = 64
# A finite stand-in for the logarithm of zero mass.
_NO_MASS = -1e300
# A lagging pilot chain is restarted unless, at its present rate, it would catch up
# within this many windows.
_PATIENCE = 3
_RESTARTED = "Some pilots were stuck in regions of negligible mass, and were restarted."


class Peaks(NamedTuple):
    """The peaks and their ellipsoids, in the prior's standard normal variables.

    The first axis of each array runs over the peaks.
    """

    rows: np.ndarray  # the location of each peak
    axes: np.ndarray  # for each peak, rows that are steps of one standard deviation
    log_masses: np.ndarray  # the log mass in each ellipsoid, up to a shared constant
    # The total variation distance between each peak and its Gaussian approximation.
    misfits: np.ndarray

    @property
    def shares(self) -> np.ndarray:
        return scipy.special.softmax(self.log_masses)

    def with_mass(self) -> "Peaks":
        """Drop the lightest peaks, which together hold a negligible share of the mass.

        They are dropped only if they are at least an eighth of all the peaks. A search
        that finds that many has reached the end of the peaks that matter. If it finds
        fewer, there may be countless more, whose total mass is not negligible.
        """
        order = np.argsort(self.log_masses, kind="stable")
        order = order[np.cumsum(self.shares[order]) > _LEFT_OUT][::-1]
        return take(self, order) if 8 * len(order) <= 7 * len(self.rows) else self

    def hold(self, rows: np.ndarray) -> np.ndarray:
        """Flag which rows lie in which ellipsoid, with axes (peak, row)."""
        places = (rows - self.rows[:, None]) @ np.linalg.inv(self.axes)
        return np.sum(places**2, axis=2) < _squared_radius(self.rows.shape[1])


class Modes:
    """The peaks of the posterior that the planner has found.

    The search is made once a first sweep has run, since its cost is then small beside
    that of the pilots.
    """

    def __init__(self, pilots: "Pilots") -> None:
        self._pilots, self._size = pilots, pilots.request.prior.num_normals or 0
        self._rng, self._has_searched = pilots.stream("modes"), False
        self._is_complete = False
        # The share of the mass at the peaks that the last search among many added.
        self.new_share = 0.0
        self.peaks: Peaks | None = None
        # The peaks' locations, which are kept even where no ellipsoids are fitted.
        self.rows = np.zeros((0, self._size))
        # The draws that were last compared with the peaks.
        self._latest = self.rows

    def summarize(self, positions: np.ndarray, _: np.ndarray) -> np.ndarray:
        """Keep the part of a window's positions that `missed_share` needs."""
        return positions if 0 < self._size <= SMALL else positions[..., :0]

    def search_fully(self) -> None:
        """Search for peaks from many starts, including the pilots and known peaks."""
        pilots, calls_python = self._pilots, self._pilots.request.program.calls_python
        known = self.weights.rows_at(pilots.chains.point.position, self._rng)
        most = tempering.search_evaluations(self._size, calls_python)
        if self._is_complete:  # then only the pilots' positions are new starts
            most = 0
        self._is_complete = True
        count = min(most, _FULL * pilots.budget.spare_evaluations)
        self._search(np.vstack([self.rows, known]), count)

    def missed_share(self, window: Window) -> float:
        """Estimate the share of the posterior's mass at peaks that no draw visited."""
        if not self._has_searched and 0 < self._size <= _SEARCHED:
            self._search_unasked(window.has_mixed)
        if self.peaks is None or not window.has_enough_draws:
            return 0.0
        positions = window.summaries.reshape(window.logdensity.size, -1)
        rows = self.weights.rows_at(positions, self._rng, drops_invalid=False)
        is_valid = np.isfinite(rows).all(axis=1)
        rows = self._latest = rows[is_valid]
        if len(rows) <= self._size:  # too few to show any visit
            return 1.0
        shares, masses = self.peaks.hold(rows).mean(axis=1), self.peaks.log_masses
        if shares.all():
            return 0.0
        # Estimate the mass of the region that the draws cover. It is at most that of a
        # Gaussian with their covariance. A visited ellipsoid gives another estimate:
        # its mass, divided by its share of the draws.
        heights = window.logdensity.ravel()[is_valid] - np.sum(rows**2, axis=1) / 2
        cov = np.atleast_2d(np.cov(rows.T))
        seen = heights.mean() + (np.linalg.slogdet(2 * np.pi * cov)[1] + self._size) / 2
        if shares.any():
            seen = min(seen, np.max(masses[shares > 0] - np.log(shares[shares > 0])))
        missed = scipy.special.logsumexp(masses[shares == 0])
        missed = scipy.special.expit(missed - max(seen, _NO_MASS))
        # Among many light peaks, some are missed by chance, whichever they are.
        own = self.peaks.shares
        by_chance = np.sum((own < _SOME) * own * np.exp(-window.ess * own))
        return max(float(missed - by_chance), 0.0)

    @property
    def are_several(self) -> bool:
        """Whether more than one peak is known to have mass."""
        return self.peaks is not None and self.peaks.shares.max() < 1 - _SOME

    @property
    def need_particles(self) -> np.ndarray:
        """Flag the peaks that are worth tempering particles to.

        That takes thousands of evaluations for each. So among many peaks, it is left
        out for any whose Gaussian approximation misplaces little of the whole mass.
        """
        if self.peaks is None or len(self.rows) < peaks.FEW_PEAKS:
            return np.ones(len(self.rows), bool)
        return self.peaks.shares * self.peaks.misfits > _SOME

    def uncovered(self, clouds: list[np.ndarray]) -> list[np.ndarray]:
        """Return further clouds of particles, for modes that `clouds` do not cover.

        A narrow peak may stand on a broad mode, and tempered particles then keep only
        one of the two. So each peak that no cloud covers gets Gaussian draws around it.
        The pilots' latest draws are added too, if nearly all of them lie outside the
        peaks' ellipsoids.
        """
        if (found := self.peaks) is None:
            return []
        normals = self._rng.standard_normal(
            (tempering.num_particles(self._size), self._size)
        )
        is_lost = np.ones(len(found.rows), bool)
        for cloud in clouds:
            is_lost &= found.hold(cloud).mean(axis=1) < 0.1
        further = list(found.rows[is_lost, None] + normals @ found.axes[is_lost])
        away = self._latest[~found.hold(self._latest).any(axis=0)]
        return [*further, away] if len(away) > _HELD * len(self._latest) else further

    @functools.cached_property
    def weights(self) -> Weights:
        return Weights(self._pilots.request.program, self._pilots.request.prior)

    def _search_unasked(self, has_mixed: bool) -> None:
        """Search for peaks although no recipe has asked, if the budget allows.

        The search is brief, unless the user wants the evidence. That is an integral
        over all modes, and so gets a full search.
        """
        budget, self._has_searched = self._pilots.budget, has_mixed
        most, is_full = _FULL * budget.spare_evaluations, self._pilots.request.evidence
        brief = (_BRIEF if has_mixed else _LESS_BRIEF) * budget.work
        brief /= budget.particle_work
        count = most if is_full else min(most, brief)
        if count < peaks.least_evaluations(self._size):
            return
        try:
            if is_full:
                self.search_fully()
            else:
                self._search(self.rows, count)
        except UnsuitedError as error:
            note = f"The search for modes stopped. {reason(error)}"
            self._pilots.notes["modes"] = note

    def _search(self, known: np.ndarray, count: float) -> None:
        pilots, self._has_searched = self._pilots, True
        pilots.progress.begin("the search for modes")
        if len(self.rows) < peaks.FEW_PEAKS:
            log_weights = self._counted(known)
            self.rows = self._find(log_weights, known, count, peaks.FEW_PEAKS)
            if len(self.rows) and self._size <= SMALL:
                self.peaks = measure_peaks(self._rng, log_weights, self.rows)
                self.rows = self.peaks.rows
        if self.peaks and len(self.rows) >= peaks.FEW_PEAKS and self._is_complete:
            pilots.budget.allow_more_work()
            self._search_again(self.peaks, self._counted(self.rows), count)

    def _counted(self, known: np.ndarray) -> LogWeights:
        pilots = self._pilots
        return pilots.counted(self.weights, known, pilots.budget.spare_evaluations)

    def _find(
        self, log_weights: LogWeights, known: np.ndarray, count: float, most: int
    ) -> np.ndarray:
        has_solver = self._pilots.request.program.has_solver
        return peaks.find_peaks(self._rng, log_weights, known, count, has_solver, most)

    def _search_again(
        self, found: Peaks, log_weights: LogWeights, count: float
    ) -> None:
        """Repeat a search among many peaks, while it finds new ones that have mass."""
        budget, most, self.new_share = self._pilots.budget, MAX_PEAKS + 1, 1.0
        for _ in range(_MAX_SEARCHES):
            before = budget.spare_evaluations
            rows = self._find(log_weights, found.rows, count, most)
            rows, num_known = rows[~found.hold(rows).any(axis=0)], len(found.rows)
            if len(rows):
                new = measure_peaks(self._rng, log_weights, rows)
                found = concatenate([found, new])
            self.new_share = found.shares[num_known:].sum()
            self.peaks = found = found.with_mass()
            self.rows, left = found.rows, budget.spare_evaluations
            is_affordable = left > 1.5 * (before - left)
            if self.has_found_all or len(self.rows) > MAX_PEAKS or not is_affordable:
                break
            count = min(count, peaks.with_one_pruning(self._size, most))

    @property
    def has_found_all(self) -> bool:
        """Whether the peaks had stopped growing in number when the search ended."""
        return self.new_share < _FEW_NEW


def measure_peaks(
    rng: np.random.Generator, log_weights: LogWeights, rows: np.ndarray
) -> Peaks:
    """Fit an ellipsoid to each peak, and estimate the mass in it.

    Newton steps first refine each peak, since a search may stop short of the top.
    """
    count, size = rows.shape
    axes = np.tile(FIRST_AXES * np.eye(size), (count, 1, 1))
    for is_whole in [False] * 4 + [True, False] * 2:
        rows, axes, _ = newton_step(log_weights, rows, axes, is_whole)
    normals = rng.standard_normal((_NUM_PROBES, size))
    squares = np.sum(normals**2, axis=1)
    logs = heights_at(log_weights, rows, normals @ axes)
    logs += squares / 2 + size / 2 * np.log(2 * np.pi)
    shares = (squares < _squared_radius(size)) / _NUM_PROBES
    masses = scipy.special.logsumexp(logs, axis=1, b=shares)
    masses = np.fmax(masses + np.linalg.slogdet(axes)[1], _NO_MASS)
    weights = scipy.special.softmax(np.fmax(logs, _NO_MASS), axis=1)
    return Peaks(rows, axes, masses, np.abs(weights - 1 / _NUM_PROBES).sum(axis=1) / 2)


def _squared_radius(size: int) -> float:
    return scipy.special.chdtri(size, 1 - _HELD)


class Regions:
    """Tracks the rough log mass around each pilot chain, on its way from the prior."""

    def __init__(
        self, notes: dict[str, str], size: int, masses: np.ndarray | float = _NO_MASS
    ) -> None:
        self._notes, self._masses = notes, np.fmax(masses, _NO_MASS)
        # Under a Gaussian, the log density has a variance of half the dimension.
        self._margin = 10 + 4 * np.sqrt(size)

    def update(self, log_masses: np.ndarray) -> tuple[bool, np.ndarray]:
        """Take the log masses after a window, and find any chains that are stuck.

        Return whether the masses are alike and have stopped rising, and for each chain
        the index of the chain from which it continues. That is its own index, unless it
        is stuck in a region of negligible mass, when it is that of one of the leading
        chains.
        """
        masses, margin = np.fmax(log_masses, _NO_MASS), self._margin
        gaps, gains = masses.max() - masses, np.maximum(masses - self._masses, 0)
        has_settled = masses.max() < self._masses.max() + margin
        lags = has_settled & (gaps > margin + _PATIENCE * gains)
        order, members = np.argsort(gaps, kind="stable"), np.arange(len(masses))
        leaders = order[~lags[order]][: np.sum(~lags) // 2 + 1]
        members[lags] = np.resize(leaders, lags.sum())
        self._masses = masses[members]
        if lags.any():
            self._notes["outliers"] = _RESTARTED
        return bool(has_settled and np.all(gaps < margin)), members
