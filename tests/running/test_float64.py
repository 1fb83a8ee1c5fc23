"""A job for which float32 is too coarse runs in float64 by itself."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import poisson
from scipy import special, stats

import mess_jax
from mess_jax import SamplingWarning, likelihoods
from tests import harness
from tests.harness import LIMIT

pytestmark = [
    pytest.mark.long,
    pytest.mark.filterwarnings("error:Explicitly requested"),
]

KEY = jax.random.key(0)


def sample(likelihood, **options):
    return mess_jax.sample(KEY, likelihood, progress=False, **options)


def exact_counts(counts):
    """The means and sds of log rates with the prior N(15, 1), and log Z."""
    steps = counts[:, None] ** -0.5 * np.linspace(-8, 8, 801)
    grid = np.log(counts)[:, None] + steps
    logs = stats.poisson.logpmf(counts[:, None], np.exp(grid))
    logs += stats.norm.logpdf(grid, 15) + np.log(np.diff(steps)[:, :1])
    weights = special.softmax(logs, axis=1)
    mean = np.sum(weights * grid, axis=1)
    sd = np.sqrt(np.sum(weights * (grid - mean[:, None]) ** 2, axis=1))
    return mean, sd, special.logsumexp(logs, axis=1).sum()


def test_the_evidence_of_large_counts_is_right(float32, tmp_path):
    counts = 3_000_000 + 1500 * np.arange(4)
    likelihood = likelihoods.pointwise(lambda x: poisson.logpmf(counts, jnp.exp(x)))
    model = {"mean": 15.0, "cov": np.ones(4), "checkpoint": tmp_path}
    result = sample(likelihood, evidence=True, **model)
    *moments, log_z = exact_counts(counts)
    assert result.samples.dtype == result.logdensity.dtype == np.float32
    assert "It ran in float64" in result.summary().caption
    assert harness.moment_score(result.samples, *moments) < LIMIT
    assert abs(result.evidence.log_z - log_z) < LIMIT * result.evidence.standard_error
    terms = pickle.loads(pickle.dumps(result)).to_arviz(likelihood).log_likelihood
    exact = stats.poisson.logpmf(counts, np.exp(result.samples.astype(float)))
    np.testing.assert_allclose(terms["observed"], exact, atol=1e-4)

    longer = sample(likelihood, evidence=True, num_samples=1100, **model)
    np.testing.assert_array_equal(longer.samples[:, :1000], result.samples, strict=True)
    again = sample(likelihood, plan=result.plan, mean=15.0, cov=np.ones(4))
    assert harness.moment_score(again.samples, *moments) < LIMIT
    # The user's own code still gets the data in 32 bits.
    assert (
        (jnp.ones(4) * counts).dtype
        == jax.jit(likelihood)(np.ones(4)).dtype
        == "float32"
    )


@pytest.mark.parametrize("kind", ["logpmf", "no constants", "glm", "by hand"])
def test_the_means_of_larger_counts_are_right(kind, float32):
    counts = 10_000_000 + 1000 * np.arange(20)

    def likelihood(x):
        if kind == "no constants":
            return jnp.sum(counts * x - jnp.exp(x))
        return poisson.logpmf(counts, jnp.exp(x)).sum()

    options = {}
    if kind == "glm":
        terms = lambda eta, _: poisson.logpmf(counts, jnp.exp(eta))  # noqa: E731
        likelihood = likelihoods.glm(np.eye(20), terms)
    if kind == "by hand":
        options = {"reference": "laplace", "transition": "uniform", "thin": 4}
        options["initial_position"] = np.log(counts)
    result = sample(likelihood, mean=15.0, cov=np.ones(20), **options)
    assert result.samples.dtype == np.float32
    assert harness.moment_score(result.samples, *exact_counts(counts)[:2]) < LIMIT


@harness.short
@harness.expects("The draws of")
def test_a_function_that_needs_float32_still_runs_in_it(float32):
    def likelihood(x):
        total = jax.lax.scan(lambda a, b: (a + b, None), np.float32(0), x)[0]
        return -(total**2) - 1e7

    with pytest.warns(SamplingWarning, match="Leave its constants out, or use float64"):
        result = sample(likelihood, cov=np.ones(2), plan=None, num_samples=50)
    assert result.samples.dtype == np.float32


def test_a_large_constant_does_not_flatten_the_plain_kernels_posterior(float32):
    result = sample(lambda x: -(x**2) - 1e8, cov=1.0, plan=None)
    assert harness.moment_score(result.samples[..., None], 0, 3**-0.5) < LIMIT


def test_a_nan_that_float32_alone_gives_cuts_nothing_off(float32):
    def likelihood(x):  # in float32 this is 0 times -inf beyond 17
        chance = jax.nn.sigmoid(x)
        return jnp.log(chance) + 0 * jnp.log1p(-chance)

    result = sample(likelihood, mean=14.0, cov=9.0)
    assert harness.moment_score(result.samples[..., None], 14, 3) < LIMIT


def test_a_nan_that_float64_gives_too_leaves_the_dtype_as_it_is(float32):
    with pytest.warns(SamplingWarning, match="NaN or .inf"):
        result = sample(jnp.log, cov=1.0)
    assert "float64" not in result.summary().caption
