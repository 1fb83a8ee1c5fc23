"""Estimate the moments of a few unknowns by adaptive importance sampling.

The curvature at a mode can miss a long tail, such as that of a standard deviation
which may be near zero. Independence proposals from such a fit seldom enter the tail,
and then stay there for long. Importance sampling sees a tail after far fewer
evaluations, since a single point with a large weight widens the next batch. The weights
are those of Cornuet, Marin, Mira and Robert (2012), whose proposal is the mixture of
all the batches' laws.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import log_softmax, logsumexp, softmax

# A batch is drawn from a Student-t law with these degrees of freedom, and with the
# latest estimate of the standard deviations multiplied by `_WIDER`.
_DEGREES_OF_FREEDOM, _WIDER = 4, 1.5
_BATCH = 8  # the points in a mode's batch, for each unknown
# The most batches for a mode, as a multiple of the least that could be enough.
_PATIENCE = 6
_NO_DENSITY = -1e300  # a finite stand-in for the logarithm of zero


def moments_by_importance(
    rng: np.random.Generator,
    log_density: Callable[[np.ndarray], float],
    means: np.ndarray,
    covs: np.ndarray,
    enough: float,
    can_afford: Callable[[int], bool],
) -> tuple[np.ndarray, np.ndarray]:
    """Improve first guesses of the mean and the covariance of each mode of a density.

    The modes share the points as the components of a Gaussian mixture do in a step of
    the EM algorithm. Sampling ends once each mode has `enough` effective samples for
    each unknown, or `can_afford` refuses a number of points.
    """
    means, covs, (count, size) = means.copy(), covs.copy(), means.shape
    points, heights, laws = np.zeros((0, size)), np.zeros(0), list[Any]()
    sizes, log_masses = np.zeros(count), np.zeros(count)
    for _ in range(math.ceil(_PATIENCE * enough / _BATCH)):
        wanting = np.flatnonzero(sizes < enough * size)
        if not (len(wanting) and can_afford(len(wanting) * _BATCH * size)):
            break
        for index in wanting.tolist():
            shape = _WIDER**2 * covs[index]
            laws.append(stats.multivariate_t(means[index], shape, _DEGREES_OF_FREEDOM))
            batch = laws[-1].rvs(_BATCH * size, rng).reshape(-1, size)
            points = np.vstack([points, batch])
            heights = np.append(heights, list(map(log_density, batch)))
        proposal = logsumexp([law.logpdf(points) for law in laws], axis=0)
        gaussians = map(stats.multivariate_normal, means, covs)
        shares = log_masses[:, None] + [law.logpdf(points) for law in gaussians]
        logs = np.fmax(heights - proposal, _NO_DENSITY) + log_softmax(shares, axis=0)
        log_masses = logsumexp(logs, axis=1)
        for index, weights in enumerate(softmax(logs, axis=1)):
            sizes[index] = ess = 1 / (weights @ weights)
            # The last estimates count as a few points, so that one large weight can
            # neither carry a mode away nor make its covariance singular.
            share = ess / (ess + size)
            means[index] += share * (weights @ points - means[index])
            gaps = points - means[index]
            covs[index] += share * (gaps.T * weights @ gaps - covs[index])
    return means, covs
