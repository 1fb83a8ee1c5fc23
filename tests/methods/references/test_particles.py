"""The tempered particles, and the regression that may replace their moments."""

import jax
import numpy as np
import pytest

import mess_jax
from mess_jax._fitting.population import Population
from mess_jax._fitting.quadratic import by_regression
from mess_jax._methods.references.particles import StudentFit
from mess_jax.likelihoods import host
from tests import harness
from tests.harness import COV, LIMIT, MEAN, RIDGES

ROOT = np.linalg.cholesky(COV)


def score_of_steps():
    rows = np.linalg.solve(ROOT, (RIDGES.draws(20_000, 0) - MEAN).T).T
    rng = np.random.default_rng(0)
    particles = Population(rng, lambda x: RIDGES.loglikelihood(MEAN + x @ ROOT.T), rows)
    axes = np.linalg.qr(rng.standard_normal((3, 3)))[0][:2]
    fit = StudentFit(axes, np.array([0.5, -0.3]), np.array([0.6, 1.4]))
    for _ in range(8):
        assert particles.step(fit, fit.turn(rng, particles.rows, 0.8), 1, False) > 0.1
    return RIDGES.distance(MEAN + particles.rows @ ROOT.T)


def test_the_particles_step_is_exact_and_a_wrong_density_is_not(monkeypatch):
    assert score_of_steps() < LIMIT
    true = StudentFit.log_ratio
    monkeypatch.setattr(StudentFit, "log_ratio", lambda *x: 0.7 * true(*x))
    assert score_of_steps() > LIMIT


def test_regression_finds_a_gaussian_from_points_that_are_not_its_draws():
    points = 3 + np.random.default_rng(0).standard_normal((40, 3))
    gaps = np.linalg.solve(ROOT, (points - MEAN).T)
    values = np.sum(points**2, axis=1) / 2 - np.sum(gaps**2, axis=0) / 2
    mean, cov = by_regression(np.column_stack([points, values]))
    np.testing.assert_allclose(mean, MEAN, atol=1e-8)
    np.testing.assert_allclose(cov, COV, atol=1e-8)
    assert by_regression(np.column_stack([points, values])[:15]) is None
    assert by_regression(np.column_stack([points, np.sum(points**2, 1)])) is None


def planned(function, size):
    options = {"cov": np.ones(size), "reference": "moments", "plan": "auto"}
    return mess_jax.sample(jax.random.key(0), host(function), progress=False, **options)


@pytest.mark.long
def test_a_narrow_posterior_far_from_the_priors_mean_takes_few_calls(dtype):
    operator = np.random.default_rng(0).normal(size=(30, 12))
    readings = operator @ np.full(12, 1.5)
    result = planned(lambda x: -np.sum((operator @ x - readings) ** 2) / 2e-3, 12)
    exact = harness.gaussian_posterior(
        np.zeros(12), np.eye(12), operator, readings, 1e-3
    )
    assert harness.moment_score(result.samples, *exact) < LIMIT
    calls = result.plan.thin * result.info.num_rounds.sum()
    assert calls < 3 * result.summary()["ess_bulk"].mean()


@pytest.mark.long
def test_a_hard_boundary_does_not_mislead_the_fit():
    result = planned(lambda x: 0.0 if 1 < x[0] < 1.1 else -np.inf, 2)
    assert result.info.num_rounds.mean() < 2.5
    assert harness.mean_score(result.samples, [1.0491, 0]) < LIMIT
