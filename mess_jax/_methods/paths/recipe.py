"""Hamiltonian paths around a fit, wherever JAX can differentiate the posterior.

The warm-up has three stages. At first each pilot fits scales of its own, since the
spread between chains that have not met says nothing, and the pilots share only
correlations. Once they have met, they pool their draws. Short windows under the last
fit then set the step size.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mess_jax._base.arrays import Array
from mess_jax._base.errors import UnsuitedError
from mess_jax._base.precision import stretched
from mess_jax._base.trees import take
from mess_jax._fitting.subspace import in_batches
from mess_jax._methods.paths.centred import Centred, Centring
from mess_jax._methods.paths.centring import fit_centring
from mess_jax._methods.paths.move import QUARTER_TURN, HamiltonianMove, Tuning
from mess_jax._methods.paths.preconditioner import (
    HUGE,
    diagonal_scales,
    low_rank_correction,
)
from mess_jax._moves.base import Move
from mess_jax._moves.guarded import Guarded, reach_for
from mess_jax._moves.sweep import Sweep
from mess_jax._moves.transported import NORMALS, Transported, standard_prior
from mess_jax._running.request import MIXED_PER_CHAIN
from mess_jax._warmup import decisions
from mess_jax._warmup.decisions import LONGEST_PATH, SHORT_WINDOW
from mess_jax._warmup.gradients import passes_check
from mess_jax._warmup.modes import Regions
from mess_jax._warmup.pilots import Pilots
from mess_jax._warmup.recipe import Recipe
from mess_jax._warmup.windows import Window

# The most windows in each stage: while the pilots are apart, while they pool their
# draws, and while the step size shrinks.
_MAX_APART, _MAX_POOLED, _MAX_SHRINKS = 12, 9, 3
_FEW_STEPS = 8  # the steps in a path while the pilots are apart
_CENTRINGS = 0, 2  # the pooled windows before which the centring is fitted
_RARE = 0.003  # the share of divergent paths above which the step size shrinks
_SHRINK = 0.65  # the factor by which it then shrinks
# The first step size, which is also the least with which a pilot tries new scales while
# the pilots are apart.
_FIRST_STEP = 0.1
# The least step size. Where every path is rejected, it would otherwise shrink to zero.
_MIN_STEP = 1e-20
# The noise in the logarithm of a scale that one pilot has fitted. Each pilot's log
# scales are moved towards the median by up to this much.
_ALIKE = 1.0
_MIN_RANK, _MAX_RANK = 16, 256
_SLIGHT = 4e4  # an amount of work that is small beside the overhead of any sweep


class _Draws(NamedTuple):
    """Draws of the prior's standard normals, with axes (chain, draw, entry)."""

    whites: np.ndarray
    gradients: np.ndarray  # the gradients of the log posterior
    means: np.ndarray  # `means` and `log_scales` come from `Prior.white_moments`
    log_scales: np.ndarray


