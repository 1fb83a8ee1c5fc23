"""Fit Student-t laws to a density of a few unknowns, by adaptive importance sampling.

The curvature at a mode can miss a long tail, such as that of a standard deviation
which may be near zero. Independence proposals from such a fit seldom enter the tail,
and then stay there for long. Importance sampling sees a tail after far fewer
evaluations, since a single point with a large weight widens the next batch. The weights
are those of Cornuet, Marin, Mira and Robert (2012), whose proposal is the mixture of
all the batches' laws.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.special import log_softmax, logsumexp, softmax

from mess_jax._fitting.quadratic import by_regression

# A batch is drawn from a Student-t law with these degrees of freedom, and with the
# latest estimate of the standard deviations multiplied by `_WIDER`.
_DEGREES_OF_FREEDOM, _WIDER = 4, 1.5
_BATCH = 8  # the points in a mode's batch, for each unknown
# Sampling goes on until each mode has `_MANY` effective samples for each unknown. It
# ends at `_FEW` if there is one mode, and a Student-t law already fits it well.
_FEW, _MANY = 16, 64
# A law fits well if the mean square of the ratio of the densities is below this.
_GOOD = 1.5
# Sampling gives up after this many points for each effective sample that is wanted.
_PATIENCE = 6
_GAUSSIAN = 1000  # with these degrees of freedom, a law is as good as Gaussian
_NO_DENSITY = -1e300  # a finite stand-in for the logarithm of zero


class Student(NamedTuple):
    """A Student-t law, whose scale matrix is `cov`."""

    mean: np.ndarray
    cov: np.ndarray
    freedom: int

    def logpdf(self, points: np.ndarray) -> np.ndarray:
        # Whitening first keeps SciPy from taking a narrow law for a singular one.
        root = np.linalg.cholesky(self.cov)
        whites = np.linalg.solve(root, (points - self.mean).T).T
        unit = stats.multivariate_t(np.zeros(len(root)), df=self.freedom)
        return unit.logpdf(whites) - np.log(np.diag(root)).sum()

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        normals = rng.multivariate_normal(0 * self.mean, self.cov, count)
        squares = rng.chisquare(self.freedom, (count, 1)) / self.freedom
        return self.mean + normals / np.sqrt(squares)


def fit_by_importance(
    rng: np.random.Generator,
    log_density: Callable[[np.ndarray], float],
    means: np.ndarray,
    covs: np.ndarray,
    can_afford: Callable[[int], bool],
) -> list[Student] | None:
    """Fit a law to each mode of a density, from guesses of its mean and covariance.

    Sampling ends early once `can_afford` refuses a number of points. Return None if it
    refuses the first batch.
    """
    sampler = _Sampler(rng, log_density, means, covs, can_afford)
    sampler.extend(_FEW if len(means) == 1 else _MANY)
    if not len(sampler.points):
        return None
    if len(means) > 1:
        return sampler.laws
    law = sampler.best_law()
    if sampler.misfit(law) > np.log(_GOOD):
        sampler.extend(_MANY)
        law = sampler.best_law()
    return [law]


class _Sampler:
    """Weighted points, and for each mode a law with the moments that they give."""

    def __init__(
        self,
        rng: np.random.Generator,
        log_density: Callable[[np.ndarray], float],
        means: np.ndarray,
        covs: np.ndarray,
        can_afford: Callable[[int], bool],
    ) -> None:
        self._rng, self._log_density, self._can_afford = rng, log_density, can_afford
        pairs, (count, self._size) = zip(means, covs, strict=True), means.shape
        self.laws = [Student(*pair, _DEGREES_OF_FREEDOM) for pair in pairs]
        self.points, self._heights = np.zeros((0, self._size)), np.zeros(0)
        # The law of each batch, and the log density of their mixture at the points.
        self._used, self._proposal = list[Student](), np.zeros(0)
        self._ess, self._log_masses = np.zeros(count), np.zeros(count)

    def extend(self, enough: int) -> None:
        """Draw until each mode has `enough` effective samples for each unknown."""
        count = _BATCH * self._size
        for _ in range(_PATIENCE * enough // _BATCH):
            wanting = np.flatnonzero(self._ess < enough * self._size)
            if not (len(wanting) and self._can_afford(len(wanting) * count)):
                return
            for law in (self.laws[index] for index in wanting):
                self._used.append(law._replace(cov=_WIDER**2 * law.cov))
                batch = self._used[-1].draw(self._rng, count)
                heights = list(map(self._log_density, batch))
                self.points = np.vstack([self.points, batch])
                self._heights = np.append(self._heights, heights)
            self._proposal = logsumexp([x.logpdf(self.points) for x in self._used], 0)
            self._refit()

    def best_law(self) -> Student:
        """Choose the best law for a density with one mode.

        A quadratic that is fitted to the log density has far less noise than the
        moments, but a skewed density misleads it. So both fits and their average are
        tried, each with heavy and with light tails.
        """
        (mean, cov, _), size = self.laws[0], self._size
        # The regression uses the points with the largest weights, and needs at least
        # three points for each coefficient of the quadratic.
        count = int(max(1.5 * self._ess[0], 3 * math.comb(size + 2, 2)))
        heaviest = np.argsort(-self._log_weights(self._heights))[:count]
        points, fits = self.points[heaviest], [(mean, cov)]
        values = self._heights[heaviest] + np.sum(points**2, axis=1) / 2
        if other := by_regression(np.column_stack([points, values])):
            fits += [other, ((mean + other[0]) / 2, (cov + other[1]) / 2)]
        freedoms = [_DEGREES_OF_FREEDOM + x * size for x in (0, 1, 4)]
        laws = (Student(*fit, freedom) for fit in fits for freedom in freedoms)
        return min(laws, key=self.misfit)

    def misfit(self, law: Student) -> float:
        """Return the log mean square of the ratio of the target's density to the law's.

        An independence sampler sticks wherever that ratio is large.
        """
        target, own = map(self._log_weights, (self._heights, law.logpdf(self.points)))
        return logsumexp(3 * target - 2 * own)

    def _log_weights(self, heights: np.ndarray) -> np.ndarray:
        """Return the normalised log weights for a law with these log densities."""
        return log_softmax(np.fmax(heights - self._proposal, _NO_DENSITY))

    def _refit(self) -> None:
        """Take a step of the EM algorithm, in which the modes share the points."""
        heights = [x._replace(freedom=_GAUSSIAN).logpdf(self.points) for x in self.laws]
        shares = log_softmax(self._log_masses[:, None] + heights, axis=0)
        logs = self._log_weights(self._heights) + shares
        self._log_masses = logsumexp(logs, axis=1)
        for index, weights in enumerate(softmax(logs, axis=1)):
            self._ess[index] = ess = 1 / (weights @ weights)
            # The last estimates count as a few points, so that one large weight can
            # neither carry a mode away nor make its covariance singular.
            share = ess / (ess + self._size)
            mean, cov, freedom = self.laws[index]
            mean = mean + share * (weights @ self.points - mean)
            gaps = self.points - mean
            cov = cov + share * (gaps.T * weights @ gaps - cov)
            self.laws[index] = Student(mean, cov, freedom)
