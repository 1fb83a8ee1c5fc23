"""Pseudo-observations follow the hyperparameters."""

import jax.numpy as jnp
import numpy as np
import pytest

from mess_jax import priors
from mess_jax._base.errors import UnsuitedError
from mess_jax._fitting.result import Counter
from mess_jax._methods.pseudo_observations.approximations import LaplaceApproximation
from mess_jax._methods.pseudo_observations.conditional import following
from mess_jax._methods.pseudo_observations.move import KNOTS, HierarchicalMove
from mess_jax._running.program import Program
from mess_jax.likelihoods.base import Plain

pytestmark = pytest.mark.long

DATA, ORIGIN, UNIT = np.array([1.5, -0.4, 40.0]), np.zeros(1), np.ones((1, 1))


def observations(rows, centre, fit_at):
    observed = following(rows, centre, fit_at, ORIGIN, UNIT, UNIT)
    move = HierarchicalMove(None, None, *observed)
    return lambda hyper: move.observations(np.array([hyper]))


def of_sites(fit_at):
    return observations(np.arange(3), fit_at(ORIGIN), fit_at)


@pytest.mark.parametrize("hyper", [-8.0, -1.0, 0.0, KNOTS[1], 8.0])
def test_they_follow_an_intercept_far_beyond_their_fits(hyper):
    seen = of_sites(lambda h: np.array([DATA - h, np.ones(3)]))(hyper)
    np.testing.assert_allclose(seen.values, DATA - hyper)
    np.testing.assert_allclose(seen.roots, np.e)


@pytest.mark.parametrize("hyper", [-8.0, -KNOTS[1], 1.0, 8.0])
def test_they_follow_a_noise_level_but_only_weaken_beyond_their_fits(hyper):
    seen = of_sites(lambda h: np.array([DATA, -np.ones(3) * h / 2]))(hyper)
    np.testing.assert_allclose(seen.values, DATA)
    np.testing.assert_allclose(seen.roots, np.exp(-max(hyper, -KNOTS[1]) / 2))


@pytest.mark.parametrize("hyper", [*KNOTS[:2], *np.negative(KNOTS[:2])])
def test_they_pass_through_every_fit_of_a_curve(hyper):
    def fit_at(h):
        return np.array([DATA - np.exp(h), np.ones(3) * np.sin(h) / 2])

    seen = of_sites(fit_at)(hyper)
    np.testing.assert_allclose([seen.values, np.log(seen.roots)], fit_at(hyper))


def test_they_stop_following_where_no_fit_can_be_made():
    def fit_at(h):
        if h > KNOTS[0]:
            raise UnsuitedError("The covariance would not factorise there.")
        return np.array([DATA - h, np.ones(3)])

    np.testing.assert_allclose(
        of_sites(fit_at)(3.0).values, DATA - KNOTS[0], atol=1e-12
    )
    np.testing.assert_allclose(of_sites(fit_at)(-3.0).values, DATA + 3)


def test_a_laplace_fit_finds_the_data_at_other_hyperparameters():
    def loglikelihood(x):
        misfit = x["latent"] + x["hyper"] - DATA
        return -jnp.sum(misfit**2) * jnp.exp(-x["hyper"]) / 2

    def given(hyper):
        return priors.diagonal(np.zeros(3), 900.0)

    prior = priors.hierarchical(priors.diagonal(0.0, 1.0), given)
    program = Program(Plain(loglikelihood), prior, False)
    rows, _, fit_at = LaplaceApproximation(program, prior, given).about(
        ORIGIN, Counter()
    )
    (values, log_roots), rows = fit_at(np.array([2.0]))[:, :3], rows[:3]
    precision = rows.T * np.exp(2 * log_roots) @ rows
    np.testing.assert_allclose(precision, np.exp(-2) * np.eye(3), atol=1e-6)
    np.testing.assert_allclose(values, rows @ (DATA - 2), atol=1e-4)
