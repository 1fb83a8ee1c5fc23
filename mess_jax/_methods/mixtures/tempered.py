"""A mixture or a flow, fitted to particles that are tempered from the prior.

Each peak of the posterior gets particles of its own, which stay nearer to it than to
any other. Importance sampling then weighs the peaks.
"""

from collections.abc import Callable

import numpy as np
import scipy.spatial
import scipy.special

from mess_jax._base.arrays import flatten
from mess_jax._base.errors import UnsuitedError
from mess_jax._fitting.peaks import FEW_PEAKS
from mess_jax._fitting.population import Population, tuned
from mess_jax._fitting.result import Fit
from mess_jax._fitting.subspace import MAX_DIRECTIONS, color, leading_subspace
from mess_jax._fitting.tempering import (
    Tempering,
    num_particles,
    resample,
)
from mess_jax._fitting.weights import LogWeights
from mess_jax._methods.mixtures.fit import Mixture, fit_mixture, informed_basis, joined
from mess_jax._methods.mixtures.flow import fit_flow
from mess_jax._methods.mixtures.law import StudentMixture
from mess_jax.priors.base import Prior

# How often, on average, a particle is renewed at each temperature. An accepted
# independence proposal counts as one renewal, and a Crank-Nicolson step as a part of
# one.
_RENEWED = 1.2
# The most Metropolis steps at each temperature.
_MAX_STEPS = 48
# The Metropolis steps between two fits of the proposal.
_REFIT = 8
# The particles keep moving as long as their log width grows by this much between two
# fits.
_SPREADING = 0.1
# Independence proposals are used as long as their acceptance rate is above this.
_USEFUL_RATE = 0.15
# The largest factor by which one step multiplies beta. This factor halves the width of
# a mode.
_MAX_GROWTH = 4
_POOLED = 4  # the number of populations pooled for the last fit
_PRIOR_DRAWS = 64  # prior draws for each particle, to find those near a peak
_EVEN_SHARE = 0.2  # the share of the weight that is split evenly among the peaks


class Fitter:
    """Tempers particles, and fits a mixture or a flow to them.

    The particles and the peaks are rows of the prior's standard normals.
    """

    def __init__(
        self, rng: np.random.Generator, prior: Prior, log_weights: LogWeights
    ) -> None:
        self._rng, self._prior, self._log_weights = rng, prior, log_weights
        self._subspace = leading_subspace(rng, prior, MAX_DIRECTIONS)
        if not len(self._subspace.whitened):
            raise UnsuitedError("The prior has no variance. Check the covariance.")

    def temper(
        self, peaks: np.ndarray, are_wanted: np.ndarray | bool = True
    ) -> list[np.ndarray]:
        """Return particles from the posterior around each of the wanted peaks.

        A peak's particles keep to the points that are nearer to it than to any other.
        """
        if not len(peaks):
            raise UnsuitedError(
                "No draw from the prior had a finite log-likelihood. Pass an "
                "`initial_position` that has."
            )
        given = self._rng, self._log_weights, self._subspace.whitened, peaks
        wanted = np.flatnonzero(np.broadcast_to(are_wanted, len(peaks)))
        return [_NearPeak(*given, int(index)).sample() for index in wanted]

    def fit(self, clouds: list[np.ndarray], is_flow: bool) -> Fit:
        """Fit a component to each peak's particles, and add one like the prior."""
        rng, prior, (functionals, whitened) = self._rng, self._prior, self._subspace
        basis = informed_basis(np.vstack(clouds), whitened)
        points = [cloud @ basis.T for cloud in clouds]
        fit: Callable[[np.random.Generator, np.ndarray], StudentMixture] = (
            fit_flow if is_flow else fit_mixture
        )
        parts = [Mixture(basis, fit(rng, x)) for x in points]
        weights = _weigh(rng, self._log_weights, parts)
        whole = Mixture(basis, joined([x.law for x in parts], list(weights)))
        location = weights @ [x.mean(axis=0) for x in points]
        variances = weights @ [np.mean((x - location) ** 2, axis=0) for x in points]
        scales = np.maximum(np.sqrt(variances), 100 * np.finfo(prior.dtype).eps)
        return Fit(
            np.asarray(flatten(prior.mean)) + color(prior, (location @ basis)[None])[0],
            basis @ whitened.T @ functionals,
            scales,
            law=whole.with_prior().law.in_terms_of(location, scales),
        )


