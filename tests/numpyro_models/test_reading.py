"""NumPyro models are read as NumPyro reads them. benchmarks/ samples them all."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import Predictive
from scipy import stats

import mess_jax
from benchmarks.numpyro_models import MODELS
from mess_jax import from_numpyro
from mess_jax._numpyro import gaussians
from mess_jax.priors.hierarchy import latent_blocks
from tests import harness
from tests.harness import LIMIT

pytestmark = pytest.mark.long

KEY = jax.random.key(0)


@pytest.mark.parametrize("name", MODELS)
def test_a_model_passes_the_check_of_its_density_and_maps_both_ways(name, float32):
    model = from_numpyro(MODELS[name])
    position = model.prior.sample(KEY)
    again = jax.jit(lambda x: model.unconstrain(model.constrain(x)))(position)
    for ours, theirs in zip(*map(jax.tree.leaves, (position, again)), strict=True):
        np.testing.assert_allclose(ours, theirs, 1e-2, 1e-2)


def test_constrained_sites_match_their_conjugate_posteriors(float32):
    model = from_numpyro(MODELS["proportions"])
    result = mess_jax.sample(KEY, model, progress=False)
    shares, rate = stats.dirichlet([10, 1, 8, 5]), stats.beta(9, 3)
    assert (
        harness.moment_score(
            result.samples["shares"], shares.mean(), shares.var() ** 0.5
        )
        < LIMIT
    )
    assert (
        harness.moment_score(result.samples["rate"][..., None], rate.mean(), rate.std())
        < LIMIT
    )
    assert result.to_arviz().posterior["shares"].shape == (4, 1000, 4)


def test_a_funnel_is_exact_and_its_samples_go_into_predictive(float32):
    def model(size):
        height = numpyro.sample("height", dist.Normal(0, 3))
        x = numpyro.sample("x", dist.Normal(0, jnp.exp(height / 2)).expand([size]))
        numpyro.deterministic("white", x / jnp.exp(height / 2))

    start = {"height": 1.0, "x": np.ones(3)}
    draws = mess_jax.sample(
        KEY, from_numpyro(model, size=3), initial_position=start, progress=False
    ).samples
    assert (
        harness.moment_score(np.dstack([draws["height"] / 3, draws["white"]]), 0, 1)
        < LIMIT
    )
    predicted = Predictive(model, draws, batch_ndims=2)(KEY, size=3)
    np.testing.assert_allclose(predicted["white"], draws["white"], 1e-4)


def test_a_heavy_tailed_scale_matches_quadrature_from_a_far_start(float32):
    effects, errors = np.array([25.0, -12, 3, 40, 9]), np.array([3.0, 8, 5, 4, 6])

    def model():
        tau = numpyro.sample("tau", dist.HalfCauchy(5))
        theta = numpyro.sample("theta", dist.Normal(0, tau).expand([5]))
        numpyro.sample("y", dist.StudentT(200, theta, errors), obs=effects)

    logs, thetas = np.linspace(0, 7, 300), np.linspace(-90, 120, 2000)[:, None]
    terms, taus = stats.t(200, thetas, errors).pdf(effects), np.exp(logs)
    weights = np.prod(stats.norm(0, taus).pdf(thetas).T @ terms, axis=1)
    weights *= taus * stats.halfcauchy(0, 5).pdf(taus)
    mean = np.average(logs, weights=weights)
    sd = np.average((logs - mean) ** 2, weights=weights) ** 0.5
    start = {"tau": 1e4, "theta": np.full(5, 1e4)}
    draws = mess_jax.sample(
        KEY, from_numpyro(model), initial_position=start, progress=False
    ).samples
    assert harness.moment_score(np.log(draws["tau"])[..., None], mean, sd) < LIMIT


@pytest.mark.parametrize(
    ("multiply", "is_centred"),
    [
        (lambda scale, z: scale * z, True),
        (lambda scale, z: scale * np.tri(3) @ z[:, None], True),
        (lambda scale, z: scale * z + z**2, False),
    ],
    ids=["scale", "factor", "used twice"],
)
def test_a_non_centred_site_is_a_field_with_the_same_likelihood(multiply, is_centred):
    counts = np.array([3, 0, 7])

    def model():
        scale = numpyro.sample("scale", dist.Normal(1, 0.3))
        z = numpyro.sample("z", dist.Normal(0.2, 0.5).expand([3]))
        numpyro.sample(
            "y", dist.Poisson(jnp.exp(multiply(scale, z).ravel())), obs=counts
        )

    posterior = from_numpyro(model)
    position = jax.jit(posterior.prior.sample)(KEY)
    assert isinstance(position["latent"]["z"], tuple) == is_centred
    values = posterior.constrain(position)
    rates = np.exp(multiply(values["scale"], values["z"]).ravel())
    np.testing.assert_allclose(
        posterior.likelihood(position), stats.poisson(rates).logpmf(counts).sum()
    )


def test_a_stand_in_is_nearly_linear_as_far_as_the_data_take_its_site(float32):
    posterior = from_numpyro(MODELS["unscaled_regression"])
    values = {"slopes": np.zeros(2), "noise": 20.0}
    low, middle, high = (
        posterior.unconstrain(values | {"intercept": x})["intercept"]
        for x in (250.0, 300.0, 350.0)
    )
    assert 0.3 < middle < 3
    np.testing.assert_allclose(high - middle, middle - low, 0.12)


def test_a_misread_model_is_an_error(monkeypatch):
    moments = gaussians._moments
    monkeypatch.setattr(
        gaussians,
        "_moments",
        lambda base: moments(base) and (0.0, 1.2 * moments(base)[1]),
    )
    with pytest.raises(ValueError, match="misread"):
        from_numpyro(MODELS["tinygp_counts"])


def test_discrete_sites_and_subsampling_are_refused_by_name():
    def subsampled():
        with numpyro.plate("rows", 10, subsample_size=3):
            numpyro.sample("x", dist.Normal())

    with pytest.raises(ValueError, match="discrete `label`"):
        from_numpyro(lambda: numpyro.sample("label", dist.Bernoulli(0.5)))
    with pytest.raises(ValueError, match="`rows`, which subsamples"):
        from_numpyro(subsampled)
    with pytest.raises(ValueError, match="its own prior"):
        mess_jax.sample(
            KEY, from_numpyro(lambda: numpyro.sample("x", dist.Normal())), cov=1.0
        )


def test_a_fit_starts_from_the_values_of_the_models_sites():
    def model():
        rate = numpyro.sample("rate", dist.LogNormal(0.0, 2.0))
        numpyro.sample("y", dist.Cauchy(jnp.abs(jnp.log(rate)), 0.1), obs=2.0)

    posterior = from_numpyro(model)
    for rate in np.exp([-2.0, 2.0]):  # the two modes
        fit = mess_jax.fit_reference(KEY, posterior, initial_position={"rate": rate})
        np.testing.assert_allclose(posterior.constrain(fit.mean)["rate"], rate, 0.01)


def test_only_a_matrix_makes_scaled_normals_a_field_whose_modes_are_searched_for():
    def model(is_correlated):
        sd = numpyro.sample("sd", dist.HalfNormal())
        z = numpyro.sample("z", dist.Normal().expand([30]))
        effects = (sd * np.tri(30)) @ z if is_correlated else sd * z
        numpyro.sample("y", dist.Normal(effects), obs=np.ones(30))

    for is_correlated in (False, True):
        (block,) = latent_blocks(from_numpyro(model, is_correlated).prior)
        assert block.is_field == is_correlated
