"""A random walk has the covariance of the pseudo-inverse, and exact constraints."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mess_jax import priors


def exact_covariance(length, order, is_cyclic):
    differences = np.eye(length)
    for _ in range(order):
        differences = np.roll(differences, -1, axis=0) - differences
        differences = differences if is_cyclic else differences[:-1]
    root = np.linalg.pinv(differences, rtol=1e-10)
    cov = root @ root.T
    return cov / np.exp(np.mean(np.log(np.diag(cov))))


@pytest.mark.parametrize("is_cyclic", [False, True])
@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("length", [4, 40])
def test_the_covariance_is_the_dense_one(length, order, is_cyclic, library):
    prior = priors.random_walk(length, 0.7, order, is_cyclic)
    root = np.asarray(jax.vmap(prior.color)(jnp.eye(length)))
    expected = 0.49 * exact_covariance(length, order, is_cyclic)
    np.testing.assert_allclose(root.T @ root, expected, atol=1e-9)


def test_the_longest_walk_of_order_two_keeps_its_constraints_and_its_scale():
    size = 4096
    prior = priors.random_walk(size, 1.0, order=2)
    draw = np.asarray(prior.sample(jax.random.key(0)))
    np.testing.assert_allclose(
        np.polyfit(np.linspace(0, 1, size), draw, 1), 0, atol=1e-6
    )
    # A long walk nears its limit, whose ends and middle a short one also shows.
    ends = np.diag(prior.covariance_among(jnp.array([0, size // 2, size - 1])))
    limit = np.diag(exact_covariance(512, 2, False))[[0, 256, 511]]
    np.testing.assert_allclose(ends, limit, rtol=0.02)


def test_a_walk_of_order_one_is_the_icar_of_a_path():
    key, path = jax.random.key(0), priors.icar(np.eye(9, k=1), 2.0)
    np.testing.assert_allclose(priors.random_walk(9, 2.0).sample(key), path.sample(key))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((3, 1.0, 2), "at least 4"),
        ((10, 1.0, 3), "1 or 2"),
        ((4097, 1.0, 2), "at most 4,096"),
        ((10, -1.0), "positive"),
        ((10, 1.0, 1, "yes"), "True or False"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        priors.random_walk(*arguments)
