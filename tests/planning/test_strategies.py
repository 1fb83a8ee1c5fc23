"""What a strategy decides before any pilot has taken a step."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mess_jax import likelihoods, priors
from mess_jax._base.errors import UnsuitedError
from mess_jax._checks import check_request
from mess_jax._planning import decisions
from mess_jax._planning.budget import Budget
from mess_jax._planning.pilots import Pilots
from mess_jax._planning.strategies import (
    fits,
    gradients,
    hierarchy,
    mixtures,
    simulators,
)
from mess_jax._planning.trials import Trial
from mess_jax._running.progress import Progress
from mess_jax._storage.journal import Journal


def pilots_for(likelihood, size=2, prior=None, max_evaluations=None):
    request = check_request(
        jax.random.key(0),
        likelihood,
        mean=0.0,
        cov=None,
        prior=prior or priors.diagonal(np.zeros(size), 1.0),
        plan="auto",
        max_evaluations=max_evaluations,
        num_chains=None,
        num_warmup=None,
        thin=None,
        initial_position=None,
        initial_positions=None,
        reference=None,
        options={},
    )
    return Pilots(request, Budget(request), Journal(None), Progress(0, 1, False))


@pytest.mark.parametrize(("width", "count"), [(0.02, 2), (0.3, 0)])
def test_pilots_start_at_peaks_unless_ellipses_would_soon_cross(width, count):
    def likelihood(x):
        squares = jnp.sum((x - np.array([[1.0, 0], [-1, 0]])) ** 2, axis=1)
        return jax.nn.logsumexp(-squares / (2 * width**2))

    assert len(mixtures.MIXTURE.find_peaks(pilots_for(likelihood))) == count


@pytest.mark.parametrize(("sweeps", "turn"), [(4, None), (40, 1)])
def test_an_emulator_is_tried_beside_a_coarse_model_only_if_that_is_slow(sweeps, turn):
    likelihood = likelihoods.simulator(np.sin, jnp.sum, coarse_fn=np.sin)
    pilots = pilots_for(likelihood, 20, max_evaluations=20_000)
    emulator = Trial(simulators.EMULATOR, simulators.EMULATOR.cost(pilots), pilots)
    solve = pilots.budget.evaluation_work
    coarse = decisions.Tally(decisions.State.MEASURED, 0, solve, sweeps)
    assert decisions.next_turn([coarse, emulator.tally], decisions.ENOUGH) == turn


def first_turn(likelihood, prior):
    """0 for Hamiltonian paths, and 1 for pseudo-observations."""
    pilots = pilots_for(likelihood, prior=prior)
    strategies = gradients.GRADIENTS, hierarchy.PSEUDO_OBSERVATIONS
    tallies = [Trial(x, x.cost(pilots), pilots).tally for x in strategies]
    return decisions.next_turn(tallies, decisions.ENOUGH)


@pytest.mark.parametrize(("is_dense", "turn"), [(True, 1), (False, 0)])
def test_a_small_field_has_pseudo_observations_if_it_must_be_factorised(is_dense, turn):
    gaps = abs(np.arange(60.0)[:, None] - np.arange(60))

    def field(hyper):
        if is_dense:
            return priors.dense(0.0, jnp.exp(-gaps * jnp.exp(hyper)))
        return priors.diagonal(np.zeros(60), jnp.exp(hyper))

    likelihood = likelihoods.pointwise(lambda x: -(x["latent"] ** 2))
    prior = priors.hierarchical(priors.diagonal(0.0, 1.0), field)
    assert first_turn(likelihood, prior) == turn


@pytest.mark.parametrize(("spacing", "turn"), [(100, 1), (1, 0)])
def test_a_large_field_has_pseudo_observations_if_few_sites_are_read(spacing, turn):
    def field(hyper):
        return priors.stationary(lambda r: jnp.exp(hyper[0] - r), (128, 128), 1.0)

    is_read = np.arange(128**2).reshape(128, 128) % spacing == 0
    likelihood = likelihoods.pointwise(lambda x: -(is_read * x["latent"] ** 2))
    prior = priors.hierarchical(priors.diagonal(np.zeros(1), 1.0), field)
    assert first_turn(likelihood, prior) == turn


@pytest.mark.parametrize(("size", "can_start"), [(12, True), (64, False)])
def test_a_moment_fit_may_start_on_less_than_it_would_like(size, can_start):
    pilots = pilots_for(likelihoods.host(np.sum), size, max_evaluations=30_000)
    trial = Trial(fits.MOMENTS, fits.MOMENTS.cost(pilots), pilots)
    assert trial.tally.can_go_on == can_start


@pytest.mark.parametrize("strategy", [fits.LAPLACE, fits.MOMENTS, mixtures.MIXTURE])
def test_a_fit_says_why_it_cannot_use_a_prior_that_only_draws(strategy):
    prior = priors.from_sampler(np.zeros(2), lambda key: jax.random.normal(key, (2,)))
    with pytest.raises(UnsuitedError, match="gives only draws"):
        strategy.cost(pilots_for(jnp.sum, prior=prior))


def test_an_emulator_says_how_many_outputs_it_takes():
    likelihood = likelihoods.simulator(lambda x: np.pad(x, (0, 99_998)), jnp.sum)
    with pytest.raises(UnsuitedError, match=r"up to 4,096 outputs.*100,000"):
        simulators.EMULATOR.cost(pilots_for(likelihood))
