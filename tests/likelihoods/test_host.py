import contextlib
import functools
import multiprocessing
import threading
import traceback
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, ThreadPoolExecutor

import chex
import distributed
import jax
import numpy as np
import pytest

from mess_jax import mess, sample
from mess_jax._driver.progress import Progress
from mess_jax.likelihoods import host, linear
from tests import harness
from tests.harness import COV, LIMIT, MEAN
from tests.likelihoods import solvers
from tests.likelihoods.short import short_run, short_sample


@contextlib.contextmanager
def processes():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        yield pool


@contextlib.contextmanager
def dask():
    with (
        distributed.LocalCluster(
            host="127.0.0.1",
            n_workers=1,
            threads_per_worker=2,
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"allowed_failures": 0, "dashboard": False},
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client.get_executor()


def test_the_kernel_gives_the_plain_draws_in_scan():
    expected = short_run(harness.ridges)
    chex.assert_trees_all_close(short_run(host(solvers.ridges)), expected, atol=1e-9)
    nested = linear(lambda x: x / 2, host(lambda y: solvers.ridges(2 * y)))
    chex.assert_trees_all_close(short_run(nested), expected, atol=1e-9)


def test_chains_under_vmap_pass_the_exactness_harness():
    algorithm = mess(host(solvers.ridges), mean=MEAN, cov=COV, num_proposals=4)
    assert harness.invariance_score(algorithm, 5000, 3, batch_size=50) < LIMIT


def test_a_rounds_proposals_and_all_chains_are_in_flight_together():
    barrier, calls = threading.Barrier(12, timeout=60), []

    def meets_the_others(position):
        calls.append(position)
        if len(calls) > 1:  # the first is the start
            barrier.wait()
        return 0.0

    with ThreadPoolExecutor(12) as pool:
        sample(
            jax.random.key(0),
            host(meets_the_others, pool),
            cov=1.0,
            initial_position={
                "field": np.zeros((300, 300), np.float32),
                "rate": np.float32(1),
            },
            num_proposals=3,
            num_warmup=0,
            num_samples=2,
            progress=False,
        )
    assert len(calls) == 1 + 2 * 12
    assert calls[-1]["field"].shape == (300, 300)
    assert calls[-1]["field"].dtype == np.float32


@pytest.mark.parametrize(
    ("make_executor", "death"),
    [(processes, BrokenExecutor), (dask, distributed.KilledWorker)],
)
def test_a_checkpoint_survives_an_exception_and_a_dead_worker(
    make_executor, death, tmp_path, monkeypatch
):
    flag, directory = tmp_path / "flag", tmp_path / "run"
    function = functools.partial(solvers.fragile, flag)

    def run(executor, fate=None):
        flag.unlink(missing_ok=True)
        updates = []

        def fail_after_one_leg(self, done):
            updates.append(done)
            if fate and len(updates) == 2:
                flag.write_text(fate)

        monkeypatch.setattr(Progress, "update", fail_after_one_leg)
        return short_sample(host(function, executor), 8, checkpoint=directory), updates

    with make_executor() as executor:
        with pytest.raises(ZeroDivisionError, match="degenerate") as caught:
            run(executor, "raise")
        assert "in fragile" in "".join(traceback.format_exception(caught.value))
        with pytest.raises(death):
            run(executor, "die")
    with make_executor() as executor:
        draws, updates = run(executor)
    assert updates[0] == 2
    np.testing.assert_allclose(draws, short_sample(harness.ridges, 8), atol=1e-9)


def test_under_jit_an_exception_keeps_its_message_and_traceback(tmp_path):
    (tmp_path / "flag").write_text("raise")
    likelihood = host(functools.partial(solvers.fragile, tmp_path / "flag"))
    with pytest.raises(Exception, match=r"(?s)in fragile.*the mesh is degenerate"):
        jax.block_until_ready(jax.jit(likelihood)(MEAN))


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="real scalar"):
        short_sample(host(lambda x: x))
    with pytest.raises(TypeError, match="get_executor"):
        host(solvers.ridges, 4)
    forking = ProcessPoolExecutor(1, multiprocessing.get_context("fork"))
    with forking, pytest.raises(ValueError, match="spawn"):
        host(solvers.ridges, forking)
