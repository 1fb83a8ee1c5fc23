"""The laws that adaptive importance sampling fits, from a poor first guess."""

import numpy as np
from scipy import stats

from mess_jax._fitting.importance import _MANY, fit_by_importance


def fit(log_density, means, cov, can_afford=bool):
    means, rng = np.array(means, float), np.random.default_rng(0)
    covs = np.tile(cov, (len(means), 1, 1))
    return fit_by_importance(rng, log_density, means, covs, can_afford)


def test_a_gaussian_gets_its_exact_moments_and_light_tails():
    law = stats.multivariate_normal([1, -2], [[0.04, 0.05], [0.05, 0.09]])
    ((mean, cov, freedom),) = fit(law.logpdf, [[1.1, -2]], np.eye(2) / 20)
    np.testing.assert_allclose(mean, law.mean, atol=1e-8)
    np.testing.assert_allclose(cov, law.cov, atol=1e-8)
    assert freedom > 8


def test_a_long_tail_is_covered_that_the_curvature_at_the_mode_misses():
    # The logarithm of this gamma variable has its mode at log(0.1), and a curvature
    # that gives a variance of 10. Its true variance is 101.
    target, mode = stats.loggamma(0.1), np.full(3, np.log(0.1))
    (law,) = fit(lambda x: target.logpdf(x).sum(), [mode], 10 * np.eye(3))
    draws = target.rvs((20_000, 3), random_state=0)
    ratios = [
        np.mean(np.exp(target.logpdf(draws).sum(axis=1) - x.logpdf(draws)))
        for x in (law, law._replace(mean=mode, cov=10 * np.eye(3)))
    ]
    assert ratios[0] < ratios[1] / 10


def test_a_light_mode_keeps_its_own_moments():
    def log_density(x):
        return np.logaddexp(stats.norm.logpdf(x[0]), stats.norm.logpdf(x[0], 20, 2) - 6)

    laws = fit(log_density, [[0.5], [19]], np.eye(1))
    for law, mean, sd in zip(laws, [0, 20], [1, 2], strict=True):
        assert abs(law.mean.item() - mean) < 4 * sd / _MANY**0.5
        assert abs(law.cov.item() ** 0.5 / sd - 1) < 4 / (2 * _MANY) ** 0.5


def test_nothing_is_fitted_if_no_batch_is_affordable():
    assert fit(stats.norm.logpdf, [[3.0]], np.eye(1), lambda _: False) is None
