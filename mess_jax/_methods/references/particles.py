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
from mess_jax._fitting.result import Counter
from mess_jax._fitting.tempering import Tempering, resample
from mess_jax._methods.references.moments import MomentFit
from mess_jax._methods.references.quadratic import by_regression
from mess_jax._warmup.decisions import samples_for_a_fit
from mess_jax._warmup.pilots import Pilots
from mess_jax._warmup.stages import Arrays

# The usual number of particles, and the fewest that are worth tempering.
_USUAL, _FEWEST = 128, 32
# The most numbers that the particles may hold.
_MAX_NUMBERS = 2**21
# The Metropolis steps that each particle takes between two fits.
_STEPS = 4
# The temperature is lowered once the particles have been renewed this many times on
# average, or after `_MAX_FITS` fits. An accepted step renews a particle by the squared
# sine of its angle.
_RENEWED, _MAX_FITS = 1.5, 6
# The most further fits at the posterior itself, and the renewals of a particle that are
# taken to give one effective sample there.
_MAX_LAST_FITS, _RENEWALS_PER_SAMPLE = 24, 6
# A quadratic replaces the moments if it shrinks the share of a particle that a step
# does not renew by this factor.
_BETTER = 0.7
# The particles are still climbing if their mean log posterior has risen by this many of
# its standard deviations, which is about three standard errors.
_CLIMBING = 0.4
# A fit is good if a step renews a particle by more than this.
_GOOD = 0.6
# The particles are so few that the budget allows this many fits.
_AFFORDED_FITS = 40


class StudentFit(NamedTuple):
    """A Student-t law along the orthonormal rows of `axes`, and the prior elsewhere."""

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
        allowance / (_AFFORDED_FITS * _STEPS),
        _MAX_NUMBERS / moments.whitened.shape[1],
    )
    if count < max(_FEWEST, pilots.num_chains):
        return None
    particles = _Particles(pilots, moments, int(count) // 8 * 8, allowance)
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
        # How much each move since the last resampling has renewed the particles.
        self._renewals, self._is_by_regression = list[float](), False

    def advance(self, beta: float) -> None:
        gain, count, self.beta = beta - self.beta, len(self.rows), beta
        visited = self.visited.reshape(-1, self.visited.shape[2])
        visited = visited[resample(self._rng, gain * visited[:, -1], 0)]
        chosen = resample(self._rng, gain * self.values, 0)
        self.rows, self.values = self.rows[chosen], self.values[chosen]
        # Resampling keeps the order, so that relatives fall in one fold of the fit.
        self._moments.update(visited[:, :-1].reshape(count, -1, visited.shape[1] - 1))
        self.visited, self._renewals = self.visited[:, :0], []
        is_short = self._left < _AFFORDED_FITS * _STEPS * count
        for _ in range(1 if is_short else _MAX_FITS):
            if sum(self._renewals) < _RENEWED:
                self._move()

    def expect(self, num_temperatures: float) -> None:
        each = len(self._renewals) * _STEPS * len(self.rows)
        self._pilots.expect_after_a_fit(each * (num_temperatures + 2))

    def gather(self) -> None:
        """Move the particles at the posterior, until they give a good enough fit."""
        is_tried = False
        for _ in range(_MAX_LAST_FITS):
            if self._is_climbing:
                self.visited = self.visited[:, -_STEPS:]
                del self._renewals[:-1]
                self._move()
            elif not is_tried and (found := self._regression()):
                is_tried = True
                self._try_out(*found)
            elif not self._is_enough:
                self._move()

    def outcome(self) -> Tempered:
        visited = np.vstack(list(self.visited[..., :-1]))
        if self.beta < 1 or not self._renewals or self._is_climbing:
            return Tempered(self.rows, visited[:0], 0, False, False)
        is_good = self._renewals[-1] > _GOOD * _STEPS
        return Tempered(self.rows, visited, self._ess, self._is_enough, is_good)

    @property
    def _ess(self) -> float:
        """A rough effective sample size of the states in `visited`."""
        return len(self.rows) * max(sum(self._renewals) / _RENEWALS_PER_SAMPLE, 1)

    @property
    def _is_enough(self) -> bool:
        wanted = samples_for_a_fit(len(self._moments.whitened), self._pilots.horizon)
        is_renewed = sum(self._renewals) >= _RENEWALS_PER_SAMPLE
        return self._is_by_regression or (is_renewed and self._ess >= wanted)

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
        before, after = 1 - np.array(self._renewals[-2:]) / _STEPS
        if after < _BETTER * before and (found := self._regression()):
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
        self._renewals.append(_STEPS * rate * np.sin(angle) ** 2)

    def _steps(self, seed: int, counter: Counter) -> Arrays:
        """Take the steps between two fits, with each batch of particles on its own."""
        program, size = self._pilots.request.program, self._weights.batch_size
        fit, reach = (
            StudentFit(*self._moments.in_normals),
            program.reach_around(self.rows),
        )
        counter.spend(_STEPS * self._weights.cost(len(self.rows)))

        def log_weights(rows: np.ndarray) -> np.ndarray:
            is_near = reach.allows(rows)
            return np.where(is_near, self._weights(rows * is_near[:, None]), -np.inf)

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
