"""Hamiltonian paths are planned where they pay, and never needed."""

import contextlib
import pickle
import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mess_jax
from mess_jax import SamplingWarning, likelihoods, priors
from tests import harness
from tests.harness import LIMIT
from tests.job import everything
from tests.methods.paths.test_move import paths

pytestmark = pytest.mark.long

KEY = jax.random.key(0)
NOISE = np.geomspace(0.003, 1, 12)
EXACT = 1 / (1 + NOISE**2), NOISE / np.sqrt(1 + NOISE**2)


def narrow(x):
    return -0.5 * jnp.sum(((x - 1) / NOISE[: len(x)]) ** 2)


def in_a_loop(x):
    """The identity, for which JAX has no reverse mode."""
    return jax.lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, -s[1]), (0, x))[
        1
    ]


def run(function=narrow, size=12, **options):
    options = {"cov": np.ones(size), "plan": "auto", "progress": False} | options
    return mess_jax.sample(KEY, function, **options)


def test_a_plan_of_paths_resumes_and_serves_again(only, float32, tmp_path):
    only("prior ellipses", "Hamiltonian paths")
    whole = run()
    assert "Chose Hamiltonian paths." in whole.plan.reasons
    assert harness.moment_score(whole.samples, *EXACT) < LIMIT
    with pytest.warns(SamplingWarning):  # of so few draws
        run(checkpoint=tmp_path, num_samples=21)
    chex.assert_trees_all_equal(everything(run(checkpoint=tmp_path)), everything(whole))

    plan = pickle.loads(pickle.dumps(whole.plan))
    algorithm = mess_jax.mess(narrow, cov=np.ones(12), plan=plan)
    draws, _ = harness.run(algorithm, whole.samples[0, -1], 4000)
    assert harness.moment_score(draws[None], *EXACT) < LIMIT

    moved = run(lambda x: narrow(x + 2), plan=plan)
    assert harness.moment_score(moved.samples, -EXACT[0], EXACT[1]) < LIMIT
    with pytest.raises(ValueError, match="uses gradients"):
        run(likelihoods.host(lambda x: 0.0), plan=plan, initial_position=np.ones(12))
    with pytest.raises(ValueError, match=r"cannot differentiate.*Make a plan"):
        run(lambda x: narrow(in_a_loop(x)), plan=plan)


@harness.in_turn("method", ["laplace", "ep"])
def test_a_long_run_on_a_nearly_gaussian_field_gets_ellipses(method, dtype):
    """The smooth prior has a large factor, which each step of a path multiplies by."""
    sites = np.linspace(0, 1, 300)
    cov = np.exp(-(np.subtract.outer(sites, sites) ** 2)) + 1e-4 * np.eye(300)
    terms = likelihoods.pointwise(
        lambda x: -((x - np.sin(3 * sites, dtype=dtype)) ** 2) / 2
    )
    function = terms if method == "ep" else lambda x: terms(x)
    plan = mess_jax.make_plan(KEY, function, cov=cov, progress=False)
    assert "Chose ellipses around a Gaussian approximation." in plan.reasons
    posterior = np.linalg.solve(cov + np.eye(300), cov)
    exact = posterior @ np.sin(3 * sites), np.sqrt(np.diag(posterior))
    draws = run(function, cov=cov, plan=plan).samples[..., ::30]
    assert harness.moment_score(draws, *(x[::30] for x in exact)) < LIMIT


@pytest.mark.parametrize("factor", [0.0, np.nan, -3.0])
def test_a_useless_gradient_gets_the_right_answer_from_ellipses(factor, float32):
    @jax.custom_jvp
    def function(x):
        return narrow(x / 10 + 0.9)

    function.defjvp(lambda x, t: (function(*x), factor * (1 - x[0]) @ t[0]))
    warns = pytest.warns(mess_jax.SamplingWarning, match="gradient is off")
    with warns if factor < 0 else contextlib.nullcontext():
        result = run(function, size=3, max_evaluations=10**7)
    noise = 10 * NOISE[:3]
    exact = 1 / (1 + noise**2), noise / np.sqrt(1 + noise**2)
    assert "Chose Hamiltonian" not in str(result.plan)
    assert harness.moment_score(result.samples, *exact) < LIMIT


