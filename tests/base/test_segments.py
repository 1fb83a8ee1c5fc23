"""Code in segments computes what it does when jitted, on the caller's thread."""

import threading

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mess_jax._base.callbacks import call_python
from mess_jax._base.segments import Segmented


def nested(python):
    def call(x):
        return call_python(python, jax.ShapeDtypeStruct(x.shape, x.dtype), x)

    def step(total, x):
        y = jax.lax.cond(x > 0, call, jnp.negative, x)
        grown = jax.lax.while_loop(lambda z: call(z) < 20, lambda z: 2 * z + 1, y**2)
        return total / 2 + grown, {"y": y}

    def function(xs):
        forwards = jax.lax.scan(step, xs[0], xs)
        return forwards, jax.lax.scan(step, xs[1], jax.vmap(call)(xs), reverse=True)

    return jax.jit(function)


def test_loops_and_branches_give_the_jitted_results(dtype):
    threads, xs = set(), np.array([0.5, -1, 2, -0.25], dtype)

    def python(x):
        threads.add(threading.get_ident())
        return np.asarray(x) + 1

    expected = jax.block_until_ready(nested(python)(xs))
    threads.clear()
    chex.assert_trees_all_close(Segmented(nested(python))(xs), expected, rtol=1e-6)
    assert threads == {threading.get_ident()}


def test_the_callbacks_own_error_is_raised():
    with pytest.raises(ZeroDivisionError):
        Segmented(nested(lambda x: 1 / 0))(np.ones(2))
