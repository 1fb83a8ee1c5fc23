"""The package notices changed data, and leaves the rest of the process alone."""

import functools
import gc
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import mess_jax
from mess_jax import priors
from tests import harness

KEY = jax.random.key(0)
READINGS = np.zeros(2)
settings = types.ModuleType("settings")
pytestmark = harness.short


def misfit(data, x):
    return -jnp.sum((x - data) ** 2)


def through_a_global(data):
    globals()["READINGS"] = data
    return lambda x: misfit(READINGS, x)


def through_a_module(data):
    settings.data = data
    return lambda x: misfit(settings.data, x)


def through_a_class(data):
    class Model:
        values = {"y": [data]}  # noqa: RUF012

        def __call__(self, x):
            return misfit(self.values["y"][0], x)

    return Model()


@pytest.mark.parametrize(
    "make",
    [
        through_a_global,
        through_a_module,
        through_a_class,
        lambda data: functools.partial(misfit, data),
        lambda data: jax.jit(lambda x: misfit(data, x)),
        lambda data: mess_jax.likelihoods.linear(lambda x: x - data, lambda y: -y @ y),
    ],
)
def test_data_that_were_changed_in_place_are_noticed(make, float32):
    function = make(data := np.ones(2))
    for _ in range(2):
        result = mess_jax.sample(
            KEY, function, cov=np.ones(2), plan=None, num_samples=10
        )
        expected = -np.sum((result.samples - data) ** 2, axis=-1)
        np.testing.assert_allclose(result.logdensity, expected, atol=1e-4)
        data *= -3


def test_so_are_those_of_a_numpyro_model_that_is_still_alive(float32):
    def model(data):
        scale = numpyro.sample("scale", dist.LogNormal())
        white = numpyro.sample("white", dist.Normal().expand([3]))
        numpyro.sample("y", dist.Normal(scale * white), obs=data)

    first = mess_jax.from_numpyro(model, data := np.ones(3))
    position = first.prior.sample(KEY)
    data *= -3
    values = [
        jax.jit(each.likelihood)(position)
        for each in (
            mess_jax.from_numpyro(model, data),
            first,
            mess_jax.from_numpyro(model, data.copy()),
        )
    ]
    np.testing.assert_allclose(values[:2], values[2], rtol=1e-6)


def test_old_values_that_cannot_be_dropped_are_refused(float32):
    function = functools.partial(misfit, data := np.ones(2))
    holder = jax.make_jaxpr(function)(np.zeros(2))
    data += 1
    with pytest.raises(ValueError, match=r"changed in place.*copy of itself"):
        mess_jax.sample(KEY, function, cov=np.ones(2))
    assert np.all(holder.consts[0] == 1)


def test_unchanged_data_cost_no_cache_and_no_search_of_the_heap(float32, monkeypatch):
    function = through_a_class(np.ones(2))
    mess_jax.sample(KEY, function, cov=np.ones(2), plan=None, num_samples=10)
    for owner, name in [
        (gc, "get_objects"),
        (gc, "get_referrers"),
        (jax, "clear_caches"),
    ]:
        monkeypatch.setattr(owner, name, sys.exit)
    assert mess_jax.sample(
        KEY, function, cov=np.ones(2), plan=None, num_samples=10
    ).info


CALLS = {
    "a key": lambda x: mess_jax.sample(jax.random.key(x.astype(int)), jnp.sum, cov=1.0),
    "data": lambda x: mess_jax.sample(KEY, lambda y: x * y, cov=1.0),
    "a prior": lambda x: mess_jax.make_plan(KEY, jnp.sum, cov=x),
    "a fit": lambda x: mess_jax.fit_reference(KEY, lambda y: x * y, cov=1.0),
    "draws": lambda x: mess_jax.predict(
        KEY, x.reshape(1, 1), priors.dense(0.0, np.eye(2))
    ),
}


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize("transform", [jax.jit, jax.vmap])
def test_a_traced_call_points_to_the_kernel(transform, name):
    with pytest.raises(TypeError, match=r"under `jit`, `vmap`.*mess_jax\.mess"):
        transform(lambda x: CALLS[name](x.sum()))(jnp.ones(2))
