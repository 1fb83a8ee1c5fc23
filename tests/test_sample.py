import logging
import os
import signal
import sys
import warnings

import chex
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy.stats import norm

import mess_jax
from mess_jax import SamplingWarning, priors, sample
from mess_jax._base import memory
from mess_jax._running import chains, placement, recording
from mess_jax._running.progress import Progress
from tests import harness
from tests.harness import LIMIT
from tests.job import COV, MEAN, everything, job, loglikelihood

pytestmark = pytest.mark.long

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


def test_the_driver_passes_the_exactness_harness(dtype):
    assert harness.driver_score(harness.ridges) < LIMIT


def test_the_draws_depend_on_the_key_and_not_on_the_schedule(monkeypatch):
    every_step = job(num_warmup=0, thin=1, num_samples=3610, num_chains=3)
    monkeypatch.setattr(chains, "_CHUNK_GROWTH", 2)
    expected = jax.tree.map(lambda x: x[:2, 12::3], everything(every_step))
    chex.assert_trees_all_equal(everything(job()), expected)
    assert not np.any(job(seed=1).logdensity == expected[1])
    assert not np.any(every_step.logdensity[0] == every_step.logdensity[1])


@harness.short
def test_transform_sees_kept_draws_only_even_with_a_small_buffer(monkeypatch):
    calls = []

    def transform(position):
        jax.debug.callback(lambda: calls.append(1))
        return {"sum": position["w"].sum(), "is_up": position["scale"] > 0}

    monkeypatch.setattr(recording, "_BUFFER_BYTES", 40)
    kept, plain = job(transform=transform, num_samples=50), job(num_samples=50)
    np.testing.assert_allclose(kept.samples["sum"], plain.samples["w"].sum(axis=-1))
    np.testing.assert_array_equal(kept.samples["is_up"], plain.samples["scale"] > 0)
    assert len(calls) == 100


def test_a_second_call_does_not_compile_even_with_another_prior(caplog, dtype):
    job()
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        job(seed=1, cov=2 * COV)
    assert "Compiling" not in caplog.text


@pytest.mark.parametrize("in_place", [False, True])
def test_changed_data_are_not_served_from_the_cache(in_place, dtype):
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


@harness.short
def test_a_rebuilt_helper_or_solver_is_not_served_from_the_cache(float32):
    def jitted(y):
        return jax.jit(lambda x: -0.5 * jnp.sum((x - np.full(2, y)) ** 2))

    def on_host(y):
        return mess_jax.likelihoods.host(lambda x: -0.5 * np.sum((x - y) ** 2))

    helpers = []

    def calls_helper(x):
        return helpers[-1](x)

    for build in (jitted, on_host):
        for y in (2, -2):
            helpers.append(build(y))
            result = job(function=calls_helper, mean=0.0, cov=np.ones(2), thin=1)
            assert harness.mean_score(result.samples, y / 2) < LIMIT


def test_a_new_kernel_sees_data_that_an_old_one_still_holds(float32):
    y, kernels = np.full(2, 2.0), []

    def function(x):
        return -jnp.sum((x - y) ** 2) / 2

    for expected in (1, -1):
        kernels.append(mess_jax.mess(function, cov=1.0))
        state = kernels[-1].step(KEY, kernels[-1].init(np.zeros(2)))[0]
        exact = -np.sum((np.asarray(state.position) - 2 * expected) ** 2) / 2
        assert state.logdensity == pytest.approx(exact, 1e-5)
        y *= -1


def test_data_regain_their_digits_when_x64_is_switched_on(float32):
    dates = np.array([2459000.123])
    for is_x64 in (False, True):
        jax.config.update("jax_enable_x64", is_x64)
        result = job(
            function=lambda x: -50 * jnp.sum((x + 2459000 - dates) ** 2),
            mean=0.0,
            cov=np.ones(1),
        )
    assert harness.mean_score(result.samples, 12.3 / 101) < LIMIT


def test_a_uniform_of_exactly_zero_does_not_throw_a_chain_out(float32):
    result = sample(
        jax.random.key(1946),  # the key has no other merit
        lambda x: -0.5 * jnp.sum((x / 1e-3) ** 2),
        cov=np.ones(2),
        plan=None,
        progress=False,
    )
    assert result.samples.std() == pytest.approx(1e-3, 0.15)
    assert np.abs(result.samples).max() < 7e-3


@pytest.mark.parametrize("reference", [None, "laplace", "moments"])
def test_sample_and_its_summary_need_no_silent_promotion(reference, dtype, strict):
    result = job(function=lambda x: loglikelihood(x), reference=reference)
    assert result.samples["w"].dtype == dtype
    assert np.all(result.summary()["r_hat"] < 1.01)


@pytest.mark.parametrize(
    "function",
    [np.asarray, np.exp, float, lambda x: 1.0 if x > 0 else 0.0, norm.logpdf],
)
def test_a_likelihood_that_cannot_be_traced_is_pointed_to_host(function):
    with pytest.raises(TypeError, match=r"likelihoods\.host"):
        sample(KEY, function, cov=1.0)


@pytest.mark.parametrize(
    ("membership", "file"),
    [
        (
            "5:memory:/slurm/job/step\n1:cpu:/\n0::/",
            "memory/slurm/memory.limit_in_bytes",
        ),
        ("0::/slurm/job", "slurm/job/memory.max"),
    ],
)
def test_a_nested_memory_limit_counts(membership, file, tmp_path, monkeypatch):
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("1000\n")
    (tmp_path / "cgroup").write_text(membership)
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "cgroup")
    with pytest.raises(MemoryError):
        job()


