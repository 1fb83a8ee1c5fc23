"""The kernel inside BlackJAX's loops and JAX's transformations."""

import blackjax
import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from blackjax.smc.resampling import systematic
from blackjax.util import thin_algorithm
from jax.sharding import Mesh, PartitionSpec

from mess_jax import mess
from tests import harness
from tests.harness import COV, LIMIT, MEAN, ridges, run

pytestmark = pytest.mark.long

KEY = jax.random.key(0)
SOLVERS = ["auto", "sinkhorn", "exact"]


def test_thin_algorithm():
    thinned = thin_algorithm(mess(ridges, mean=MEAN, cov=COV), 3)
    assert harness.invariance_score(thinned, num_steps=2) < LIMIT


def test_progress_bar():
    algorithm = mess(ridges, mean=MEAN, cov=COV)
    with blackjax.progress_bar() as bar:
        draws, _ = jax.block_until_ready(run(algorithm, MEAN, 40))
    # The bar's own count, since a short run can end before the bar is first drawn.
    assert (bar.current_step, bar.n_steps) == (39, 40)
    chex.assert_trees_all_close(draws, run(algorithm, MEAN, 40)[0])


def test_adaptive_tempered_smc():
    smc = blackjax.adaptive_tempered_smc(
        logprior_fn=lambda x: 0.0,
        loglikelihood_fn=ridges,
        mcmc_step_fn=mess.build_kernel(mean=MEAN, cov=COV),
        mcmc_init_fn=mess.init,
        mcmc_parameters={},
        resampling_fn=systematic,
        target_ess=0.8,
        num_mcmc_steps=20,
    )
    state = smc.init(jax.random.multivariate_normal(KEY, MEAN, COV, (3000,)))
    step, key = jax.jit(smc.step), KEY
    while state.tempering_param < 1:
        key, subkey = jax.random.split(key)
        state, _ = step(subkey, state)
    # One more step at full temperature resamples, and so evens out the weights.
    state, _ = step(key, state)
    assert harness.distance_from_exact(state.particles) < LIMIT


def test_a_gibbs_sweep_whose_prior_is_traced():
    """m ~ N(0, 1), x | m ~ N(m, COV), and x is observed with unit noise."""
    data, precision = np.array([2.0, 0, 1]), np.linalg.inv(COV)

    def loglikelihood(x):
        return -0.5 * jnp.sum((x - data) ** 2)

    @jax.jit
    def chain(cov):
        def sweep(x, key):
            mean_key, step_key = jax.random.split(key)
            variance = 1 / (1 + precision.sum())
            mean = variance * jnp.sum(precision @ x)
            mean += jnp.sqrt(variance) * jax.random.normal(mean_key)
            kernel = mess.build_kernel(mean=mean, cov=cov)
            state, _ = kernel(step_key, mess.init(x, loglikelihood), loglikelihood)
            return state.position, state.position

        return jax.lax.scan(sweep, jnp.zeros(3), jax.random.split(KEY, 40_000))[1]

    exact = harness.gaussian_posterior(np.zeros(3), COV + 1, np.eye(3), data, 1.0)
    assert harness.moment_score(chain(COV)[None, 100:], *exact) < LIMIT


@pytest.mark.parametrize("solver", SOLVERS)
def test_shard_map_gives_the_chains_of_vmap(solver, all_devices):
    algorithm = mess(ridges, mean=MEAN, cov=COV, solver=solver)

    @jax.vmap
    def chains(key):
        # The start is shared: only the keys differ between devices.
        return algorithm.step(key, algorithm.init(MEAN))

    spec = PartitionSpec("chains")
    mesh = Mesh(np.array(all_devices), ("chains",))
    sharded = jax.shard_map(chains, mesh=mesh, in_specs=spec, out_specs=spec)
    keys = jax.random.split(KEY, 8)
    chex.assert_trees_all_close(jax.jit(sharded)(keys), jax.jit(chains)(keys))


@pytest.mark.parametrize("solver", SOLVERS)
def test_the_step_lowers_for_cuda_with_no_callback(solver, accelerator):
    algorithm = mess(ridges, mean=MEAN, cov=COV, solver=solver)
    export = jax.export.export(jax.jit(algorithm.step), platforms=["cuda"])
    module = export(KEY, algorithm.init(MEAN)).mlir_module()
    assert "stablehlo.while" in module
    assert "HIGHEST" in module
    assert "custom_call" not in module
