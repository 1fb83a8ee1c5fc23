"""The path that chains take on an accelerator, for which a CPU stands in."""

import dataclasses
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import sparse

import mess_jax
from benchmarks.speed.chains import Counted
from mess_jax import likelihoods, priors
from mess_jax._base.tracing import equations
from mess_jax._fitting.weights import Weights
from mess_jax._running import chains, memory, placement
from mess_jax._running.reuse import get_program
from tests import harness
from tests.harness import COV, LIMIT, MEAN, ridges
from tests.methods.paths.test_move import paths
from tests.methods.pseudo_observations import test_move as hierarchy
from tests.moves import cases
from tests.moves.test_sweep import mixed

KEY = jax.random.key(0)
SHORT = {"plan": None, "num_samples": 10, "num_warmup": 0, "progress": False}
pytestmark = [pytest.mark.long, harness.short]


def sample(likelihood=ridges, **options):
    return mess_jax.sample(KEY, likelihood, mean=MEAN, cov=COV, **SHORT | options)


@harness.in_turn("name", cases.IN_JAX)
def test_every_move_is_exact_in_a_batch(name, dtype, accelerator):
    assert cases.CASES[name]().batch_score(10_000) < LIMIT


def test_that_check_rejects_a_wrong_prior(accelerator):
    case = cases.CASES["prior ellipses"]()
    assert (
        case._replace(prior=priors.dense(MEAN, 1.2 * COV)).batch_score(10_000) > LIMIT
    )


def as_on_a_gpu(matrix, vector):
    """A product whose factors have the 10 bits of TF32, unless more are asked for."""
    if jax.config.jax_default_matmul_precision != "highest":
        matrix, vector = (jax.lax.reduce_precision(x, 8, 10) for x in (matrix, vector))
    return matrix @ vector


@pytest.mark.parametrize("chosen", [None, "tensorfloat32"])
def test_a_regression_is_exact_unless_the_user_asks_for_tf32(
    chosen, float32, accelerator
):
    rng = np.random.default_rng(0)
    design = rng.standard_normal((4000, 5)).astype(float32)
    data = design @ rng.standard_normal(5) + rng.normal(0, 0.02, 4000)
    cov = np.linalg.inv(np.eye(5) + design.T.astype(float) @ design / 0.02**2)
    mean = cov @ design.T @ data / 0.02**2
    root = np.linalg.inv(np.linalg.cholesky(cov))
    scales, rows = np.linalg.svd(root)[1:]
    fit = mess_jax.Reference(*map(jnp.asarray, (mean, rows, 2 / scales)), 9)

    def loglikelihood(x):
        return -jnp.sum((as_on_a_gpu(design, x) - data) ** 2) / (2 * 0.02**2)

    with jax.default_matmul_precision(chosen):
        draws = mess_jax.sample(
            KEY, loglikelihood, cov=np.ones(5), reference=fit, thin=4, progress=False
        ).samples
    score = harness.moment_score(draws, mean, np.sqrt(np.diag(cov)))
    assert (score < LIMIT) == (chosen is None)


def square(x):
    return jnp.asarray(COV) @ x


@pytest.mark.parametrize(
    "options",
    [
        {"likelihood": lambda x: -x @ square(x), "transform": square},
        {"likelihood": lambda x: -(jnp.convolve(x, x)[2] ** 2), "expectations": square},
        {"likelihood": likelihoods.pointwise(lambda x: -((np.eye(3) @ x) ** 2))},
        {"likelihood": likelihoods.simulator(np.sin, lambda y: -y @ y)},
        {"transition": lambda a, b: a.position @ b.position},
        {"likelihood": lambda x: -x @ square(x), "plan": harness.plan_of(paths())},
    ],
)
def test_all_products_of_a_run_ask_for_full_precision(
    options, float32, tmp_path, accelerator
):
    jax.clear_caches()
    jax.config.update("jax_dump_ir_to", str(tmp_path))
    try:
        sample(**{"plan": harness.plan_of(harness.ellipse(2))} | options)
    finally:
        jax.config.update("jax_dump_ir_to", "")
    text = "".join(path.read_text() for path in tmp_path.iterdir())
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)
    assert products
    assert all(line.count("HIGHEST") == 2 for line in products)


def test_a_cpu_is_not_asked_for_a_precision_that_would_only_slow_it():
    algorithm = mess_jax.mess(
        lambda x: -x @ square(x), cov=COV, plan=harness.plan_of(paths())
    )
    traced = jax.make_jaxpr(algorithm.step)(KEY, algorithm.init(MEAN))
    (loop,) = (x for x in equations(traced) if x.primitive.name == "while")
    assert "dot_general" in str(loop)
    assert "HIGHEST" not in str(loop)