class Paths(Recipe):
    """The recipe for Hamiltonian paths around a fit to the pilots' draws and gradients.

    `_steps` and `_scales` hold each pilot's own step size and scales.
    """

    name, needs_starts, first_window = "Hamiltonian paths", True, SHORT_WINDOW
    least_evaluations, uses_gradient, is_elliptical = _FEW_STEPS, True, False

    def __init__(self, pilots: Pilots) -> None:
        super().__init__(pilots)
        size, count = standard_prior(self.prior).white_size or 0, pilots.num_chains
        # The fit gets as many directions as it can apply with less work than a gradient
        # takes. A reverse-mode gradient goes forwards and backwards through both the
        # likelihood and the prior.
        work = pilots.budget.evaluation_work + pilots.budget.draw_work
        rank = min(size, int(np.clip(max(work, _SLIGHT) / size, _MIN_RANK, _MAX_RANK)))
        self.evaluation_work = 2 * work + (5 + rank / 2) * size
        self._directions, self._stretches = np.zeros((rank, size)), np.ones(rank)
        self._steps, self._scales = np.full(count, _FIRST_STEP), np.ones((count, size))
        self._centring: np.ndarray | None = None
        # A hierarchy that is already written in non-centred form needs no centring. Its
        # moments are the same at two random points.
        if not self.prior.is_gaussian:
            self._centring = np.zeros((len(Centring._fields), size))
            some = self._moments(pilots.stream("centring").standard_normal((2, size)))
            self._centring = self._centring if np.diff(some, axis=1).any() else None
        self._width: float | None = None  # the largest spread that a pooled fit leaves
        self._regions, self._history = Regions(pilots.notes, size), list[_Draws]()
        self._stage: Callable[[Window, _Draws, bool], int] = self._while_apart
        self._index, self._divergent, self._reach = 0, 0.0, reach_for(np.zeros(0))
        self._tune(1.0)

    @property
    def sweep(self) -> Sweep:
        def cast(array: Any) -> Any:
            return None if array is None else np.asarray(array, self.prior.dtype)

        step, scales = np.median(self._steps), np.median(self._scales, axis=0)
        arrays = scales, self._directions, self._stretches, step, self.path_length
        move: Move = HamiltonianMove(*map(cast, arrays))
        if self.pilots.request.program.has_solver:
            move = Guarded(move, cast(1), cast(self._reach))
        fit = None if self._centring is None else Centred(cast(self._centring))
        return Sweep((Transported(move, fit),))

    @property
    def path_length(self) -> float:
        """The number of steps for a quarter turn in the widest direction.

        Until that width is known, a path takes a few steps.
        """
        if self._width is None:
            return _FEW_STEPS
        return np.clip(
            QUARTER_TURN * self._width / np.median(self._steps), 1, LONGEST_PATH
        )

    def summarize(self, positions: np.ndarray, observed: np.ndarray) -> np.ndarray:
        return observed

    def refit(self, window: Window) -> int:
        draws, log_masses = self._read(window)
        have_met, members = self._regions.update(log_masses)
        if np.any(members != np.arange(len(members))):  # the draws are costly to copy
            parts = draws, self.chains, self._steps, self._scales
            draws, self.chains, self._steps, self._scales = take(parts, members)
        self._index += 1
        length = self._stage(window, draws, have_met)
        self._reach = reach_for((self.chains.carried | self.tuning)[NORMALS])
        return length

    def freeze(self) -> None:
        self._steps[:] = np.median(self._steps)
        self._scales[:] = np.median(self._scales, axis=0)
        self._tune(0.0)
        self.has_short_paths = self.path_length < _FEW_STEPS

    def _while_apart(self, window: Window, draws: _Draws, have_met: bool) -> int:
        """Fit each pilot's own scales, and return the length of the next window."""
        scales = diagonal_scales(*self._in_coordinates(draws))
        self._scales = np.where(np.isnan(scales), self._scales, scales)
        self._steps = np.maximum(self._steps, _FIRST_STEP)
        if have_met or self._index >= _MAX_APART:
            self._stage, self._index = self._while_pooled, 0
            return self._pool([draws], SHORT_WINDOW)
        # In the first window, the pilots are mostly still on their way from the prior.
        if self._index > 1:
            # Correlations need shared units, so scales that are alike are made equal.
            logs = np.log(self._scales)
            self._scales *= np.exp(np.clip(np.median(logs, 0) - logs, -_ALIKE, _ALIKE))
            self._correlate(*self._in_coordinates(draws))
        self._centre(draws, have_met=False)
        self._tune(1.0)
        return SHORT_WINDOW

    def _while_pooled(self, window: Window, draws: _Draws, _: bool) -> int:
        """Refit to the pooled draws, and return the length of the next window."""
        history, self._divergent = [*self._history[-1:], draws], window.divergent
        if not (_mixes(window) or window.is_split or self._index >= _MAX_POOLED):
            return self._pool(history, decisions.longer(window.num_steps))
        self._stage, self._index = self._under_last_fit, 0
        self._fit(history)
        self._tune(0.3)
        return SHORT_WINDOW

    def _under_last_fit(self, window: Window, draws: _Draws, _: bool) -> int:
        """Shrink the step size if paths diverge, and return the next window's length.

        The length is 0 once the warm-up is done.
        """
        # The width is measured again, since the earlier draws may be from before the
        # pilots reached the posterior.
        if self._index == 1 and _mixes(window):
            widest = self._widest(self._in_coordinates(draws)[0])
            self._width = min(self._width or 1, widest)
        # Divergences come in rare bursts, so the first decision also counts those of
        # the last pooled window, which was longer.
        divergent, self._divergent = max(self._divergent, window.divergent), 0.0
        if divergent <= _RARE or self._index > _MAX_SHRINKS:
            return 0
        self._steps[:] = _SHRINK * np.median(self._steps)
        self._tune(0.0)
        return 2 * SHORT_WINDOW

    def _pool(self, history: list[_Draws], length: int) -> int:
        if self._index in _CENTRINGS:
            self._centre(history[-1], have_met=True)
        self._fit(history)
        self._history = [] if self._index in _CENTRINGS else history
        self._tune(2 / length**0.5)
        return length

    def _read(self, window: Window) -> tuple[_Draws, np.ndarray]:
        """Return a window's draws, and the rough log mass of each pilot's region.

        The log mass is the pilot's typical log density plus the log volume of its
        draws. This also updates each pilot's step size to the one that it has learned.
        """
        skipped = window.summaries.shape[1] // 3 * (self._width is None)
        seen = window.summaries[:, skipped:].astype(float)
        seen = np.where(np.abs(seen) < HUGE, seen, 0)
        z, gradients, factors = np.split(seen, len(self._scales.T) * np.r_[1, 2], -1)
        logs = np.log(np.maximum(factors[:, seen.shape[1] // 2 :, 0], _MIN_STEP))
        steps = np.median(self._steps) * np.exp(logs.mean(axis=1))
        self._steps = np.maximum(steps, _MIN_STEP)
        gradients = stretched(gradients, self._directions, 1 / self._stretches)
        gradients /= self._scales[:, None]
        means, log_scales = self._moments(z)
        shifts, stretches = self._centring_at(means, log_scales)
        whites, log_stretches = (z - shifts) / stretches, np.log(stretches)
        draws = _Draws(whites, gradients * stretches, means, log_scales)
        heights = window.logdensity[:, skipped:] - np.sum(whites**2, axis=2) / 2
        self._require_gradient(window, z, gradients)
        scales = diagonal_scales(*self._in_coordinates(draws))
        volumes = np.log(scales) - log_stretches.mean(axis=1)
        log_masses = np.median(heights, axis=1) + np.nansum(volumes, axis=1)
        return draws, np.where(np.isnan(volumes).all(axis=1), -np.inf, log_masses)

    def _require_gradient(
        self, window: Window, z: Array, gradients: np.ndarray
    ) -> None:
        """Raise `UnsuitedError` if the likelihood's gradient is missing or wrong.

        JAX's own gradient is checked against the likelihood only if the step size has
        shrunk to almost nothing.
        """
        is_missing = not gradients.any() or np.allclose(gradients, -z, 1e-5, 0)
        # A hierarchy with no data needs only the prior's own gradient.
        if is_missing and (self.prior.is_gaussian or np.ptp(window.logdensity)):
            raise UnsuitedError("The likelihood's gradient is zero or NaN.")
        is_stuck = self._width and np.median(self._steps) * LONGEST_PATH < QUARTER_TURN
        if is_stuck and not passes_check(self.pilots):
            raise UnsuitedError("The gradient does not match the likelihood.")

    def _moments(self, z: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return `Prior.white_moments` at each row, or zeros if nothing is centred."""
        if self._centring is None:
            return (np.zeros((*z.shape[:-1], 1)),) * 2
        program, prior = self.pilots.request.program, self.prior
        moments = functools.partial(program.white_moments, prior)
        found = in_batches(moments, _pooled(z), prior.dtype)
        return tuple(np.where(np.abs(x) < HUGE, x, 0).reshape(z.shape) for x in found)

    def _centring_at(
        self, means: np.ndarray, log_scales: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        if self._centring is None:
            return means, 1 + log_scales  # no shift and no stretch, as both are zero
        return Centring(*self._centring).at(means, log_scales, np)

    def _in_coordinates(self, draws: _Draws) -> tuple[np.ndarray, ...]:
        """Return the draws and gradients under the latest centring.

        Each chain's own mean is subtracted from both.
        """
        shifts, stretches = self._centring_at(draws.means, draws.log_scales)
        both = shifts + stretches * draws.whites, draws.gradients / stretches
        return tuple(x - x.mean(axis=1, keepdims=True) for x in both)

    def _centre(self, draws: _Draws, have_met: bool) -> None:
        """Fit the centring anew, and carry the scales and the pilots over to it."""
        if self._centring is None:
            return
        z = self.chains.carried[NORMALS].astype(float)
        moments = self._moments(z)
        before = self._centring_at(*moments)
        self._centring = np.array(fit_centring(*draws, have_met))
        shifts, stretches = self._centring_at(*moments)
        ratios = stretches / before[1]
        self.tuning[NORMALS] = shifts + ratios * (z - before[0])
        self._scales = self._scales * ratios

    def _correlate(self, draws: np.ndarray, gradients: np.ndarray) -> None:
        """Fit the shared correlations, without which pilots crawl along a ridge."""
        own, rank = self._scales[:, None], len(self._stretches)
        rows = _pooled(draws / own), _pooled(gradients * own)
        self._directions, self._stretches = low_rank_correction(*rows, rank)

    def _fit(self, history: list[_Draws]) -> None:
        """Fit the shared scales, correlations and width to the pooled draws."""
        draws, gradients = np.concatenate(list(map(self._in_coordinates, history)), 2)
        scales = diagonal_scales(_pooled(draws), _pooled(gradients))
        self._scales[:] = np.where(np.isnan(scales), np.median(self._scales, 0), scales)
        self._steps[:] = np.median(self._steps)
        self._correlate(draws, gradients)
        # A pilot that has not yet reached the posterior inflates the width, so the
        # width may at most double.
        before = self._width or _FEW_STEPS * self._steps[0] / QUARTER_TURN
        self._width = min(self._widest(draws, is_fitted=True), max(2 * before, 1))

    def _widest(self, draws: np.ndarray, is_fitted: bool = False) -> float:
        """Return the draws' largest standard deviation in the fit's units.

        The result is at least 1.
        """
        directions, stretches = self._directions, self._stretches
        rows = _pooled(draws) / self._scales[0]
        # Directions that were fitted to few draws overstate those draws' spread.
        excess = np.sqrt(1 + is_fitted * rows.shape[1] / len(rows))
        along = rows @ directions.T / stretches / excess
        widths = np.sqrt(1 + (stretches**2 - 1) @ directions**2)
        return max(np.max(rows.std(0) / widths), np.max(along.std(0)), 1)

    def _tune(self, rate: float) -> None:
        """Give each pilot its own step size and scales, and this learning rate."""
        steps, scales = self._steps, self._scales
        own = Tuning(steps / np.median(steps), scales / np.median(scales, axis=0), rate)
        self.tuning |= own._asdict()


def _mixes(window: Window) -> bool:
    return window.ess_per_chain >= MIXED_PER_CHAIN / 2


def _pooled(array: np.ndarray) -> np.ndarray:
    return array.reshape(-1, array.shape[-1])