def _weigh(
    rng: np.random.Generator, log_weights: LogWeights, parts: list[Mixture]
) -> np.ndarray:
    """Estimate each part's share of the posterior mass by importance sampling.

    The shares are then evened out a little, in case the estimates are wrong.
    """
    if len(parts) == 1:
        return np.ones(1)
    count = num_particles(parts[0].basis.shape[1])
    count = 2 * count if len(parts) < FEW_PEAKS else count // 4
    rows = np.vstack([part.draw(rng, count) for part in parts])
    ratios = np.array([part.log_ratio(rows) for part in parts])
    logs = log_weights(rows) + ratios - 2 * scipy.special.logsumexp(ratios, axis=0)
    masses = np.fmax(scipy.special.logsumexp(logs, axis=1), -1e300)
    return (1 - _EVEN_SHARE) * scipy.special.softmax(masses) + _EVEN_SHARE / len(parts)


class _NearPeak(Tempering):
    """Tempers particles to the posterior within the region nearest to one peak."""

    def __init__(
        self,
        rng: np.random.Generator,
        log_weights: LogWeights,
        within: np.ndarray,
        peaks: np.ndarray,
        index: int,
    ) -> None:
        def is_near(rows: np.ndarray) -> np.ndarray:
            distances = scipy.spatial.distance.cdist(rows, peaks)
            return np.argmin(distances, axis=1) == index

        self._rng, self._within, self._angle = rng, within, 0.5
        count, rows = num_particles(peaks.shape[1]), peaks[index, None]
        for _ in range(_PRIOR_DRAWS):
            if len(rows) < count:
                draws = rng.standard_normal((count, peaks.shape[1]))
                rows = np.vstack([rows, draws[is_near(draws)]])
        self._particles = Population(
            rng,
            lambda rows: np.where(is_near(rows), log_weights(rows), -np.inf),
            rows[np.arange(count) % len(rows)],
        )
        self._peak = rows[0], self._particles.values[0]
        self.values = self._particles.values

    def sample(self) -> np.ndarray:
        """Temper to the posterior, and return several populations of draws, pooled."""
        self.anneal()
        pooled: list[np.ndarray] = []
        for _ in range(_POOLED):
            self._move(self._particles.rows)
            pooled.append(self._particles.rows)
        return np.vstack(pooled)

    def next_beta(self) -> float:
        """Return the next inverse temperature, with a limit on its growth.

        Particles that are all copies of the peak have equal weights, and so would allow
        a step of any size.
        """
        return min(super().next_beta(), _MAX_GROWTH * self.beta or 1)

    def advance(self, beta: float) -> None:
        particles, before = self._particles, self._particles.rows
        chosen = resample(self._rng, (beta - self.beta) * self.values, 0)
        particles.rows, particles.values = before[chosen], self.values[chosen]
        self.beta = beta
        self._move(before)
        if beta < 1:  # keep a particle at the peak while its basin has little mass
            particles.rows[0], particles.values[0] = self._peak
        self.values = particles.values

    def _move(self, earlier: np.ndarray) -> None:
        """Move the particles until they are renewed and have stopped spreading out.

        Proposals come from a fit to the particles. While most are copies of a few,
        proposals come from a fit to the `earlier` rows.
        """
        particles, renewed, rate, volume = self._particles, 0.0, 1.0, np.inf
        fit = None
        for index in range(_MAX_STEPS):
            if index % _REFIT == 0 or renewed >= _RENEWED:
                distinct = np.unique(particles.rows, axis=0)
                is_varied = len(distinct) > len(earlier) // 4
                before = volume
                volume = self._log_width(distinct) if is_varied else -np.inf
                if renewed >= _RENEWED and is_varied and volume < before + _SPREADING:
                    return
                if renewed >= _RENEWED:
                    renewed, rate = _RENEWED / 2, 1.0
                if is_varied or fit is None:
                    fit = self._fit(distinct if is_varied else earlier)
            assert fit is not None
            # Independence proposals are used as long as enough of them are accepted.
            if rate > _USEFUL_RATE:
                rows = fit.draw(self._rng, len(particles.rows))
                renewed += (rate := particles.step(fit, rows, self.beta, False))
            else:
                rows = fit.turn(self._rng, particles.rows, self._angle)
                accepted = particles.step(fit, rows, self.beta, False)
                renewed += accepted * np.sin(self._angle) ** 2
                self._angle = tuned(self._angle, accepted)

    def _fit(self, rows: np.ndarray) -> Mixture:
        basis = informed_basis(rows, self._within)
        return Mixture(basis, fit_mixture(self._rng, rows @ basis.T, max_splits=3))

    def _log_width(self, rows: np.ndarray) -> float:
        """Return the mean log standard deviation along the rows' principal axes."""
        points = (rows - rows.mean(axis=0)) @ self._within.T / np.sqrt(len(rows))
        return float(np.mean(np.log(np.linalg.svd(points, compute_uv=False) + 1e-30)))
