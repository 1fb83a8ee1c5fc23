"""Plans of the paper's step alone, whether asked for or chosen over long paths."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import mess_jax
from mess_jax import SamplingWarning, likelihoods, priors
from mess_jax._warmup import decisions
from tests import harness
from tests.harness import LIMIT

pytestmark = pytest.mark.long

KEY = jax.random.key(0)
SITES = np.linspace(0, 1, 40)
GAPS = np.abs(SITES[:, None] - SITES) / 0.1
MATERN = (1 + GAPS) * np.exp(-GAPS)


def sample(likelihood, **options):
    return mess_jax.sample(KEY, likelihood, progress=False, **options)


def least_ess(result):
    table = result.summary()
    return min(table["ess_bulk"].min(), table["ess_tail"].min())


@jax.custom_jvp
def forbidding_gradients(x):
    return x


@forbidding_gradients.defjvp
def _(*_):
    pytest.fail("the likelihood was differentiated")


def terms(x):
    return -50 * (forbidding_gradients(x) - 1) ** 2


def total(x):
    return terms(x).sum()


@pytest.mark.parametrize(
    "likelihood",
    [
        total,
        likelihoods.pointwise(terms),
        likelihoods.glm(np.eye(2), lambda eta, _: terms(eta)),
        likelihoods.simulator(np.asarray, total),
    ],
    ids=["plain", "pointwise", "glm", "simulator"],
)
def test_ellipses_never_differentiate_the_likelihood(likelihood, float32):
    result = sample(likelihood, cov=np.ones(2), plan="ellipses", evidence=True)
    assert result.plan.sweep.is_elliptical
    assert "elliptical slice sampling" in result.summary().caption
    assert "since ellipses were asked for" in " ".join(result.plan.reasons)
    assert harness.moment_score(result.samples, 100 / 101, 101**-0.5) < LIMIT
    log_z = -np.log(101) - 100 / 101
    assert abs(result.evidence.log_z - log_z) < LIMIT * result.evidence.standard_error


def test_nor_do_they_under_a_hierarchy_or_in_make_plan():
    prior = priors.hierarchical(
        priors.diagonal(0.0, 1.0), lambda h: priors.diagonal(h[None], 1.0)
    )

    def likelihood(x):
        return total(x["latent"])

    plan = mess_jax.make_plan(
        KEY, likelihood, prior=prior, moves="ellipses", progress=False
    )
    hyper = sample(likelihood, prior=prior, plan=plan).samples["hyper"][..., None]
    assert harness.moment_score(hyper, 1 / 2.01, (1.01 / 2.01) ** 0.5) < LIMIT


def level_set():
    """A medium of two materials. Its gradient is zero in 40 of 42 unknowns."""
    rng = np.random.default_rng(0)
    weights = stats.norm.pdf(np.linspace(0.05, 0.95, 10)[:, None], SITES, 0.05)
    weights /= weights.sum(axis=1, keepdims=True)

    def readings(x):
        return weights @ jnp.where(x["f"] > 0, 2 + 0.3 * x["u"], 0.3 * x["v"])

    field = np.linalg.cholesky(MATERN) @ rng.standard_normal(40)
    truth = {"f": field, "u": rng.normal(), "v": rng.normal()}
    data = np.asarray(readings(truth)) + 0.15 * rng.standard_normal(10)
    unit = priors.diagonal(0.0, 1.0)
    prior = {"f": priors.dense(0.0, MATERN), "u": unit, "v": unit}
    return lambda x: -jnp.sum((readings(x) - data) ** 2) / (2 * 0.15**2), prior


def test_a_level_set_takes_little_more_than_it_does_with_ellipses(float32):
    likelihood, prior = level_set()
    ellipses = sample(likelihood, prior=prior, plan="ellipses")
    auto = sample(likelihood, prior=prior)
    assert "Gave up Hamiltonian paths: a path had grown" in " ".join(auto.plan.reasons)
    assert auto.num_evaluations < 3 * ellipses.num_evaluations
    capped = sample(likelihood, prior=prior, max_evaluations=10**6)
    assert min(map(least_ess, (ellipses, auto, capped))) > 400


TIMES = np.linspace(-2, 2, 100)
SERIES = np.where(TIMES > 0.3, 1.0, 0) + np.random.default_rng(1).normal(0, 0.5, 100)


def changepoint(x):
    return -2 * jnp.sum((SERIES - jnp.where(x[0] < TIMES, x[1], 0)) ** 2)


def behind_a_wall(x):
    return jnp.where((x > 0).all(), -2000 * jnp.sum(x**2), -jnp.inf)


def test_a_changepoint_gets_ellipses_and_the_right_answer(dtype):
    result = sample(changepoint, cov=np.ones(2), max_evaluations=10**6)
    assert result.plan.sweep.is_elliptical
    # The likelihood is the same for any change between two times.
    lower, upper = np.r_[-np.inf, TIMES], np.r_[TIMES, np.inf]
    sums, counts = np.r_[np.cumsum(SERIES[::-1])[::-1], 0], np.arange(100, -1, -1)
    precisions = 1 + 4 * counts
    logs = 8 * sums**2 / precisions - np.log(precisions) / 2
    weights = np.exp(logs - logs.max()) * (
        stats.norm.cdf(upper) - stats.norm.cdf(lower)
    )
    means = stats.truncnorm(lower, upper).mean(), 4 * sums / precisions
    assert harness.mean_score(result.samples, np.average(means, 1, weights)) < LIMIT


def test_a_posterior_in_a_corner_gets_ellipses(float32):
    result = sample(behind_a_wall, cov=np.ones(4), max_evaluations=10**6)
    assert result.plan.sweep.is_elliptical
    exact = stats.halfnorm(scale=4001**-0.5)
    assert harness.moment_score(result.samples, exact.mean(), exact.std()) < LIMIT


def test_paths_that_are_called_long_are_kept_where_ellipses_are_slower(monkeypatch):
    """Precise readings of 300 unknowns, which no fit to a few draws can follow."""
    monkeypatch.setattr(decisions, "LONG_PATH", 1)
    noise = np.geomspace(0.003, 0.1, 300)
    result = sample(lambda x: -jnp.sum((x / noise) ** 2) / 2, cov=np.ones(300))
    reasons = " ".join(result.plan.reasons)
    assert re.search("(Gave up|Dropped) a moment fit.*Chose Hamiltonian paths", reasons)
    sds = noise / np.sqrt(1 + noise**2)
    assert harness.moment_score(result.samples[..., ::30], 0, sds[::30]) < LIMIT


@harness.short
@harness.expects("Sampling stopped")
def test_pilots_that_do_not_mix_are_described_and_no_funnel_is_blamed(float32):
    likelihood, prior = level_set()
    with pytest.warns(SamplingWarning, match="had not mixed") as caught:
        sample(likelihood, prior=prior, plan="ellipses", max_evaluations=20_000)
    message = str(caught[0].message)
    assert re.search(r"effective sample size of \d+, where 24 would show", message)
    assert "reached its share of `max_evaluations`" in message
    assert not re.search("funnel|Laplace|diverged", message)


@harness.short
def test_a_likelihood_with_no_gradient_is_not_advised_to_take_one(float32):
    def likelihood(x):
        return -1e4 * jnp.sum((jax.lax.stop_gradient(x) / np.array([1, 100])) ** 2)

    with pytest.warns(SamplingWarning, match='Steps took.*plan="ellipses"') as caught:
        sample(likelihood, cov=np.ones(2), plan=None, num_proposals=1)
    assert not any("laplace" in str(each.message).lower() for each in caught)
