"""A guarded move is exact, stays near, and can still go to any distance."""

import concurrent.futures

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mess_jax
from mess_jax import likelihoods
from mess_jax._moves.guarded import GROWTH, Guarded
from tests import harness
from tests.harness import COV, LIMIT, MEAN, plan_of, ridges


def tightly_guarded(move):
    """So that the limit bears on most steps."""
    return Guarded(move, np.ones(3), np.array(0.8))


def test_the_harness_rejects_a_limit_that_is_not_drawn(monkeypatch):
    plan = plan_of(tightly_guarded(harness.ellipse(2)))
    draw = Guarded.draw

    def with_fixed_limit(*arguments):
        shared, (noise, uniforms) = draw(*arguments)
        return shared, (noise, jnp.ones_like(uniforms))

    monkeypatch.setattr(Guarded, "draw", with_fixed_limit)
    assert (
        harness.invariance_score(mess_jax.mess(ridges, mean=MEAN, cov=COV, plan=plan))
        > LIMIT
    )


@harness.short
@pytest.mark.parametrize("workers", [None, 4])
def test_the_function_sees_nothing_far_beyond_a_chain_that_goes_far(workers):
    seen = []

    def function(x):
        seen.append(abs(x).max())
        return -50 * np.sum((x - 20) ** 2)

    fit = mess_jax.fit_reference(
        jax.random.key(0), lambda x: -50 * jnp.sum((x - 20) ** 2), cov=np.ones(1)
    )
    move = Guarded(harness.ellipse(1), np.ones(1), np.array(1.0))
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        draws = mess_jax.sample(
            jax.random.key(0),
            likelihoods.host(function, pool, num_workers=workers),
            cov=np.ones(1),
            plan=plan_of(move, position=np.zeros(1)),
            reference=fit,
            initial_position=np.zeros(1),
            num_chains=1,
            num_warmup=0,
            num_samples=200,
            progress=False,
        ).samples
    records = np.maximum.accumulate(np.maximum(seen, 1))
    assert np.max(records[1:] / records[:-1]) <= GROWTH
    assert abs(draws[0, -1, 0] - 19.8) < 0.5
