"""NumPy's random numbers take the place of JAX's, with the same laws."""

import dataclasses

import jax
import numpy as np
import pytest
import scipy.stats

import mess_jax
from mess_jax import priors
from mess_jax._base import variates
from mess_jax._base.migrations import Stored
from mess_jax._moves.base import Move, Wrapper
from mess_jax._running.averages import Averaging
from tests import harness
from tests.harness import LIMIT
from tests.moves import cases

SIZE, LEVEL = 20_000, 7e-6  # the level of `LIMIT`


def by_numpy(function, key):
    rng = np.random.default_rng(0)
    makers = variates.needs(jax.make_jaxpr(function)(key))
    return variates.call_with(function, key, [make(rng) for make in makers])


@pytest.mark.parametrize(
    ("name", "law"),
    [
        ("normal", scipy.stats.norm()),
        ("uniform", scipy.stats.uniform()),
        ("exponential", scipy.stats.expon()),
        ("bits", scipy.stats.uniform(0, 2**32)),
        ("words", scipy.stats.uniform(0, 2**32)),
    ],
)
def test_each_has_its_law_and_two_calls_are_independent(name, law, dtype):
    kind = np.uint32 if name in ("bits", "words") else dtype

    def draw(key):
        return [
            getattr(variates, name)(x, (SIZE,), kind) for x in jax.random.split(key)
        ]

    first, second = by_numpy(draw, jax.random.key(0))
    assert first.dtype == kind
    assert np.array_equal(first, by_numpy(draw, jax.random.key(1))[0])
    assert scipy.stats.kstest(np.asarray(first, float), law.cdf).pvalue > LEVEL
    assert scipy.stats.kstest(1.1 * np.asarray(first, float), law.cdf).pvalue < LEVEL
    assert abs(np.corrcoef(first, second)[0, 1]) < LIMIT / SIZE**0.5


def test_numbers_from_a_constant_key_stay_as_they_are():
    def draw(_):
        return priors.diagonal(np.zeros(3), 1.0).sample(jax.random.key(5))

    np.testing.assert_array_equal(by_numpy(draw, jax.random.key(0)), draw(None))


# Each move has the other dtype than in the test of a batch.
@pytest.mark.long
@harness.in_turn("name", [*cases.IN_JAX, *cases.ON_HOST], ("float64", "float32"))
def test_every_move_is_exact_with_them(name, dtype, monkeypatch):
    calls, make = [], variates.Variates.__call__
    monkeypatch.setattr(
        variates.Variates, "__call__", lambda *given: calls.append(1) or make(*given)
    )
    size = 250 if name in cases.ON_HOST else 2500
    assert cases.CASES[name]().chain_score(size, uses_numpy=True) < LIMIT
    assert calls


def test_those_cases_have_every_kind_of_move():
    def kinds(node):
        if isinstance(node, tuple):
            return set().union(*map(kinds, node))
        return (
            {type(node)} | kinds((*vars(node).values(),))
            if isinstance(node, Move)
            else set()
        )

    found = kinds(tuple(make().moves for make in cases.CASES.values()))
    stored = {
        x for name, x in Stored.kinds.items() if issubclass(x, Move) and name[0] != "_"
    }
    assert found == stored - {Move, Wrapper, Averaging}


def test_the_harness_rejects_a_wrong_law(monkeypatch):
    def wide(rng, shape, dtype):
        return 1.1 * rng.standard_normal(shape, dtype)

    monkeypatch.setitem(variates._BY_NUMPY, "mess_jax_normal", wide)
    plan = dataclasses.replace(harness.plan_of(harness.ellipse(4)), uses_numpy=True)
    assert harness.driver_score(lambda x: harness.ridges(x), plan=plan) > LIMIT


def test_a_users_sampler_may_use_its_key_twice():
    part = priors.diagonal(np.zeros(1), 1.0)
    prior = priors.from_sampler(
        np.zeros(2), lambda key: jax.numpy.append(part.sample(key), part.sample(key))
    )
    draws = mess_jax.sample(
        jax.random.key(0), lambda x: -(x[0] ** 2), prior=prior, plan="auto"
    ).samples
    np.testing.assert_allclose(draws[..., 0], draws[..., 1], atol=1e-9)
