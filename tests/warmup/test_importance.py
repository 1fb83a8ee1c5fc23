"""The moments that adaptive importance sampling finds from a poor first guess."""

import numpy as np
from scipy import stats

from mess_jax._fitting.importance import moments_by_importance

ENOUGH = 500


def moments(log_density, means, sd, can_afford=lambda _: True):
    means = np.array(means, float)[:, None]
    covs, rng = np.full((len(means), 1, 1), sd**2), np.random.default_rng(0)
    found = moments_by_importance(
        rng, lambda x: log_density(x[0]), means, covs, ENOUGH, can_afford
    )
    return found[0].ravel(), np.sqrt(found[1].ravel())


def test_a_long_tail_is_found_that_the_curvature_at_the_mode_misses():
    # The logarithm of a gamma variable has its mode at log(1 / 2), and a curvature that
    # gives a standard deviation of 1.41.
    law = stats.loggamma(0.5)
    (mean,), (sd,) = moments(law.logpdf, [np.log(0.5)], 2**0.5)
    assert abs(mean - law.mean()) < 4 * law.std() / ENOUGH**0.5
    kurtosis = 3 + law.stats("k")
    assert abs(sd / law.std() - 1) < 4 * ((kurtosis - 1) / (4 * ENOUGH)) ** 0.5


def test_a_light_mode_keeps_its_own_moments():
    def log_density(x):
        return np.logaddexp(stats.norm.logpdf(x), stats.norm.logpdf(x, 20, 2) - 6)

    means, sds = moments(log_density, [0.5, 19], 1.0)
    assert np.all(np.abs(means - [0, 20]) < 4 * np.array([1, 2]) / ENOUGH**0.5)
    assert np.all(np.abs(sds / [1, 2] - 1) < 4 / (2 * ENOUGH) ** 0.5)


def test_the_first_guess_stays_if_no_batch_is_affordable():
    found = moments(stats.norm.logpdf, [3.0], 2.0, lambda _: False)
    np.testing.assert_array_equal(found, [[3.0], [2.0]])
