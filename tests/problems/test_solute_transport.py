import jax
import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

from mess_jax import mess
from mess_jax._kernel import transitions
from mess_jax.problems import SoluteTransport
from tests.harness import LIMIT, mean_score, run

pytestmark = pytest.mark.long

PROBLEM = SoluteTransport()
COMPONENTS = [0, 1, 2, 3, 9, 10, 16, 17]
RMS = np.array([0.1764, 0.0888, 0.0448, 0.0238, 0.0509, 0.0211, 0.00176, 0.0166])
START = PROBLEM.prior.sample(jax.random.key(1))


def test_seed_zero_simulates_the_papers_data():
    simulated = SoluteTransport.simulate(0, dimension=15)
    np.testing.assert_allclose(simulated.observations, PROBLEM.observations, atol=1e-8)
    assert simulated.truth.shape == simulated.prior.mean.shape == (105,)
    assert [simulated.index(1, 2), PROBLEM.index(1, 2)] == [14, 9]


@pytest.mark.parametrize("dimension", [7, 10, 14, 20, 21])
def test_the_solve_has_lapacks_values_to_rounding(dimension, dtype):
    problem = SoluteTransport(dimension=dimension)
    scale, upper = problem.prior.scale, np.triu_indices(dimension, 1)
    white = np.random.default_rng(0).standard_normal((300, len(scale)))
    positions = np.asarray(white * scale * np.repeat([0, 1, 3], 100)[:, None], dtype)
    matrices = np.zeros((300, dimension, dimension))
    matrices[:, *upper] = positions
    inverses = np.linalg.inv(matrices - matrices.mT + 0.02 * np.eye(dimension))
    expected = -2 * np.sum((inverses[:, 4:7, 0] - problem.observations) ** 2, axis=1)
    values = jax.jit(jax.vmap(problem.loglikelihood))(positions)
    tolerance = 300 * np.finfo(dtype).eps  # the matrices' condition number is up to 300
    np.testing.assert_allclose(values, expected, tolerance, tolerance)


def test_the_posterior_and_the_jump_distance_match_the_references():
    algorithm = mess(
        PROBLEM.loglikelihood,
        prior=PROBLEM.prior,
        num_proposals=10,
        transition="uniform",
    )
    draws = np.asarray(run(algorithm, START, 60_000)[0])[None, 2000:, COMPONENTS]
    assert mean_score(draws**2, RMS**2, 0.02 * RMS**2) < LIMIT
    jumps = np.mean(np.diff(draws, axis=1) ** 2, axis=2, keepdims=True)
    # The paper's figure is itself a mean over five times as many steps.
    assert mean_score(jumps, 0.000256, 0.000005) < LIMIT
    assert mean_score(jumps, 0.000162) > LIMIT, "the value for M = 1"


@pytest.mark.parametrize("num_proposals", [10, 50])
def test_sinkhorn_is_near_the_optimum_and_rarely_falls_back(monkeypatch, num_proposals):
    ratios, solve = [], transitions.solve

    def record(distances, valid, matrix):
        used = np.ix_(valid, valid)
        distances, matrix = np.asarray(distances)[used], np.asarray(matrix)[used]
        if len(distances) > 2:
            costs = np.where(np.eye(len(distances)), np.inf, -distances)
            best = distances[linear_sum_assignment(costs)].sum()
            ratios.append(np.sum(matrix * distances) / best)

    def spy(distances, valid, *options, snap):
        matrix, used_fallback = solve(distances, valid, *options, snap=snap)
        jax.debug.callback(record, distances, valid, matrix)
        return matrix, used_fallback

    monkeypatch.setattr(transitions, "solve", spy)
    algorithm = mess(
        PROBLEM.loglikelihood,
        prior=PROBLEM.prior,
        num_proposals=num_proposals,
        solver="sinkhorn",
    )
    _, info = jax.block_until_ready(run(algorithm, START, 1500))
    assert info.used_fallback.mean() < 0.01
    assert np.mean(ratios) >= 0.95