def test_a_likelihood_with_no_gradient_gets_the_right_answer(only, float32):
    only("Hamiltonian paths", "pseudo-observations")
    prior = priors.hierarchical(
        priors.diagonal(np.zeros(1), 1.0), lambda h: priors.diagonal(h, 1.0)
    )

    def function(x):
        return -((in_a_loop(x["latent"][0]) - 3) ** 2) / 2

    result = run(function, cov=None, prior=prior)
    assert "JAX cannot differentiate the model" in str(result.plan)
    assert harness.moment_score(result.samples["hyper"], 1, (2 / 3) ** 0.5) < LIMIT


def test_a_tail_of_no_mass_does_not_hold_the_pilots():
    """The curve is nearly straight along a thin ridge, with a millionth of the mass."""
    rng = np.random.default_rng(5)
    ages = rng.uniform(1, 30, 30)
    lengths = 2.6 - 0.87**ages + rng.normal(0, 0.1, 30)

    def likelihood(x):
        curve = x[0] - x[1] * jax.nn.sigmoid(x[2]) ** ages
        return -50 * jnp.sum((curve - lengths) ** 2)

    result = run(likelihood, cov=np.array([1e4, 1e4, 4.0]))
    # Given the rate, the other two are those of a linear regression.
    grid, logs = np.linspace(-2, 9, 2000), []
    for rate in 1 / (1 + np.exp(-grid)):
        cov = 1e4 * (1 + np.outer(rate**ages, rate**ages)) + 0.01 * np.eye(30)
        logs.append(
            -(lengths @ np.linalg.solve(cov, lengths) + np.linalg.slogdet(cov)[1]) / 2
        )
    logs = np.array(logs) - grid**2 / 8
    mean = np.average(grid, weights=np.exp(logs - logs.max()))
    assert harness.mean_score(result.samples[..., 2:], mean) < LIMIT


def test_pilots_on_a_thin_ridge_share_its_direction_before_they_meet(only, float32):
    only("Hamiltonian paths")
    rng = np.random.default_rng(0)
    turn = np.linalg.qr(rng.standard_normal((12, 12)))[0]
    result = run(lambda x: narrow(x @ turn) * 100)
    precisions = 100 / NOISE**2
    exact = precisions / (1 + precisions), (1 + precisions) ** -0.5
    assert harness.moment_score(result.samples @ turn, *exact) < LIMIT
    # With scales alone, they use up all twelve windows of 24 before they pool.
    assert int(re.search(r"took (\d+) sweeps each", result.plan.reasons[-1])[1]) < 288


def test_divergent_paths_are_counted_and_warned_of():
    plan = harness.plan_of(paths(step_size=0.5))
    with pytest.warns(SamplingWarning) as caught:
        run(size=3, plan=plan, num_samples=100)
    assert any("Hamiltonian paths diverged" in str(x.message) for x in caught)


def test_pilots_that_overflow_do_not_reach_a_fit(dtype):
    """A moving average, whose errors grow without bound for most prior draws."""
    series = np.random.default_rng(0).standard_normal(200)

    def errors(theta):
        return jax.lax.scan(
            lambda last, y: (y - theta * last,) * 2, 0 * theta, series.astype(dtype)
        )[1]

    def likelihood(x):
        return -jnp.sum(errors(x[0]) ** 2) / 2

    result = run(likelihood, cov=np.array([4.0]))
    grid = np.linspace(-0.6, 0.6, 1001).astype(dtype)
    logs = np.asarray(jax.vmap(likelihood)(grid[:, None]), float) - grid**2 / 8
    assert (
        harness.mean_score(result.samples, np.average(grid, weights=np.exp(logs)))
        < LIMIT
    )
