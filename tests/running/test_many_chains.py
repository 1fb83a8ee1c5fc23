"""Batches of chains: their draws, their waste, and how short ones are judged."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mess_jax
from benchmarks.speed.chains import Counted
from mess_jax import likelihoods, priors
from mess_jax._base.tracing import equations
from mess_jax._kernel.options import check_options
from mess_jax._moves.ellipse import EllipseMove
from mess_jax._moves.occasional import Occasional
from mess_jax._results import advice, estimators
from mess_jax._running import batching, placement
from mess_jax._running.request import Standard
from tests import harness
from tests.harness import COV, LIMIT, MEAN, ridges

KEY = jax.random.key(0)


def sample(likelihood=ridges, **options):
    options = {"plan": None} | options
    return mess_jax.sample(
        KEY, likelihood, mean=MEAN, cov=COV, progress=False, **options
    )


@harness.short
@pytest.mark.parametrize("is_accelerator", [False, True])
def test_a_batch_has_the_draws_of_single_chains(is_accelerator, monkeypatch):
    options = {"num_warmup": 7, "thin": 3, "num_samples": 120, "expectations": jnp.sin}
    likelihood = harness.LINEAR_RIDGES if is_accelerator else ridges
    monkeypatch.setattr(batching, "FEW_CHAINS", 100)
    single = sample(likelihood, num_chains=36, **options)
    monkeypatch.undo()
    monkeypatch.setattr(placement, "is_vectorized", lambda _: is_accelerator)
    batch = sample(likelihood, num_chains=36, **options)
    np.testing.assert_allclose(batch.samples, single.samples, atol=1e-8)
    np.testing.assert_array_equal(batch.info.num_rounds, single.info.num_rounds)
    np.testing.assert_allclose(batch.expectations, single.expectations, atol=1e-8)
    assert batch.num_evaluations == single.num_evaluations


@harness.short
def test_a_batch_is_exact_and_its_chains_hardly_wait(dtype):
    counted, starts = Counted(ridges), harness.exact_draws(2048, 0).astype(dtype)
    options = {"num_samples": 1, "thin": 200, "num_warmup": 0, "num_proposals": 1}
    result = sample(counted, initial_positions=starts, **options)
    assert harness.distance_from_exact(result.samples[:, 0]) < LIMIT
    assert result.num_evaluations - 2048 < counted.total < 1.25 * result.num_evaluations


def test_too_many_chains_are_refused():
    with pytest.raises(ValueError, match="at most 65,536 chains"):
        sample(num_chains=65_537)


@pytest.mark.long
def test_many_planned_chains_may_be_short(only):
    only("prior ellipses")
    result = sample(plan="auto", num_chains=1024, num_samples=2)
    assert result.plan.thin == 1
    assert harness.distance_from_exact(result.samples[:, 0]) < LIMIT
    assert result.summary()["r_hat"].max() < 1.03


def remembering(share, num_draws, num_columns=200):
    """Draws of 1,024 chains, of whose variance their 8 starts explain that share."""
    rng = np.random.default_rng(0)
    starts = np.resize(rng.standard_normal((8, 1, num_columns)), (1024, 1, num_columns))
    noise = rng.standard_normal((1024, num_draws, num_columns))
    return share**0.5 * starts + (1 - share) ** 0.5 * noise


@pytest.mark.parametrize(
    ("share", "num_draws", "kinds"),
    [(0, 1, set()), (0, 3, set()), (0.01, 10, {"ess"}), (0.08, 3, {"ess", "r_hat"})],
)
def test_chains_that_remember_their_start_are_warned_of(share, num_draws, kinds):
    found = estimators.convergence(remembering(share, num_draws, 50), 8)
    messages = advice.about_mixing(["x"] * 50, found, Standard(1024, True, 8, 400))
    assert kinds <= messages.keys()
    assert bool(messages) == bool(kinds)


def test_chains_that_share_a_start_do_not_count_as_independent():
    draws = remembering(0.01, 10)
    exact = 0.01 / 8 + 0.99 / draws[..., 0].size  # the variance of a mean
    # Each column's estimate of it is a chi-squared variable of 7 degrees, over 7.
    tolerance = LIMIT * np.sqrt(2 / 7 / draws.shape[2])
    stated = np.mean(1 / estimators.convergence(draws, 8).bulk)
    assert stated == pytest.approx(exact, rel=tolerance)
    stated = np.mean(1 / estimators.convergence(draws, 8).if_independent)
    assert stated != pytest.approx(exact, rel=tolerance)


@harness.short
@pytest.mark.parametrize("num_starts", [None, 4])
def test_a_run_states_the_errors_that_its_starts_leave(num_starts):
    """With no warm-up, 100 free unknowns barely move beside one that is narrow."""
    starts = np.random.default_rng(0).standard_normal((8, 101))
    plan = harness.plan_of(harness.ellipse(1), position=starts[0])
    starts[:, 0] = 1
    result = mess_jax.sample(
        KEY,
        lambda x: -1e6 * (x[0] - 1) ** 2,
        cov=np.ones(101),
        plan=dataclasses.replace(plan, starts=starts[:num_starts]),
        num_chains=256,
        num_samples=4,
        num_warmup=0,
        expectations=lambda x: x[1:],
        progress=False,
    )
    count = num_starts or 8
    tolerance = LIMIT * np.sqrt(2 / (count - 1) / 100)
    stated = np.mean(result.expectations.standard_error**2)
    assert stated == pytest.approx(1 / count, rel=tolerance)
    assert result.summary()["ess_bulk"][1:].mean() == pytest.approx(count, rel=0.5)


@pytest.mark.long
def test_independence_proposals_are_exact_beside_a_larger_round(dtype):
    arrays = MEAN, np.linalg.inv(np.linalg.cholesky(COV)), np.array([1, 0.9, 0.8])
    fit = mess_jax.Reference(*map(jnp.asarray, arrays), 7)
    plan = harness.plan_of(EllipseMove(check_options(4), fit, 0.1, 0.5))
    algorithm = mess_jax.mess(ridges, mean=MEAN, cov=COV, plan=plan)
    assert harness.invariance_score(algorithm) < LIMIT
    angles = harness.run(algorithm, MEAN, 500)[1].theta
    assert np.mean(np.isclose(angles, np.pi / 2, atol=1e-4)) > 0.1


def primitives(function, *arguments):
    """Those outside any branch."""

    def outside(jaxpr):
        for equation in jaxpr.eqns:
            yield equation.primitive.name
            if equation.primitive.name == "jit":
                yield from outside(equation.params["jaxpr"])

    return set(outside(jax.make_jaxpr(function)(*arguments)))


def test_chains_under_vmap_choose_a_branch_together():
    def draw(cov):
        return priors.dense(np.zeros(3), cov).sample(KEY)

    covs = np.array([COV, np.outer(MEAN, MEAN)])
    assert "eigh" not in primitives(jax.vmap(draw), covs)
    each = [jax.jit(draw)(cov) for cov in covs]
    np.testing.assert_allclose(jax.vmap(draw)(covs), each, atol=1e-6)

    plan = harness.plan_of(Occasional(harness.ellipse(1), 0.1))
    algorithm = mess_jax.mess(ridges, mean=MEAN, cov=COV, plan=plan)
    states = jax.vmap(algorithm.init)(np.tile(MEAN, (4, 1)))
    found = primitives(jax.vmap(algorithm.step), jax.random.split(KEY, 4), states)
    assert "cond" in found
    assert "while" not in found


def numpyro_model():
    import numpyro
    import numpyro.distributions as dist

    def model():
        scale = numpyro.sample("scale", dist.LogNormal())
        factor = scale * COV[:, :2]
        low_rank = dist.LowRankMultivariateNormal(np.zeros(3), factor, jnp.ones(3))
        field = numpyro.sample("field", low_rank)
        numpyro.sample("y", dist.Normal(jnp.asarray(COV) @ field), obs=MEAN)

    posterior = mess_jax.from_numpyro(model)
    return lambda x: posterior.likelihood(posterior.prior.sample(KEY))


def one_step(prior_of, likelihood=ridges):
    def function(matrix):
        algorithm = mess_jax.mess(likelihood, prior=prior_of(matrix))
        return algorithm.step(KEY, algorithm.init(MEAN))

    return function


@pytest.mark.long
@pytest.mark.parametrize(
    "make",
    [
        numpyro_model,
        lambda: lambda x: priors.from_precision(MEAN, x).precision(),
        lambda: one_step(lambda x: priors.dense(MEAN, x)),
        lambda: one_step(
            lambda x: priors.from_sampler(
                MEAN, lambda k: x @ jax.random.normal(k, (3,))
            ),
            likelihoods.linear(lambda x: jnp.asarray(COV) @ x, jnp.sum),
        ),
    ],
)
def test_products_that_exactness_rests_on_ask_for_full_precision(
    make, float32, accelerator
):
    traced = jax.jit(make()).trace(COV.astype(float32))
    assert "dot_general" in [x.primitive.name for x in equations(traced.jaxpr)]
    text = traced.lower().as_text()
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert all("HIGHEST, HIGHEST" in line for line in products)


@harness.short
@pytest.mark.parametrize("impl", ["rbg", "unsafe_rbg"])
def test_a_batch_resumes_under_any_kind_of_key(impl, tmp_path):
    def run(**options):
        return mess_jax.sample(
            jax.random.key(0, impl=impl),
            lambda x: -1e6 * jnp.sum((x - 1) ** 2),  # so that steps take many rounds
            cov=np.ones(2),
            plan=None,
            num_chains=64,
            num_warmup=0,
            progress=False,
            **options,
        )

    run(num_samples=37, checkpoint=tmp_path)
    resumed = run(num_samples=100, checkpoint=tmp_path)
    np.testing.assert_array_equal(resumed.samples, run(num_samples=100).samples)
