"""Bring a population of particles from the prior to the posterior, by tempering.

At each temperature the particles take Metropolis steps, and every state that they visit
goes into the next fit. The steps are preconditioned Crank-Nicolson steps around that
fit. Each costs one evaluation, so no particle waits long for another.

Particles are rows of the prior's standard normals.
"""

import contextlib
import functools
from typing import NamedTuple

import numpy as np

from mess_jax._base.errors import UnsuitedError
from mess_jax._fitting.population import Population, tuned
from mess_jax._fitting.quadratic import by_regression
from mess_jax._fitting.result import Counter
from mess_jax._fitting.tempering import Tempering, resample
from mess_jax._fitting.weights import HOST_BATCH
from mess_jax._methods.references.moments import MomentFit
from mess_jax._warmup.decisions import samples_for_a_fit
from mess_jax._warmup.pilots import Pilots
from mess_jax._warmup.stages import Arrays

# The usual number of particles, and the fewest that are worth tempering.
_USUAL, _FEWEST = 128, 32
# The most numbers that the particles may hold.
_MAX_NUMBERS = 2**21
# The Metropolis steps that each particle takes between two fits.
_STEPS = 4
# The progress of the particles is their mean squared jump, in units in which an
# independent draw jumps by 1. An accepted step adds the squared sine of its angle. The
# temperature is lowered once these jumps sum to `_JUMPS_TO_COOL`, or else after
# `_MAX_FITS` fits.
_JUMPS_TO_COOL, _MAX_FITS = 1.5, 6
# The sum of a particle's jumps that is taken to give one effective sample.
_JUMPS_PER_SAMPLE = 6
# The most further fits that are made at the posterior itself.
_MAX_LAST_FITS = 24
# A perfect fit gives a jump of 1 at each step. A fit by regression replaces the moment
# fit if it shrinks the shortfall from 1 by this factor.
_SHORTFALL_TO_REPLACE = 0.7
# A fit is good if the mean jump of a step is more than this.
_GOOD_JUMP = 0.6
# The particles are still climbing if their mean log posterior has risen by this many of
# its standard deviations, which is about three standard errors.
_CLIMBING = 0.4
# Tempering is expected to take about this many fits. Under a cap on the evaluations,
# there are only as many particles as can be moved that often.
_EXPECTED_FITS = 40


class StudentFit(NamedTuple):
    """A Student-t law along the orthonormal rows of `axes`, and the prior elsewhere.

    It is the simplest case of the mixtures' law. It is written apart so that the moment
    fit, on which the mixtures build, does not depend on them.
    """

    axes: np.ndarray
    location: np.ndarray
    scales: np.ndarray

    @property
    def _freedom(self) -> int:
        return 4 + len(self.scales)

    def log_ratio(self, rows: np.ndarray) -> np.ndarray:
        """Return the log ratio of its density to the prior's, up to a constant."""
        points = rows @ self.axes.T
        squares = np.sum(((points - self.location) / self.scales) ** 2, axis=1)
        power = (self._freedom + len(self.scales)) / 2
        return np.sum(points**2, axis=1) / 2 - power * np.log1p(squares / self._freedom)

    def turn(
        self, rng: np.random.Generator, rows: np.ndarray, angle: float
    ) -> np.ndarray:
        """Propose a step by that angle from each row. It is reversible for the law."""
        gaps = rows @ self.axes.T - self.location
        squares = self._freedom + np.sum((gaps / self.scales) ** 2, axis=1)
        squares /= rng.chisquare(self._freedom + len(self.scales), len(rows))
        noise = rng.standard_normal(rows.shape)
        stretches = np.sqrt(squares)[:, None] * self.scales
        noise += ((stretches - 1) * (noise @ self.axes.T)) @ self.axes
        centre = self.location @ self.axes
        return centre + np.cos(angle) * (rows - centre) + np.sin(angle) * noise


class Tempered(NamedTuple):
    """The particles at the end of their tempering."""

    rows: np.ndarray
    # The fit's coordinates of the states that they visited at the posterior itself, and
    # roughly the effective sample size of those. There are none if they did not arrive.
    visited: np.ndarray
    ess: float
    is_enough: bool  # whether the fit needs no further draws
    is_good: bool  # whether most independence proposals from the fit were accepted


def temper(pilots: Pilots, moments: MomentFit) -> Tempered | None:
    """Bring particles to the posterior, and leave `moments` fitted to them.

    They may take half of what planning has left, and stop where that runs out. Return
    None if it allows too few.
    """
    allowance = pilots.budget.spare_evaluations / 2
    count = min(
        max(_USUAL, 2 * pilots.num_chains),
        allowance / (_EXPECTED_FITS * _STEPS),
        _MAX_NUMBERS / moments.whitened.shape[1],
    )
    if count < max(_FEWEST, pilots.num_chains):
        return None
    count -= count % HOST_BATCH  # so that no solve is spent on padding a batch
    particles = _Particles(pilots, moments, int(count), allowance)
    with contextlib.suppress(UnsuitedError):
        particles.anneal()
        particles.gather()
    return particles.outcome()


