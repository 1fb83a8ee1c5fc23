"""Hyperpriors that are NumPyro distributions are sampled in their natural values."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import integrate, stats

import mess_jax
from mess_jax import likelihoods, priors
from mess_jax._numpyro.hierarchy import Coordinates
from tests import harness
from tests.harness import LIMIT

KEY = jax.random.key(0)
READINGS = np.array([1.9, -0.4, 0.8, 2.6, -1.5, 0.3])


@pytest.mark.parametrize("dimension", [1, 2])
def test_the_pc_priors_have_their_tail_probabilities(dimension):
    def mass(law, *ends):
        density = jax.jit(lambda x: jnp.exp(law.log_prob(x)))
        return integrate.quad(density, *ends)[0]

    ranges = priors.pc_range(10.0, 0.05, dimension)
    assert mass(ranges, 0, 10) == pytest.approx(0.05)
    assert mass(ranges, 0, 40) == pytest.approx(0.05 ** (4 ** (-dimension / 2)))
    assert mass(priors.pc_sd(2.0, 0.01), 2, 100) == pytest.approx(0.01)


def hierarchy():
    return priors.hierarchical(
        {"sd": priors.pc_sd(1.0, 0.1), "level": priors.diagonal(0.0, 1.0)},
        lambda h: priors.diagonal(jnp.full(6, h["level"]), h["sd"] ** 2),
    )


def by_quadrature():
    """Return log Z, and the mean and the sd of the hyperparameter "sd"."""
    grid, rate = np.linspace(0, 10, 2001), np.log(10)
    laws = (stats.multivariate_normal(cov=1 + (x**2 + 0.25) * np.eye(6)) for x in grid)
    density = rate * np.exp(-rate * grid) * [law.pdf(READINGS) for law in laws]
    mean = np.average(grid, weights=density)
    sd = np.average((grid - mean) ** 2, weights=density) ** 0.5
    return np.log(np.trapezoid(density, grid)), mean, sd


def terms(x):
    return jax.scipy.stats.norm.logpdf(READINGS, x["latent"], 0.5)


KINDS = {
    "glm": likelihoods.glm(np.eye(6), lambda eta, _: dist.Normal(eta, 0.5), READINGS),
    "pointwise": likelihoods.batched(likelihoods.pointwise(terms), 2),
    "linear": likelihoods.linear(lambda x: x, lambda x: terms(x).sum()),
    "host": likelihoods.host(
        lambda x: stats.norm.logpdf(READINGS, x["latent"], 0.5).sum()
    ),
}


@pytest.mark.long
@harness.in_turn("kind", ["glm", "pointwise", "linear"])
def test_the_posterior_and_the_evidence_are_right(kind, dtype):
    options = {"prior": hierarchy(), "evidence": True, "progress": False}
    result = mess_jax.sample(KEY, KINDS[kind], target_ess=1000, **options)
    (log_z, mean, sd), draws = by_quadrature(), result.samples["hyper"]["sd"]
    assert draws.dtype == dtype
    assert harness.moment_score(draws[..., None], mean, sd) < LIMIT
    assert abs(result.evidence.log_z - log_z) < LIMIT * result.evidence.standard_error


@pytest.mark.long
def test_a_sampler_that_leaves_out_the_hyperprior_fails(monkeypatch):
    monkeypatch.setattr(Coordinates, "log_ratio", lambda *_: jnp.zeros(()))
    options = {"prior": hierarchy(), "target_ess": 1000, "progress": False}
    draws = mess_jax.sample(KEY, KINDS["linear"], **options).samples["hyper"]["sd"]
    assert harness.moment_score(draws[..., None], *by_quadrature()[1:]) > LIMIT


def request_for(likelihood, prior, **starts):
    from mess_jax._checks import check_request

    unset = ["cov", "num_chains", "initial_position", "initial_positions"]
    options = dict.fromkeys([*unset, "reference", "max_evaluations"]) | starts
    return check_request(
        KEY, likelihood, mean=0.0, prior=prior, plan="auto", options={}, **options
    )


@pytest.mark.long
def test_every_kind_of_likelihood_has_the_same_density_at_a_natural_start():
    prior = hierarchy()
    start, values = prior.sample(KEY), []
    for likelihood in KINDS.values():
        request = request_for(likelihood, prior, initial_position=start)
        position = request.model.unravel(request.starts[0])
        natural = request.recorder.keep(position)
        np.testing.assert_allclose(natural["hyper"]["sd"], start["hyper"]["sd"])
        values.append(request.program.likelihood(position))
    np.testing.assert_allclose(values, values[0], rtol=1e-12)
    start["hyper"]["sd"] = -1.0
    with pytest.raises(ValueError, match=r"`hyper.sd` outside its support"):
        request_for(KINDS["glm"], prior, initial_position=start)


@pytest.mark.long
def test_with_no_data_the_draws_are_from_a_simplex_and_a_heavy_tail(float32):
    prior = priors.hierarchical(
        (dist.Dirichlet(np.array([1.0, 2, 5])), priors.pc_range(10.0, 0.5)),
        lambda h: priors.diagonal(np.zeros(3), h[0]),
    )
    result = mess_jax.sample(
        KEY, lambda x: 0 * x["latent"][0], prior=prior, progress=False
    )
    shares, ranges = result.samples["hyper"]
    assert harness.mean_score(shares, np.array([1, 2, 5]) / 8) < LIMIT
    assert harness.mean_score(ranges[..., None] < [10, 100], [0.5, 0.5**0.1]) < LIMIT


def test_the_prior_draws_natural_values():
    draws = jax.vmap(hierarchy().sample)(jax.random.split(KEY, 4000))["hyper"]["sd"]
    assert stats.kstest(draws, stats.expon(scale=1 / np.log(10)).cdf).pvalue > 1e-4


def test_bad_input_is_named():
    def latent(_):
        return priors.diagonal(0.0, 1.0)

    with pytest.raises(ValueError, match=r"continuous .* for `hyper\.count`"):
        priors.hierarchical({"count": dist.Poisson(2.0)}, latent)
    with pytest.raises(ValueError, match="proper distribution"):
        priors.hierarchical(dist.ImproperUniform(dist.constraints.real, (), ()), latent)
    with pytest.raises(ValueError, match="not a percentage"):
        priors.pc_sd(1.0, 5)
    with pytest.raises(TypeError, match="only `sample` and `make_plan`"):
        mess_jax.mess(KINDS["glm"], prior=hierarchy())


@pytest.mark.long
def test_gaussian_hyperpriors_need_no_numpyro():
    code = """
import sys
sys.modules["numpyro"] = None
import jax, pytest
from mess_jax import priors
unit = priors.diagonal(0.0, 1.0)
prior = priors.hierarchical(unit, lambda h: priors.diagonal(h, 1.0))
prior.sample(jax.random.key(0))
pytest.raises(ImportError, priors.pc_sd, 1.0, 0.1).match("pip install numpyro")
"""
    assert subprocess.run([sys.executable, "-c", code], timeout=300).returncode == 0
