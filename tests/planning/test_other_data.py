"""A plan that is reused on other data does not hide where the posterior has gone."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import mess_jax
from mess_jax import SamplingWarning, likelihoods
from mess_jax._planning.other_data import _sums
from mess_jax._running.reuse import get_program
from mess_jax.likelihoods.base import as_likelihood
from tests import harness

pytestmark = pytest.mark.long

KEY = jax.random.key(0)
NOISE = np.array([0.02, 0.5, 0.02])


def outputs(x, xp=np):
    return xp.stack([x[0] ** 2, x[0], x[1]])


def judge(sign):
    return lambda y: (
        -0.5 * jnp.sum(((y - np.array([2.25, 1.5 * sign, 1])) / NOISE) ** 2)
    )


def run(likelihood, **options):
    return mess_jax.sample(KEY, likelihood, cov=np.ones(2), progress=False, **options)


@harness.short
@pytest.mark.filterwarnings("error:.*other data")
def test_a_simulators_plan_warns_on_other_data_alone(float32):
    same, other = (likelihoods.simulator(outputs, judge(sign)) for sign in (1, -1))
    plan = run(same, num_samples=10, max_evaluations=8000).plan
    run(same, plan=plan, num_samples=10)
    with pytest.warns(SamplingWarning, match="made for other data"):
        run(other, plan=plan, num_samples=10)


@harness.short
@harness.expects("The pilot chains settled")  # in the mode that has no mass
def test_a_fit_is_checked_from_the_prior(float32):
    fit = mess_jax.fit_reference(
        KEY,
        lambda x: judge(1)(outputs(x, jnp)),
        cov=np.ones(2),
        initial_position=np.ones(2),
    )
    plan = run(
        lambda x: judge(1)(outputs(x, jnp)),
        plan="auto",
        reference=fit,
        initial_position=np.ones(2),
    ).plan
    draws = run(lambda x: judge(-1)(outputs(x, jnp)), plan=plan).samples
    assert np.all(draws[0, :, 0] < 0)


@harness.short
def test_a_laplace_fit_gives_the_evidence_under_a_slightly_wider_prior(float32):
    rng = np.random.default_rng(0)
    matrix = rng.standard_normal((200, 500)) / 500**0.5
    y = matrix @ rng.standard_normal(500) + 0.05 * rng.standard_normal(200)

    def likelihood(x):
        return jax.scipy.stats.norm.logpdf(y, matrix @ x, 0.05).sum()

    plan = mess_jax.make_plan(KEY, likelihood, cov=np.ones(500), progress=False)
    assert "Laplace" in str(plan.sweep)
    options = {"plan": plan, "evidence": True, "progress": False}
    log_z, error = mess_jax.sample(
        KEY, likelihood, cov=np.full(500, 1.002), **options
    ).evidence
    cov = 1.002 * matrix @ matrix.T + 0.05**2 * np.eye(200)
    assert (
        abs(log_z - stats.multivariate_normal(cov=cov).logpdf(y))
        < harness.LIMIT * error
    )


def test_two_graphs_have_different_fingerprints():
    def sums(adjacency):
        prior = mess_jax.priors.car(adjacency, 0.5, 1.0)
        program = get_program(as_likelihood(jnp.sum), prior)
        return _sums(types.SimpleNamespace(prior=prior, program=program))[1]

    path = np.eye(8, k=1)
    np.testing.assert_allclose(sums(path), sums(path.T))
    assert not np.allclose(sums(path), sums(path + np.eye(8, k=7)), 1e-3)