@pytest.mark.parametrize(
    "options",
    [{}, {"transform": lambda x: 2 * x["w"]}, {"expectations": lambda x: x["w"]}],
)
def test_chains_spread_over_devices_give_the_same_draws(options, monkeypatch):
    expected = everything(job(num_chains=3, **options))
    devices, store = set(), chains.Runner._store

    def spy(self, keep, lanes, span, kept, rows):
        devices.update(kept.devices())
        return store(self, keep, lanes, span, kept, rows)

    monkeypatch.setattr(chains.Runner, "_store", spy)
    with jax.default_device(None):
        chex.assert_trees_all_equal(everything(job(num_chains=3, **options)), expected)
    assert len(devices) == 3


def test_a_planned_model_has_the_same_draws_and_evidence_on_several_devices(tmp_path):
    def model():
        scale = numpyro.sample("scale", dist.HalfNormal())
        numpyro.sample("y", dist.Normal(0, scale), obs=np.array([1.0, -0.5, 2.0]))

    def run(**options):
        posterior = mess_jax.from_numpyro(model)
        result = sample(KEY, posterior, evidence=True, progress=False, **options)
        return result.samples, result.evidence.log_z

    expected = run()
    with jax.default_device(None):
        run(num_samples=900, checkpoint=tmp_path)
        chex.assert_trees_all_close(run(checkpoint=tmp_path)[0], expected[0])
        chex.assert_trees_all_close(run(), expected)


@harness.short
def test_the_vectorised_path_of_accelerators_gives_the_same_draws(monkeypatch):
    expected = everything(job(num_chains=3, num_samples=20))
    monkeypatch.setattr(placement, "is_vectorized", lambda device: True)
    got = everything(job(num_chains=3, num_samples=20))
    chex.assert_trees_all_close(got, expected, atol=1e-9)


def test_chains_that_draw_by_fft_do_not_deadlock():
    prior = mess_jax.priors.stationary(lambda r: np.exp(-r / 2), (64, 64))
    options = {"plan": None, "num_samples": 400, "num_warmup": 0, "transform": jnp.max}
    result = sample(KEY, jnp.mean, prior=prior, progress=False, **options)
    assert result.info.is_accepted.all()


@harness.short
def test_chains_whose_likelihood_factors_large_batches_do_not_deadlock():
    problem = mess_jax.problems.SoluteTransport(dimension=40)
    options = {"num_proposals": 50, "num_samples": 100, "num_warmup": 0}
    result = sample(
        KEY, problem.loglikelihood, prior=problem.prior, progress=False, **options
    )
    assert result.info.is_accepted.all()


@harness.short
def test_float32_legacy_keys_and_a_given_start():
    with jax.enable_x64(False):
        result = sample(
            jax.random.PRNGKey(0),
            lambda x: jnp.where(jnp.abs(x["a"] - 40) < 1, 0.0, -jnp.inf),
            cov=1.0,
            initial_position={"a": 40},
            plan=None,
            num_samples=10,
            progress=False,
        )
    assert result.samples["a"].dtype == result.logdensity.dtype == np.float32
    assert np.all(np.abs(result.samples["a"] - 40) < 1)


@harness.short
@harness.expects("The pilot chains had not mixed")
@pytest.mark.parametrize("plan", [None, "auto"])
def test_each_chain_can_have_its_own_start(plan):
    starts = np.array([-3.0, 0, 3])
    result = sample(
        KEY,
        lambda x: jnp.where(jnp.abs(x["a"] - starts).min() < 1e-7, 0.0, -jnp.inf),
        cov=1.0,
        initial_positions={"a": starts},
        num_samples=5,
        num_warmup=0,
        plan=plan,
        max_evaluations=5000,
        progress=False,
    )
    np.testing.assert_allclose(result.samples["a"][:, 0], starts, atol=1e-7)


@harness.short
def test_ctrl_c_returns_the_draws_so_far_and_saves_them(monkeypatch, tmp_path):
    def interrupt(self, done, total=None):
        if done > 200:
            os.kill(os.getpid(), signal.SIGINT)

    with monkeypatch.context() as patch:
        patch.setattr(Progress, "update", interrupt)
        with pytest.warns(SamplingWarning, match="interrupted.*resume"):
            partial = job(checkpoint=tmp_path, num_samples=10**6)
    size = partial.logdensity.shape[1]
    assert 60 < size < 10**6
    chex.assert_trees_all_equal(everything(partial), everything(job(num_samples=size)))
    monkeypatch.setattr(chains.Runner, "_run_chunk", None)
    stored = job(checkpoint=tmp_path, num_samples=size)
    chex.assert_trees_all_equal(everything(stored), everything(partial))


def test_progress_is_lines_in_a_log_and_a_bar_in_a_terminal(capsys, monkeypatch):
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    job()
    assert capsys.readouterr().err == ""
    job(progress=True)
    log, name = capsys.readouterr().err, "Elliptical slice sampling (M = 3)"
    assert "\r" not in log
    assert log.splitlines()[-1].startswith(f"{name}: 3610/3610 steps")
    assert log.endswith(" rounds per step]\n")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    job(progress=True)
    assert f"\r{name}: 100%" in capsys.readouterr().err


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
        ({"initial_position": np.zeros((2, 3))}, "size 3.*size 6.*initial_positions"),
        ({"initial_positions": np.zeros((5, 3)), "mean": 0.0}, "2 chains, got 5"),
        ({"initial_positions": 1.0}, "first axis"),
        ({"initial_positions": MEAN, "initial_position": MEAN}, "at most one"),
        ({"plan": "best"}, "make_plan"),
        ({"max_evaluations": 5}, "at least 100"),
        ({"max_evaluations": 10**6, "reference": "laplace"}, "cannot bound"),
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
