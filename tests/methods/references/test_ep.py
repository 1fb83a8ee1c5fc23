import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mess_jax
from mess_jax import SamplingWarning, fit_reference, mess
from mess_jax._methods.references import propagation as pseudo
from mess_jax.likelihoods import pointwise
from tests import harness
from tests.harness import COV, LIMIT, MEAN
from tests.methods.sites.test_move import terms

pytestmark = pytest.mark.long


def fit(terms_fn):
    return fit_reference(
        jax.random.key(0), pointwise(terms_fn), mean=MEAN, cov=COV, method="ep"
    )


@pytest.mark.parametrize("noise", [1.0, 1e-3])
def test_gaussian_terms_give_the_posterior_itself(noise, dtype):
    data, observed = np.array([9.0, 0, -2]), np.array([True, False, True])

    def gaussian(x):
        return -0.5 * observed * ((x - data) / noise) ** 2

    mean, sd = harness.gaussian_posterior(
        MEAN, COV, np.eye(3)[observed], data[observed], noise**2
    )
    reference = fit(gaussian)
    assert np.abs((reference.mean - mean) / sd).max() < 0.1
    algorithm = mess(
        pointwise(gaussian), mean=MEAN, cov=COV, reference=reference, num_proposals=1
    )
    assert harness.run(algorithm, mean, 500)[1].num_rounds.mean() < 1.7


def test_walls_need_no_gradient():
    def walls(x, xp=jnp):
        return xp.where(x > np.array([1, -1, 0]), 0.0, -xp.inf)

    exact = harness.Target(MEAN, COV, lambda x: walls(x, np).sum(axis=-1)).draws(
        50_000, 0
    )
    assert (
        np.abs((fit(walls).mean - exact.mean(axis=0)) / exact.std(axis=0)).max() < 0.15
    )


def test_a_fit_that_does_not_converge_warns_and_is_exact(monkeypatch):
    monkeypatch.setattr(pseudo, "_MAX_ITERATIONS", 1)
    with pytest.warns(SamplingWarning, match="did not converge"):
        reference = fit(terms)
    algorithm = mess(pointwise(terms), mean=MEAN, cov=COV, reference=reference)
    target = harness.Target(MEAN, COV, lambda x: terms(x, np).sum(axis=-1))
    assert harness.invariance_score(algorithm, target=target) < LIMIT


def test_what_it_cannot_fit_is_refused():
    key = jax.random.key(0)
    with pytest.raises(ValueError, match="pointwise"):
        fit_reference(key, jnp.sum, cov=COV, method="ep")
    with pytest.raises(ValueError, match="4,096 observed sites"):
        mess_jax.fit_reference(key, pointwise(jnp.sin), cov=np.ones(5000), method="ep")