def test_a_precision_that_the_likelihood_asks_for_is_kept():
    def loglikelihood(x):
        with jax.default_matmul_precision("bfloat16"):
            return x @ x

    traced = jax.make_jaxpr(mess_jax.mess(loglikelihood, cov=1.0).init)(MEAN)
    (product,) = (x for x in equations(traced) if x.primitive.name == "dot_general")
    assert product.params["precision"][0] == jax.lax.Precision.DEFAULT


def by_csr(x):
    return sparse.CSR.fromdense(jnp.asarray(COV), nse=7) @ x


def by_spsolve(x):
    matrix = sparse.CSR.fromdense(jnp.linalg.inv(COV), nse=9)
    return sparse.linalg.spsolve(matrix.data, matrix.indices, matrix.indptr, x)


@pytest.mark.parametrize("product", [by_csr, by_spsolve])
def test_a_likelihood_with_no_batching_rule_gives_the_same_draws(product, accelerator):
    found, expected = (
        sample(lambda x, f=f: -jnp.sum(f(x) ** 2), expectations=f, transform=f)
        for f in (product, square)
    )
    np.testing.assert_allclose(found.samples, expected.samples, atol=1e-8)
    np.testing.assert_allclose(found.expectations, expected.expectations, atol=1e-8)


@pytest.mark.parametrize(
    "options",
    [
        {"likelihood": likelihoods.linear(by_csr, likelihoods.host(np.sum))},
        {"likelihood": likelihoods.simulator(np.sin, lambda y: -(by_csr(y)[0] ** 2))},
        {"likelihood": lambda x: -jnp.sum(by_csr(x) ** 2), "reference": "laplace"},
        {"transition": lambda a, b: by_csr(a.position - b.position)[0] ** 2},
    ],
)
def test_any_function_of_the_users_may_lack_a_batching_rule(options, accelerator):
    result = sample(**{"plan": harness.plan_of(harness.ellipse(2))} | options)
    assert result.info.is_accepted.all()


def test_a_batch_fits_in_the_devices_memory(accelerator, monkeypatch):
    data, widths = np.linspace(0, 1, 20_000), []
    options = {"num_chains": 64, "num_proposals": 16, "num_samples": 2}
    expected = sample(lambda x: -jnp.mean((x[0] - data) ** 2), **options)

    def run_chunk(runner, calls, group, *rest):
        widths.append(len(group.keys))
        assert calls.advance.memory_analysis().temp_size_in_bytes < 2**26
        return true(runner, calls, group, *rest)

    true = chains.Runner._run_chunk
    monkeypatch.setattr(chains.Runner, "_run_chunk", run_chunk)
    monkeypatch.setattr(memory, "device_memory", lambda _: 2**26)
    found = sample(lambda x: -jnp.mean((x[0] - data) ** 2), **options)
    # A chain's round has 16 x 20,000 residuals, so 26 chains would fill the device.
    assert 2 <= min(widths) <= max(widths) < 13
    np.testing.assert_allclose(found.samples, expected.samples, atol=1e-8)


def test_chains_stay_on_the_device_between_chunks(accelerator, monkeypatch, tmp_path):
    options = {"plan": harness.plan_of(paths()), "num_samples": 300}
    expected, kinds = sample(**options), []

    def run_chunk(runner, calls, group, held, *rest):
        kinds.append(all(isinstance(x, jax.Array) for x in jax.tree.leaves(held)))
        return true(runner, calls, group, held, *rest)

    true = chains.Runner._run_chunk
    monkeypatch.setattr(chains.Runner, "_run_chunk", run_chunk)
    monkeypatch.setattr(chains.Runner, "_end_of_chunk", lambda _, start, *x: start + 50)
    sample(**options | {"num_samples": 200}, checkpoint=tmp_path)
    assert kinds == [False, True, True, True]
    resumed = sample(**options, checkpoint=tmp_path)
    np.testing.assert_array_equal(resumed.samples, expected.samples)


def test_an_independence_proposal_is_evaluated_once():
    seen = []

    def loglikelihood(x):
        seen.append(x.tobytes())
        return ridges(x, np)

    plan = harness.plan_of(mixed(4))
    result = sample(likelihoods.host(loglikelihood), plan=plan, num_samples=100)
    assert np.isclose(result.info.theta, np.pi / 2).any()
    assert len(seen) == result.num_evaluations
    assert len(set(seen)) == len(seen) - 5  # a start and four ends are checked again


