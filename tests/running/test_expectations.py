"""Running means, with the valid proposals recycled."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import mess_jax
from mess_jax._base.trees import stack, take
from mess_jax._moves.base import Chain
from mess_jax._results.estimates import summarize_sums
from mess_jax._running import averages
from mess_jax._running.recording import Recorder
from tests import harness
from tests.harness import COV, LIMIT, MEAN, ridges


def sample(seed=0, **options):
    key, options = jax.random.key(seed), {"plan": None} | options
    return mess_jax.sample(key, ridges, mean=MEAN, cov=COV, progress=False, **options)


def moments(x):
    return {"x": x, "square": x[0] ** 2, "is_high": x[1] > 0}


@harness.short
def test_with_one_proposal_they_are_the_moments_of_every_step(tmp_path):
    options = {"num_proposals": 1, "num_warmup": 30}
    every = sample(num_samples=600, **options)
    options |= {"expectations": moments, "thin": 60}
    thinned = sample(num_samples=10, **options)
    assert every.expectations is None
    np.testing.assert_array_equal(thinned.samples, every.samples[:, 59::60])
    found, draws = thinned.expectations, every.samples
    np.testing.assert_allclose(found.mean["x"], draws.mean(axis=(0, 1)))
    np.testing.assert_allclose(found.sd["square"], np.std(draws[..., 0] ** 2))
    np.testing.assert_allclose(found.mean["is_high"], np.mean(draws[..., 1] > 0))

    sample(num_samples=3, checkpoint=tmp_path, **options)
    resumed = sample(num_samples=10, checkpoint=tmp_path, **options)
    resumed = pickle.loads(pickle.dumps(resumed)).expectations
    jax.tree.map(np.testing.assert_array_equal, resumed, found)
    with pytest.raises(mess_jax.CheckpointError, match="expectations"):
        sample(checkpoint=tmp_path, **options | {"expectations": lambda x: moments(-x)})


def scores(num_runs):
    exact = harness.exact_draws(400_000, 1)
    options = {"num_proposals": 16, "num_samples": 1, "thin": 500, "num_warmup": 50}
    runs = [
        sample(seed, expectations=jnp.square, **options) for seed in range(num_runs)
    ]
    means, _, errors = np.swapaxes([run.expectations for run in runs], 0, 1)
    return (means - np.mean(exact**2, axis=0)) / errors


@pytest.mark.long
@harness.short
def test_recycled_means_are_unbiased_and_their_errors_honest(dtype):
    found = scores(40)
    assert np.all(np.abs(found.mean(axis=0)) < LIMIT / 40**0.5)
    levels = scipy.stats.chi2.cdf(np.sum(found**2, axis=0), 40)
    assert np.all((levels > 1e-5) & (levels < 1 - 1e-5))


@harness.short
def test_that_check_rejects_recycling_that_favours_high_values(monkeypatch):
    true = averages.Sums.plus

    def favouring_high_values(sums, values, is_valid):
        top = jnp.where(is_valid, values[:, 0], -jnp.inf)
        return true(sums, values, is_valid & (top >= top.max() - 1))

    monkeypatch.setattr(averages.Sums, "plus", favouring_high_values)
    jax.clear_caches()
    assert np.abs(scores(4).mean(axis=0)).max() > LIMIT / 2
    jax.clear_caches()


def test_sums_keep_their_digits_in_float32(float32):
    """A large mean, a small spread, and two million steps."""
    function, count = Recorder(None, jnp.zeros(1)), 2_000_000
    values = (1000 + 0.1 * np.random.default_rng(0).normal(size=count)).astype(float32)
    chains = Chain(None, None, averages.empty_sums(function, 1, 0))

    def add(sums, value):
        return sums.plus(value.reshape(1, 1), jnp.ones(1, bool)), None

    last = jax.lax.scan(add, take(averages.read_sums(chains), 0), values)[0]
    found = summarize_sums(stack([last]), function.like)
    assert found.mean == pytest.approx(values.mean(dtype=float), abs=1e-6)
    assert found.sd == pytest.approx(values.std(dtype=float), rel=1e-5)


def test_a_plan_of_several_moves_keeps_its_draws():
    plan = harness.plan_of(harness.ellipse(1), harness.ellipse(8))
    result = sample(plan=plan, expectations=jnp.asarray)
    np.testing.assert_allclose(result.samples, sample(plan=plan).samples, atol=1e-9)
    mean, _, error = result.expectations
    assert np.all(abs(mean - harness.exact_draws(400_000, 1).mean(0)) < LIMIT * error)


@pytest.mark.parametrize("function", [3, lambda x: 1j * x, lambda x: {}])
def test_what_is_no_real_function_is_refused(function):
    with pytest.raises((TypeError, ValueError), match="`expectations`"):
        sample(expectations=function)


def test_they_scale_with_any_unit_that_the_dtype_holds(dtype):
    unit = 1e20 if dtype == np.float32 else 1e200

    def scaled(x):
        return jnp.array([1, unit, 1 / unit])[:, None] * jnp.maximum(x - 1, 0)

    result = sample(expectations=scaled, transform=scaled, thin=10)
    for found in (*result.expectations, result.summary()["sd"].reshape(3, 3)):
        assert np.all(found > 0)
        np.testing.assert_allclose(
            [found[1] / unit, found[2] * unit], [found[0]] * 2, 1e-3
        )
