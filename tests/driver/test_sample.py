import logging
import os
import signal
import sys
import warnings

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mess_jax
from mess_jax import SamplingWarning, priors, sample
from mess_jax._driver import chains, placement, program
from mess_jax._driver.progress import Progress
from tests import harness
from tests.driver.job import COV, everything, job, loglikelihood
from tests.harness import LIMIT

KEY = jax.random.key(0)


def test_draws_are_labelled_exact_and_free_of_warnings():
    with warnings.catch_warnings():
        warnings.simplefilter("error", SamplingWarning)
        result = job(num_samples=10_000)
    chex.assert_shape([result.samples["scale"], *result.info], (2, 10_000))
    draws = np.dstack([result.samples["scale"], result.samples["w"]])
    exact = harness.gaussian_posterior(
        np.array([0.5, 1, -1]), COV, np.eye(3), np.array([1.0, 0, 0]), 1.0
    )
    assert harness.moment_score(draws, *exact) < LIMIT
    values = jax.vmap(jax.vmap(loglikelihood))(result.samples)
    np.testing.assert_allclose(result.logdensity, values)


def test_the_driver_passes_the_exactness_harness():
    assert harness.driver_score(harness.ridges) < LIMIT


def test_the_draws_depend_on_the_key_and_not_on_the_schedule(monkeypatch):
    every_step = job(num_warmup=0, thin=1, num_samples=3610, num_chains=3)
    monkeypatch.setattr(chains, "_LEG_GROWTH", 2)
    expected = jax.tree.map(lambda x: x[:2, 12::3], everything(every_step))
    chex.assert_trees_all_equal(everything(job()), expected)
    assert not np.any(job(seed=1).logdensity == expected[1])
    assert not np.any(every_step.logdensity[0] == every_step.logdensity[1])


def test_transform_sees_kept_draws_only_even_with_a_small_buffer(monkeypatch):
    calls = []

    def transform(position):
        jax.debug.callback(lambda: calls.append(1))
        return {"sum": position["w"].sum(), "is_up": position["scale"] > 0}

    monkeypatch.setattr(program, "_BUFFER_BYTES", 40)
    kept, plain = job(transform=transform, num_samples=50), job(num_samples=50)
    np.testing.assert_allclose(kept.samples["sum"], plain.samples["w"].sum(axis=-1))
    np.testing.assert_array_equal(kept.samples["is_up"], plain.samples["scale"] > 0)
    assert len(calls) == 100


def test_a_second_call_does_not_compile_even_with_another_prior(caplog):
    job()
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        job(seed=1, cov=2 * COV)
    assert "Compiling" not in caplog.text


@pytest.mark.parametrize("in_place", [False, True])
def test_changed_data_are_not_served_from_the_cache(in_place):
    data = {"y": np.full(2, 2.0)}

    def reads_data(x):
        return -50 * jnp.sum((x - data["y"]) ** 2)

    def mean():
        return job(function=reads_data, mean=0.0, cov=np.ones(2)).samples.mean()

    assert mean() > 1.5
    if in_place:
        data["y"] *= -1
    else:
        data["y"] = -data["y"]
    assert mean() < -1.5


def test_chains_spread_over_devices_give_the_same_draws(monkeypatch):
    expected, devices, store = (
        everything(job(num_chains=3)),
        set(),
        chains.Runner._store,
    )

    def spy(self, lanes, span, kept, table):
        devices.update(table.devices())
        return store(self, lanes, span, kept, table)

    monkeypatch.setattr(chains.Runner, "_store", spy)
    with jax.default_device(None):
        chex.assert_trees_all_equal(everything(job(num_chains=3)), expected)
    assert len(devices) == 3


def test_the_vectorised_path_of_accelerators_gives_the_same_draws(monkeypatch):
    expected = everything(job(num_chains=3, num_samples=20))
    monkeypatch.setattr(placement, "is_vectorized", lambda device: True)
    got = everything(job(num_chains=3, num_samples=20))
    chex.assert_trees_all_close(got, expected, atol=1e-9)


def test_chains_whose_likelihood_factors_large_batches_do_not_deadlock():
    problem = mess_jax.problems.SoluteTransport(dimension=40)
    options = {"num_proposals": 50, "num_samples": 100, "num_warmup": 0}
    result = sample(
        KEY, problem.loglikelihood, prior=problem.prior, progress=False, **options
    )
    assert result.info.is_accepted.all()


def test_float32_legacy_keys_and_a_given_start():
    with jax.enable_x64(False):
        result = sample(
            jax.random.PRNGKey(0),
            lambda x: jnp.where(jnp.abs(x["a"] - 40) < 1, 0.0, -jnp.inf),
            cov=1.0,
            initial_position={"a": 40},
            num_samples=10,
            progress=False,
        )
    assert result.samples["a"].dtype == result.logdensity.dtype == np.float32
    assert np.all(np.abs(result.samples["a"] - 40) < 1)


def test_ctrl_c_returns_the_draws_so_far_and_saves_them(monkeypatch, tmp_path):
    def interrupt(self, done):
        if done > 200:
            os.kill(os.getpid(), signal.SIGINT)

    with monkeypatch.context() as patch:
        patch.setattr(Progress, "update", interrupt)
        with pytest.warns(SamplingWarning, match="interrupted.*resume"):
            partial = job(checkpoint=tmp_path, num_samples=10**6)
    size = partial.logdensity.shape[1]
    assert 60 < size < 10**6
    chex.assert_trees_all_equal(everything(partial), everything(job(num_samples=size)))
    monkeypatch.setattr(chains.Runner, "_run_leg", None)
    stored = job(checkpoint=tmp_path, num_samples=size)
    chex.assert_trees_all_equal(everything(stored), everything(partial))


def test_progress_is_lines_in_a_log_and_a_bar_in_a_terminal(capsys, monkeypatch):
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    job()
    assert capsys.readouterr().err == ""
    job(progress=True)
    log = capsys.readouterr().err
    assert "\r" not in log
    assert log.splitlines()[-1].startswith("MESS: 3610/3610 steps")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    job(progress=True)
    assert "\rMESS: 100%" in capsys.readouterr().err


def test_a_run_that_cannot_fit_in_memory_is_refused():
    field = priors.diagonal(0.0, np.ones(10**6))
    with pytest.raises(MemoryError, match=r"29,80\d.\d GiB.*`thin`.*`transform`"):
        sample(KEY, jnp.sum, prior=field, num_samples=10**6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"function": lambda x: jnp.nan * x["scale"]}, "no start.*initial_position"),
        (
            {
                "function": lambda x: jnp.log(x["scale"]),
                "initial_position": {"scale": -1, "w": [0, 0]},
            },
            "finite log-likelihood at `initial_position`",
        ),
        ({"initial_position": np.zeros((2, 3))}, "size 3.*size 6"),
        ({"num_samples": 0}, "at least 1"),
        ({"num_warmup": -1}, "at least 0"),
        ({"thin": 10**7}, "at most"),
        ({"transform": "exp"}, "function"),
        ({"reference": "newton"}, "'laplace' or 'moments'"),
        ({"num_sample": 5}, "Did you mean `num_samples`"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        job(**options)


def test_a_seed_is_not_a_key():
    with pytest.raises(TypeError, match=r"jax\.random\.key"):
        mess_jax.sample(0, loglikelihood, cov=COV)
