"""Mixtures and flows: their densities, the step round them, and the particles' step."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mess_jax
from mess_jax._fitting.population import Population
from mess_jax._methods.mixtures.fit import Mixture, gaussians
from mess_jax._methods.mixtures.law import StudentMixture
from tests import harness
from tests.harness import COV, LIMIT, MEAN, RIDGES, ridges

ROOT = np.linalg.cholesky(COV)


def poor_transport(is_flow, rank=2):
    """Nothing like the posterior, so that every term of the step matters."""
    rng = np.random.default_rng(0)
    covs = np.array([0.3 * np.eye(rank) + 0.2, 1.5 * np.eye(rank)])
    fit = gaussians(np.array([0.7, 0.3]), rng.normal(0, 0.7, (2, rank)), covs)
    shapes = (rank, 4), (4,), (4, 2 * rank), (2 * rank,)
    layers = tuple(rng.normal(0, 0.4, (2, 2, *shape)) for shape in shapes)
    return fit._replace(layers=layers * is_flow)


def poor_fit(is_flow):
    """The fit has two of the three directions."""
    arrays = MEAN + 0.2 * ROOT[:, 0], np.linalg.inv(ROOT)[:2], np.array([0.8, 1.1])
    reference = mess_jax.Reference(*arrays, 6, poor_transport(is_flow))
    return jax.tree.map(jnp.asarray, reference)


def kernel(is_flow, likelihood=ridges, **options):
    reference = poor_fit(is_flow)
    return mess_jax.mess(likelihood, mean=MEAN, cov=COV, reference=reference, **options)


def score(algorithm):
    return harness.invariance_score(algorithm, num_chains=10_000, num_steps=3)


@pytest.mark.parametrize("is_flow", [False, True])
def test_a_step_leaves_the_posterior_invariant(is_flow, dtype):
    likelihood = ridges if is_flow else harness.LINEAR_RIDGES
    assert score(kernel(is_flow, likelihood, num_proposals=1 + 2 * is_flow)) < LIMIT


@pytest.mark.long
def test_the_harness_rejects_components_that_ignore_the_state(monkeypatch):
    pick = StudentMixture.pick
    broken = staticmethod(lambda logs, *x: pick(0 * logs, *x))
    monkeypatch.setattr(StudentMixture, "pick", broken)
    assert score(kernel(False)) > LIMIT


@pytest.mark.parametrize("is_flow", [False, True])
def test_the_density_is_normalised_and_is_that_of_the_draws(is_flow):
    law, grid = poor_transport(is_flow), np.linspace(-40, 40, 801)
    points = np.stack(np.meshgrid(grid, grid), -1).reshape(-1, 2)
    masses = np.exp(law.logdensity(points, np)) * 0.1**2
    assert masses.sum() == pytest.approx(1, abs=2e-3)
    draws = Mixture(np.eye(2), law).draw(np.random.default_rng(0), 40_000)
    seen = np.tanh(draws)
    errors = seen.mean(0) - masses @ np.tanh(points)
    assert np.all(np.abs(errors) < LIMIT * seen.std(0) / 200)


def particles_score(angle):
    def log_weights(rows):
        return RIDGES.loglikelihood(MEAN + rows @ ROOT.T)

    rows = np.linalg.solve(ROOT, (RIDGES.draws(20_000, 0) - MEAN).T).T
    particles = Population(np.random.default_rng(0), log_weights, rows)
    mixture = Mixture(np.eye(3)[:2], poor_transport(True))
    for _ in range(8):
        proposals = mixture.draw(particles.rng, len(rows))
        if angle is not None:
            proposals = mixture.turn(particles.rng, particles.rows, angle)
        assert particles.step(mixture, proposals, 1, True) > 0.1
    return RIDGES.distance(MEAN + particles.rows @ ROOT.T)


@pytest.mark.parametrize("angle", [None, 0.7])
def test_the_particles_step_is_exact_and_a_wrong_density_is_not(angle, monkeypatch):
    assert particles_score(angle) < LIMIT
    true = StudentMixture.logdensity
    monkeypatch.setattr(StudentMixture, "logdensity", lambda *x: 0.7 * true(*x))
    assert particles_score(angle) > LIMIT


def parabola(x):
    return -jnp.sum((x[1] - x[0] ** 2 + 1) ** 2) / (2 * 0.2**2)


@pytest.mark.long
@harness.short
@pytest.mark.parametrize("method", ["mixture", "flow"])
def test_a_fit_follows_a_curve_and_is_stored(method, tmp_path):
    key, model = jax.random.key(0), {"cov": np.ones(2), "progress": False}
    fit = mess_jax.fit_reference(key, parabola, method=method, **model)
    model |= {"num_proposals": 1, "num_warmup": 20}
    whole = mess_jax.sample(key, parabola, reference=fit, **model)
    assert whole.info.num_rounds.mean() < 3
    model |= {"reference": pickle.loads(pickle.dumps(fit)), "checkpoint": tmp_path}
    mess_jax.sample(key, parabola, num_samples=100, **model)
    resumed = mess_jax.sample(key, parabola, **model)
    np.testing.assert_array_equal(resumed.samples, whole.samples)


def test_tails_cannot_be_set_for_a_mixture():
    with pytest.raises(ValueError, match="sets its own tails"):
        mess_jax.fit_reference(
            jax.random.key(0), parabola, cov=1.0, method="mixture", degrees_of_freedom=3
        )
