import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mess_jax
from mess_jax._kernel.options import Options
from tests import eight_schools, harness
from tests.harness import COV, LIMIT, MEAN, invariance_score, ridges, run

mess = functools.partial(mess_jax.mess, ridges, mean=MEAN, cov=COV)


def lopsided(a, b):
    """Neither symmetric nor a metric."""
    return jnp.exp(a.position[0] - 2 * b.position[1]) + a.angle * jnp.sin(b.angle) ** 2


def tied(a, b):
    return (jnp.abs(a.angle - b.angle) > 2).astype(int)


@pytest.mark.parametrize(
    ("transition", "solver", "options"),
    [
        ("uniform", "auto", {"num_proposals": 1}),
        ("uniform", "auto", {}),
        ("angular", "auto", {}),
        ("euclidean", "auto", {"num_proposals": 20}),
        ("angular", "auto", {"num_proposals": 2, "max_rounds": 1}),
        ("angular", "sinkhorn", {}),
        ("angular", "exact", {}),
        ("euclidean", "sinkhorn", {}),
        ("euclidean", "exact", {}),
        (lopsided, "sinkhorn", {}),
        (lopsided, "auto", {}),
        (tied, "exact", {}),
    ],
)
def test_a_step_leaves_the_posterior_invariant(transition, solver, options, dtype):
    options = {"num_proposals": 6} | options
    algorithm = mess(transition=transition, solver=solver, **options)
    assert invariance_score(algorithm) < LIMIT


def test_invariance_when_sinkhorn_often_falls_back():
    algorithm = mess(num_proposals=5, solver="sinkhorn", epsilon=2e-4)
    assert 0.02 < run(algorithm, MEAN, 500)[1].used_fallback.mean() < 0.98
    assert invariance_score(algorithm, num_chains=4000, num_steps=3) < LIMIT


@pytest.mark.long
def test_the_harness_rejects_always_taking_the_farthest_point(monkeypatch, dtype):
    def farthest(_, proposals):
        distances = jnp.where(proposals.valid, -jnp.cos(proposals.offsets), -jnp.inf)
        return jnp.argmax(distances), jnp.array(False)

    monkeypatch.setattr(Options, "rule", staticmethod(farthest))
    assert invariance_score(mess(num_proposals=6)) > LIMIT


def test_the_harness_rejects_a_rotation_about_the_wrong_centre():
    assert invariance_score(mess(mean=0.9 * MEAN)) > LIMIT


def test_a_long_chain_matches_an_analytic_posterior_and_a_wrong_prior_does_not():
    operator, data = np.array([[1.0, 1, 0], [0, 1, -2]]), np.array([3.0, 1])
    exact = harness.gaussian_posterior(MEAN, COV, operator, data, 0.5)

    def score(cov):
        algorithm = mess_jax.mess(
            lambda x: -jnp.sum((operator @ x - data) ** 2), mean=MEAN, cov=cov
        )
        return harness.moment_score(run(algorithm, MEAN, 60_000)[0][None, 500:], *exact)

    assert score(COV) < LIMIT < score(1.3 * COV)


def test_eight_schools_matches_stan(data_dir):
    algorithm = mess_jax.mess(
        eight_schools.loglikelihood(data_dir), prior=eight_schools.PRIOR
    )
    positions, _ = run(algorithm, {"mu": 0, "z": 0, "eta": np.zeros(8)}, 60_000)
    draws = jax.vmap(eight_schools.parameters)(positions)
    assert eight_schools.score(draws[None, 500:], data_dir) < LIMIT
