"""Groups whose readings disagree have two modes, which no path crosses."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import bernoulli, norm
from jax.scipy.stats import t as student
from scipy import special, stats

import mess_jax
from mess_jax import likelihoods, priors
from mess_jax._fitting.result import Counter
from mess_jax._methods.pseudo_observations import groups
from mess_jax._methods.pseudo_observations.curvature import CurvatureApproximation
from mess_jax._moves.base import Model
from tests import harness
from tests.harness import LIMIT

pytestmark = pytest.mark.long


def sample(likelihood, **options):
    return mess_jax.sample(jax.random.key(0), likelihood, progress=False, **options)


def make_readings(count):
    rng = np.random.default_rng(0)
    readings = rng.standard_normal((count, 1)) + 0.05 * rng.standard_t(3, (count, 8))
    readings[::20] = np.repeat([-1, 1.05], 4) + rng.normal(0, 0.01, (count // 20, 8))
    return readings


def as_glm(readings, terms=lambda y, eta: student.logpdf(y, 3, eta, 0.05)):
    design = np.repeat(np.eye(len(readings)), 8, axis=0)
    return likelihoods.glm(design, lambda eta, _: terms(readings.ravel(), eta))


@pytest.mark.parametrize(("count", "has_scale"), [(20, False), (100, True)])
def test_both_modes_get_their_weights(count, has_scale, float32):
    readings = make_readings(count)
    likelihood = as_glm(readings)
    prior, scales = priors.diagonal(np.zeros(count), 1.0), np.zeros(1)
    if has_scale:
        scales = np.linspace(-0.6, 0.6, 61)
        prior = priors.hierarchical(
            priors.diagonal(0.0, 1.0),
            lambda h: priors.diagonal(np.zeros(count), jnp.exp(2 * h)),
        )
    draws = sample(likelihood, prior=prior).samples
    draws = draws["latent"] if has_scale else draws

    grid = np.linspace(-4, 4, 4001)
    terms = np.exp(stats.t.logpdf(readings[..., None], 3, grid, 0.05).sum(axis=1))
    densities = stats.norm.pdf(grid, 0, np.exp(scales)[:, None])
    totals, positive = terms @ densities.T, terms @ (densities * (grid > 0)).T
    weights = special.softmax(np.log(totals).sum(axis=0) - scales**2 / 2)
    exact = (positive / totals @ weights)[::20]
    assert np.all((exact > 0.2) & (exact < 0.8))
    assert harness.mean_score(draws[..., ::20] > 0, exact) < LIMIT


def mixture_of_normals(y, eta):
    return jnp.logaddexp(norm.logpdf(y, eta, 0.05), norm.logpdf(y, eta, 5.0))


@pytest.mark.parametrize(
    ("terms", "sd", "expected"),
    [
        (mixture_of_normals, 1.0, (0,)),
        (lambda y, eta: student.logpdf(y, 3, eta, 3.0), 0.1, ()),
        (lambda y, eta: bernoulli.logpmf(y > 0, jax.nn.sigmoid(eta)), 1.0, ()),
    ],
    ids=["sharp", "outweighed by the prior", "concave"],
)
def test_groups_move_alone_only_where_they_may_have_modes(terms, sd, expected, float32):
    prior = priors.car(np.eye(20, k=1), 0.5, sd)
    model, none = Model(as_glm(make_readings(20), terms), prior), np.zeros(0)
    approximation = CurvatureApproximation(model, True)
    approximation.locate(Counter())
    convexities = approximation.convexities(none, Counter())
    assert groups.blocks_with_modes(model, none, convexities) == expected
