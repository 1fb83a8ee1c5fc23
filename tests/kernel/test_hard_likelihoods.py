"""A step always ends, and never off the slice."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mess_jax import mess
from tests.harness import LIMIT, mean_score, moment_score, run

RAYLEIGH = [np.sqrt(np.pi / 2)], [np.sqrt(2 - np.pi / 2)]


@pytest.mark.parametrize("outside", [np.nan, np.inf, -np.inf])
def test_non_finite_values_are_off_the_slice_even_from_a_start_among_them(outside):
    algorithm = mess(lambda x: jnp.where(x > 0, jnp.log(x), outside), cov=1.0)
    draws, info = run(algorithm, -1.0, 20_000)
    assert draws.min() > 0
    assert info.is_accepted.all()
    assert (info.num_nonfinite.sum() > 0) == (outside != -np.inf)
    assert moment_score(draws[None, 100:, None], *RAYLEIGH) < LIMIT


def test_a_huge_constant_in_float32_does_not_swallow_the_level():
    algorithm = mess(lambda x: jnp.where(x > 0, jnp.float32(-1e9), -jnp.inf), cov=1.0)
    draws, info = run(algorithm, np.float32(1), 20_000)
    assert info.is_accepted.all()
    half_normal = [np.sqrt(2 / np.pi)], [np.sqrt(1 - 2 / np.pi)]
    assert moment_score(draws[None, :, None], *half_normal) < LIMIT


@pytest.mark.parametrize("solver", ["auto", "sinkhorn"])
def test_a_point_mass_keeps_the_state_exactly(solver):
    point = np.array([0.3, 0.0])
    algorithm = mess(
        lambda x: jnp.where(jnp.all(x == point), 0.0, -jnp.inf),
        mean=0.1,
        cov=np.ones(2),
        solver=solver,
        max_rounds=30,
    )
    draws, info = run(algorithm, point, 20)
    assert (draws == point).all()
    assert (info.num_rounds == 30).all()
    assert not np.any(
        [info.is_accepted, info.theta, info.num_valid, info.used_fallback]
    )


@pytest.mark.parametrize("num_proposals", [1, 8])
def test_float32_resolves_a_slice_a_millionth_wide(num_proposals):
    algorithm = mess(
        lambda x: -0.5 * (x / 1e-6) ** 2, mean=1.0, cov=1.0, num_proposals=num_proposals
    )
    draws, info = run(algorithm, np.float32(0), 20_000)
    assert info.is_accepted.all()
    assert moment_score(draws[None, :, None], [0.0], [1e-6]) < LIMIT


def test_rounding_never_carries_a_point_over_a_hard_edge():
    low, high = np.float32(1), np.float32(1 + 1e-6)
    algorithm = mess(
        lambda x: jnp.where((x[0] >= low) & (x[0] <= high), 0.0, -jnp.inf),
        mean=0.37,
        cov=np.ones(19),
    )
    draws, _ = run(algorithm, np.ones(19, np.float32), 30_000)
    assert (draws[:, 0].min(), draws[:, 0].max()) == (low, high)


def test_rounds_past_the_table_of_uniforms_stay_random():
    algorithm = mess(lambda x: -0.5 * (x / 1e-12) ** 2, cov=1.0, mean=1.0)
    draws, info = run(algorithm, 0.0, 10_000)
    assert info.num_rounds.mean() > 10
    assert mean_score(draws[None, :, None] ** 2, 1e-24) < LIMIT


def test_an_invalid_traced_covariance_stops_the_chain_rather_than_corrupt_it():
    @jax.jit
    def step(cov):
        algorithm = mess(lambda x: 0.0, cov=cov)
        return algorithm.step(jax.random.key(0), algorithm.init(np.ones(2)))

    state, info = step(np.array([[1.0, 2], [2, 1]]))
    assert not info.is_accepted
    assert (state.position == 1).all()
