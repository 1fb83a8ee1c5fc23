"""A plan that is reused on other data does not hide where the posterior has gone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mess_jax
from mess_jax import SamplingWarning, likelihoods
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