class _Particles(Tempering):
    """The particles, and the states that they have visited since the last resampling.

    `visited` holds those states' coordinates in the fit's subspace, and last their
    log-likelihood. Its axes are (particle, step, column).
    """

    def __init__(
        self, pilots: Pilots, moments: MomentFit, count: int, allowance: float
    ) -> None:
        self._pilots, self._moments, self._left = pilots, moments, allowance
        self._weights, self._rng = pilots.modes.weights, pilots.stream("particles")
        self.rows = self._rng.standard_normal((count, moments.whitened.shape[1]))
        # The pilots' starts are known to have a finite log-likelihood.
        self.rows[: pilots.num_chains] = pilots.normals()[:count]
        self.values = pilots.counted(self._weights, self.rows)(self.rows)
        self.visited, self._angle = self._record(self.rows, self.values)[:, None], 1.0
        # The mean squared jump of each move since the last resampling.
        self._jumps, self._is_by_regression = list[float](), False

    def advance(self, beta: float) -> None:
        gain, count, self.beta = beta - self.beta, len(self.rows), beta
        visited = self.visited.reshape(-1, self.visited.shape[2])
        visited = visited[resample(self._rng, gain * visited[:, -1], 0)]
        chosen = resample(self._rng, gain * self.values, 0)
        self.rows, self.values = self.rows[chosen], self.values[chosen]
        # Resampling keeps the order, so that relatives fall in one fold of the fit.
        self._moments.update(visited[:, :-1].reshape(count, -1, visited.shape[1] - 1))
        self.visited, self._jumps = self.visited[:, :0], []
        is_short = self._left < _EXPECTED_FITS * _STEPS * count
        for _ in range(1 if is_short else _MAX_FITS):
            if sum(self._jumps) < _JUMPS_TO_COOL:
                self._move()

    def expect(self, num_temperatures: float) -> None:
        each = len(self._jumps) * _STEPS * len(self.rows)
        self._pilots.expect_after_a_fit(each * (num_temperatures + 2))

    def gather(self) -> None:
        """Move the particles at the posterior, until they give a good enough fit."""
        is_tried = False
        for _ in range(_MAX_LAST_FITS):
            if self._is_climbing:
                self.visited = self.visited[:, -_STEPS:]
                del self._jumps[:-1]
                self._move()
            elif not is_tried and (found := self._regression()):
                is_tried = True
                self._try_out(*found)
            elif self._is_enough:
                return
            else:
                self._move()

    def outcome(self) -> Tempered:
        visited = np.vstack(list(self.visited[..., :-1]))
        if self.beta < 1 or not self._jumps or self._is_climbing:
            return Tempered(self.rows, visited[:0], 0, False, False)
        is_good = self._jumps[-1] > _GOOD_JUMP * _STEPS
        return Tempered(self.rows, visited, self._ess, self._is_enough, is_good)

    @property
    def _ess(self) -> float:
        """A rough effective sample size of the states in `visited`."""
        return len(self.rows) * max(sum(self._jumps) / _JUMPS_PER_SAMPLE, 1)

    @property
    def _is_enough(self) -> bool:
        wanted = samples_for_a_fit(len(self._moments.whitened), self._pilots.horizon)
        has_moved = sum(self._jumps) >= _JUMPS_PER_SAMPLE
        return self._is_by_regression or (has_moved and self._ess >= wanted)

    @property
    def _is_climbing(self) -> bool:
        """Whether the log posterior has risen over the states in `visited`.

        Particles that could not keep up with the temperatures are still on their way.
        """
        ends = self.visited[:, [0, -1]]
        heights = ends[..., -1] - np.sum(ends[..., :-1] ** 2, axis=2) / 2
        first, last = heights[np.isfinite(heights).all(axis=1)].T
        return bool(np.mean(last - first) > _CLIMBING * last.std())

    def _regression(self) -> tuple[np.ndarray, np.ndarray] | None:
        return by_regression(np.vstack(list(self.visited)))

    def _try_out(self, mean: np.ndarray, cov: np.ndarray) -> None:
        """Move the particles around this fit, and keep it if it is clearly better."""
        self._moments.assume(mean, cov)
        self._move()
        before, after = 1 - np.array(self._jumps[-2:]) / _STEPS
        if after < _SHORTFALL_TO_REPLACE * before and (found := self._regression()):
            self._moments.assume(*found)
            self._is_by_regression = True

    def _move(self) -> None:
        """Move the particles, and refit them."""
        pilots, cost = self._pilots, _STEPS * len(self.rows)
        if cost > self._left:
            raise UnsuitedError("It ran out of evaluations.")
        self._left -= cost
        seed = int(self._rng.integers(2**31))
        found = pilots.fitted("tempering", functools.partial(self._steps, seed))
        pilots.budget.num_steps += _STEPS
        self.rows, self.values = found["rows"], found["visited"][:, -1, -1]
        self.visited = np.hstack([self.visited, found["visited"]])
        self._moments.update(self.visited[..., :-1])
        rate, angle = float(found["rates"].mean()), self._angle
        self._angle = tuned(tuned(angle, rate), rate)
        self._jumps.append(_STEPS * rate * np.sin(angle) ** 2)

    def _steps(self, seed: int, counter: Counter) -> Arrays:
        """Take the steps between two fits, with each batch of particles on its own."""
        program, size = self._pilots.request.program, self._weights.batch_size
        fit = StudentFit(*self._moments.in_normals)
        log_weights = program.reach_around(self.rows).limited(self._weights)
        counter.spend(_STEPS * self._weights.cost(len(self.rows)))

        def move(first: int) -> tuple[np.ndarray, ...]:
            rng, own = np.random.default_rng([seed, first]), slice(first, first + size)
            batch = Population(rng, log_weights, self.rows[own], self.values[own])
            visited, rates = [], []
            for _ in range(_STEPS):
                proposals = fit.turn(rng, batch.rows, self._angle)
                rates.append(batch.step(fit, proposals, self.beta, False))
                visited.append(self._record(batch.rows, batch.values))
            return batch.rows, np.stack(visited, axis=1), np.array(rates)

        parts = zip(
            *program.for_each(move, range(0, len(self.rows), size)), strict=True
        )
        names = "rows", "visited", "rates"
        return dict(zip(names, map(np.concatenate, parts), strict=True))

    def _record(self, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.column_stack([rows @ self._moments.whitened.T, values])
