"""Which recipes a model gets, and why one declines it."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

from mess_jax import from_numpyro, likelihoods, priors
from mess_jax._base.errors import UnsuitedError
from mess_jax._planning import table as recipes
from mess_jax._warmup.gradients import has_gradient
from tests.planning.pilots import pilots_for

GAPS = abs(np.arange(6.0)[:, None] - np.arange(6))
FIELDS = {
    "dense": lambda h: priors.dense(0.0, jnp.exp(-GAPS * jnp.exp(h))),
    "diagonal": lambda h: priors.diagonal(np.zeros(6), jnp.exp(h)),
    "stationary": lambda h: priors.stationary(lambda r: jnp.exp(h - r), 6),
}


def narrow(x):
    return -1e4 * ((x - 1) ** 2).sum()


@pytest.mark.parametrize(
    ("likelihood", "names"),
    [
        (jnp.sum, ["PriorEllipses", "Paths"]),
        (narrow, ["Paths", "MomentEllipses"]),
        (likelihoods.host(narrow), ["MomentEllipses", "TemperedMixture"]),
        (likelihoods.pointwise(lambda x: -1e4 * x**2), ["SiteMoves", "Paths"]),
        (likelihoods.simulator(np.sin, narrow), ["Emulator", "MomentEllipses"]),
        (
            likelihoods.simulator(np.sin, narrow, coarse_fn=np.sin),
            ["CoarseModel", "Emulator"],
        ),
    ],
)
def test_the_first_recipes_follow_from_what_the_likelihood_declares(likelihood, names):
    assert [x.__name__ for x in recipes.in_order(pilots_for(likelihood))[:2]] == names


@pytest.mark.parametrize(
    ("field", "is_pointwise", "first"),
    [
        ("dense", False, recipes.PseudoObservations),
        ("diagonal", True, recipes.Paths),
        ("stationary", True, recipes.PseudoObservations),
        ("stationary", False, recipes.Paths),
    ],
)
def test_a_hierarchy_gets_its_recipe_from_its_field(field, is_pointwise, first):
    terms = likelihoods.pointwise(lambda x: -(x["latent"] ** 2))
    prior = priors.hierarchical(priors.diagonal(0.0, 1.0), FIELDS[field])
    pilots = pilots_for(terms if is_pointwise else lambda x: terms(x), prior=prior)
    assert recipes.in_order(pilots)[0] is first


def test_an_effect_for_each_group_is_not_taken_for_a_field_with_few_readings():
    def model():
        spread = numpyro.sample("spread", dist.HalfNormal())
        effects = numpyro.sample("effects", dist.Normal().expand([300]))
        numpyro.sample("seen", dist.Normal(spread * effects), obs=np.ones((3, 300)))

    posterior = from_numpyro(model)
    pilots = pilots_for(posterior.likelihood, prior=posterior.prior)
    assert recipes.LaplacePaths not in recipes.in_order(pilots)


def test_too_many_observed_sites_leave_the_other_fits_and_paths_first(monkeypatch):
    monkeypatch.setattr(
        "mess_jax._methods.pseudo_observations.approximations.MAX_OBSERVED", 4
    )
    prior = priors.hierarchical(priors.diagonal(0.0, 1.0), FIELDS["stationary"])
    pilots = pilots_for(
        likelihoods.pointwise(lambda x: -(x["latent"] ** 2)), prior=prior
    )
    assert recipes.in_order(pilots)[:2] == [recipes.Paths, recipes.PseudoObservations]
    recipes.PseudoObservations(pilots)
    assert "from Laplace" in pilots.notes["field"]


@pytest.mark.parametrize(
    "kind", [recipes.Paths, recipes.MomentEllipses, recipes.TemperedMixture]
)
def test_a_fit_says_why_it_cannot_use_a_prior_that_only_draws(kind):
    prior = priors.from_sampler(np.zeros(2), lambda key: jax.random.normal(key, (2,)))
    pilots = pilots_for(jnp.sum, prior=prior)
    with pytest.raises(UnsuitedError, match=r"gives (only )?draws"):
        kind(pilots)


def test_a_gradient_that_planning_cannot_afford_to_check_is_not_blamed():
    solver = likelihoods.host(lambda x: (narrow(x), -2e4 * (x - 1)), jac=True)
    pilots = pilots_for(solver, max_evaluations=100_000)
    pilots.budget.evaluations += pilots.budget.evaluations_left - 10
    assert has_gradient(pilots)


def test_an_emulator_says_how_many_outputs_it_takes():
    pilots = pilots_for(
        likelihoods.simulator(lambda x: np.pad(x, (0, 99_998)), jnp.sum)
    )
    with pytest.raises(UnsuitedError, match=r"up to 4,096 outputs.*100,000"):
        recipes.Emulator(pilots)
