"""What we assume of other libraries' internals. A failure means that one changed."""

import functools
import multiprocessing
import os
import subprocess
import sys
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import jaxpr_as_fun

import mess_jax
from mess_jax._base import internals
from mess_jax._base.compiling import quick_compile_options
from mess_jax._base.tracing import pruned
from tests.likelihoods.test_host import dask

pytestmark = pytest.mark.long


def test_the_traced_operations_are_as_we_read_them():
    def total(x):
        return jax.lax.scan(lambda a, b: (a + b * x[0], None), 0.0, x)[0]

    assert internals.scan_layout(jax.make_jaxpr(total)(np.ones(2)).eqns[0]) == (1, 1)
    traced = jax.make_jaxpr(lambda x: jnp.interp(x, x, x))(np.ones(2))
    assert internals.is_interpolation(traced.eqns[0])
    either = functools.partial(jax.lax.platform_dependent, cpu=jnp.sin, default=jnp.cos)
    branch = internals.portable_branch(jax.make_jaxpr(either)(0.0).eqns[-1])
    assert jaxpr_as_fun(branch)(0.0) == [1]


def test_a_traced_function_runs_with_another_body():
    factors = np.arange(3.0)
    traced = jax.make_jaxpr(lambda x: (jnp.sin(x), factors * x)[1])(np.ones(3))
    body = internals.body_of(traced)
    shorter = internals.with_body(traced, pruned(body))
    assert len(internals.body_of(shorter).eqns) < len(body.eqns)
    np.testing.assert_array_equal(jaxpr_as_fun(shorter)(np.ones(3))[0], factors)


def test_xla_knows_our_options_and_an_unknown_one_is_noticed():
    assert len(quick_compile_options(1)) == 1 + (jax.__version_info__ < (0, 11))
    assert not internals.is_known_to_xla("xla_no_such_option", 1)


def test_workers_are_counted():
    with ThreadPoolExecutor(5) as pool:
        assert internals.count_workers(pool) == 5
    with dask() as executor:
        expected = sum(executor._client.ncores().values())
        assert mess_jax.likelihoods.host(sum, executor).num_workers == expected > 1
    assert internals.count_workers(Executor()) == os.cpu_count()
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        assert internals.will_fork(pool)


def test_the_callback_follows_the_device_and_not_the_default_backend(monkeypatch):
    assert internals.find_buffer_callback() is not None
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    lowered = jax.jit(mess_jax.likelihoods.host(np.sum)).lower(np.ones(3)).as_text()
    assert "buffer_python" in lowered
    assert "xla_ffi_python" not in lowered


def test_the_package_works_without_the_experimental_callback():
    code = """
import sys, jax, numpy as np
sys.modules["jax.experimental.buffer_callback"] = None
import mess_jax
likelihood = mess_jax.likelihoods.host(lambda x: -np.sum(x**2))
result = mess_jax.sample(jax.random.key(0), likelihood, cov=np.ones(2), num_samples=20)
assert np.allclose(result.logdensity, -np.sum(result.samples**2, -1), 1e-4, 1e-4)
"""
    assert subprocess.run([sys.executable, "-c", code], timeout=300).returncode == 0