def test_a_batch_makes_its_independence_proposals_together(accelerator):
    move = dataclasses.replace(mixed(4), prior_share=1e-9)
    result = sample(plan=harness.plan_of(move), num_chains=16, num_samples=100)
    theta = result.info.theta
    is_independent = (theta == 0) | np.isclose(theta, np.pi / 2)
    assert 0.2 < is_independent.mean() < 0.8
    assert np.all(is_independent == is_independent[0])


def test_the_chains_of_a_batch_share_the_length_of_a_path(accelerator):
    result = sample(plan=harness.plan_of(paths()), num_chains=64, num_samples=100)
    assert np.all(result.info.num_rounds == result.info.num_rounds[0])
    assert np.ptp(result.info.num_rounds) > 0


def test_only_a_chain_whose_cholesky_fails_takes_eigenvalues(monkeypatch):
    calls, eigh = [], jnp.linalg.eigh

    def counted(matrix):
        jax.debug.callback(calls.append, matrix)
        return eigh(matrix)

    def total(cov):
        return priors.dense(np.zeros(3), cov).sample(KEY).sum()

    covs = np.array(
        [COV, np.outer(MEAN, MEAN) * [1, 1, 0] * [[1], [1], [0]], np.eye(3)]
    )
    expected = [jax.jit(jax.value_and_grad(total))(cov) for cov in covs]
    monkeypatch.setattr(jnp.linalg, "eigh", counted)
    values, gradients = jax.vmap(jax.vmap(jax.value_and_grad(total)))(covs[None])
    jax.effects_barrier()
    assert len(calls) == 1
    np.testing.assert_allclose(values[0], [x[0] for x in expected])
    np.testing.assert_allclose(gradients[0, ::2], [x[1] for x in expected[::2]])


def test_starts_are_drawn_and_evaluated_together(accelerator):
    counted = Counted(lambda x: jnp.where(x[0] > 1, ridges(x), -jnp.inf))
    result = sample(counted, num_chains=256, num_samples=1, num_proposals=1)
    assert np.all(result.samples[..., 0] > 1)
    assert len(np.unique(result.samples[..., 0])) == 256
    assert counted.sizes[0] == 256


def test_the_evidences_rows_go_together_as_far_as_they_fit(accelerator, monkeypatch):
    prior, rows = hierarchy.make_prior("dense"), harness.exact_draws(200, 0)

    def weights_and_loops():
        likelihood = likelihoods.batched(lambda x: hierarchy.of_position(x), 64)
        weights = Weights(program := get_program(likelihood, prior), prior)
        traced = program.weight_gradients.trace(*weights._operands, rows[:64]).jaxpr
        has_loop = "scan" in [x.primitive.name for x in traced.eqns]
        return (weights(rows), weights.gradients(rows)), has_loop, weights._widths

    found, has_loop, widths = weights_and_loops()
    assert (has_loop, set(widths.values())) == (False, {64})
    monkeypatch.setattr(memory, "device_memory", lambda _: 2**13)
    narrow, _, widths = weights_and_loops()
    assert max(widths.values()) < 64
    monkeypatch.setattr(placement, "is_vectorized", lambda _: False)
    expected, has_loop, _ = weights_and_loops()
    assert has_loop
    for each in (found, narrow):
        jax.tree.map(np.testing.assert_allclose, each, expected)


def test_neither_the_import_nor_a_worker_starts_jaxs_backend():
    """With a platform that does not exist, starting it would raise."""
    code = """
import multiprocessing, os
from concurrent.futures import ProcessPoolExecutor
import numpy as np
import mess_jax
problem = mess_jax.problems.DarcyFlow.simulate(dimension=8)
position = np.zeros(problem.prior.mean.shape)
os.environ["JAX_PLATFORMS"] = "absent"
with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
    assert np.isfinite(pool.submit(problem.solve, position).result()).all()
"""
    assert subprocess.run([sys.executable, "-c", code], timeout=300).returncode == 0


def test_blackjax_may_first_be_needed_inside_a_trace():
    code = """
import sys, jax, mess_jax
assert "blackjax" not in sys.modules
jax.jit(lambda x: mess_jax.mess(lambda x: -x**2, cov=1.0).init(x))(0.0)
from blackjax.adaptation.step_size import bisection_monotonic_fn
assert not isinstance(bisection_monotonic_fn.__defaults__[0], jax.core.Tracer)
"""
    assert subprocess.run([sys.executable, "-c", code], timeout=300).returncode == 0
