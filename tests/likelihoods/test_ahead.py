"""Look-ahead changes how long a step waits, and nothing else."""

from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

from mess_jax import mess, sample
from mess_jax.likelihoods import host, linear, on_host
from tests import harness
from tests.harness import COV, MEAN
from tests.job import everything
from tests.likelihoods import solvers

pytestmark = pytest.mark.long


class Sharp:
    """It notes where it was called, and fails wherever `allowed` does not list."""

    def __init__(self):
        self.calls, self.allowed = [], None

    def __call__(self, x):
        self.calls.append(key := x.tobytes())
        if self.allowed is not None and key not in self.allowed:
            if key[0] % 2:
                return np.nan
            raise ZeroDivisionError("the mesh is degenerate")
        return 100 * solvers.ridges(x)


def run(likelihood, **options):
    settings = {"num_chains": 1, "num_samples": 40, "num_warmup": 0, "progress": False}
    settings["plan"] = None
    return sample(
        jax.random.key(0), likelihood, mean=MEAN, cov=COV, **settings | options
    )


@harness.short
@harness.expects(".* found no valid point")
@pytest.mark.parametrize(
    "options", [{"num_proposals": 1}, {"num_proposals": 2, "max_rounds": 5}]
)
def test_the_draws_are_the_serial_runs_whatever_fails_beside_them(
    options, dtype, monkeypatch
):
    solver, batches = Sharp(), []
    serial = run(host(solver), **options)
    assert serial.num_evaluations == len(solver.calls)
    needed, solver.calls = solver.calls, []
    call = on_host._Callback.__call__
    monkeypatch.setattr(
        on_host._Callback, "__call__", lambda *x: batches.append(0) or call(*x)
    )
    solver.allowed = set(needed)
    with ThreadPoolExecutor(8) as pool:
        ahead = run(host(solver, pool, 8), **options)
        jax.tree.map(np.testing.assert_array_equal, *map(everything, (serial, ahead)))
        assert ahead.num_evaluations == len(solver.calls) > len(needed)
        assert len(batches) < 0.5 * serial.info.num_rounds.sum()
        solver.allowed -= {next(key for key in needed[20:] if key[0] % 2 == 0)}
        with pytest.raises(ZeroDivisionError, match="degenerate"):
            run(host(solver, pool, 8), **options)


def test_the_kernel_looks_ahead_too_and_under_a_linear_map():
    def draws(inner):
        algorithm = mess(
            linear(lambda x: 2 * x, inner), mean=MEAN, cov=COV, num_proposals=1
        )
        return harness.run(algorithm, MEAN, 20)

    serial, ahead = Sharp(), Sharp()
    with ThreadPoolExecutor(4) as pool:
        both = draws(host(serial)), jax.device_get(draws(host(ahead, pool, 4)))
    jax.tree.map(np.testing.assert_array_equal, *both)
    assert len(ahead.calls) > len(serial.calls)


def test_workers_need_an_executor():
    with pytest.raises(ValueError, match="ThreadPoolExecutor"):
        host(solvers.ridges, num_workers=4)
    with pytest.raises(ValueError, match="num_workers"):
        host(solvers.ridges, num_workers=0)
