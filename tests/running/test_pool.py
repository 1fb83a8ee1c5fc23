"""A pool of workers is kept busy, and changes nothing about the draws."""

import re
import threading
import time
import zlib
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

import mess_jax
from mess_jax.likelihoods import host, simulator
from mess_jax.likelihoods.ledger import share_workers
from tests import harness
from tests.harness import COV, LIMIT, MEAN
from tests.job import everything
from tests.likelihoods import solvers
from tests.likelihoods.test_host import dask, processes

KEY = jax.random.key(0)


def curved(x):
    return -0.5 * np.sum(((solvers.bent(x) - 0.5) / 0.1) ** 2, axis=0)


class Recording:
    """Notes its calls, takes a time that `seed` sets, and fails once if it is told."""

    def __init__(self, function=curved, seed=None, fails_at=None):
        self._function, self._seed, self._fails_at = function, seed, fails_at
        self.finished, self._count, self._lock = [], 0, threading.Lock()

    def __call__(self, x):
        with self._lock:
            self._count = number = self._count + 1
        if number == self._fails_at:
            raise ZeroDivisionError("the mesh is degenerate")
        if self._seed is not None:
            time.sleep(zlib.crc32(x.tobytes(), self._seed) % 4 / 2000)
        self.finished.append(x.tobytes())
        return self._function(x)


def run(function, num_workers, **options):
    options = {"cov": np.ones(2), "progress": False} | options
    with ThreadPoolExecutor(num_workers) as pool:
        return mess_jax.sample(KEY, host(function, pool), **options)


def assert_same(first, second):
    jax.tree.map(np.testing.assert_array_equal, everything(first), everything(second))


def test_rounds_are_counted_as_the_workers_would_take_the_solves():
    assert share_workers([[1, 1, 1], [1]], 4) == [2, 1, 1]
    assert share_workers([[3, 3], [3]], 4) == [4, 4, 1]
    assert share_workers([[], []], 4) == []


@pytest.mark.long
def test_the_default_call_fills_the_pool_and_is_right(dtype):
    solver = Recording()
    result = run(solver, 32)
    assert result.logdensity.shape[0] == 32
    assert harness.plane_score(result.samples, curved) < LIMIT
    assert harness.plane_score(1.1 * result.samples, curved) > LIMIT
    table = result.summary()
    assert min(table["ess_bulk"].min(), table["ess_tail"].min()) >= 400
    assert result.pool.num_solves == len(solver.finished) == result.num_evaluations
    assert 1 <= 32 * result.pool.num_rounds / result.pool.num_solves < 2
    assert 0 < result.pool.busy_share < 1
    assert "32 chains on 32 workers should take about" in " ".join(result.plan.reasons)
    assert f"{result.pool.num_rounds:,} serial rounds" in repr(table)


@pytest.mark.long
@harness.short
def test_more_solves_are_under_way_than_the_machine_has_cores():
    barrier = threading.Barrier(96, timeout=120)

    def meets_the_others(x):
        if x.any():  # every chain starts at zero
            barrier.wait()
        return 0.0

    options = {"num_proposals": 1, "num_chains": 96, "num_samples": 2, "num_warmup": 0}
    solver = Recording(meets_the_others)
    result = run(solver, 96, initial_position=np.zeros(2), **options)
    assert not barrier.broken
    assert result.pool.num_rounds < 10


@pytest.mark.long
def test_the_draws_do_not_depend_on_which_solve_ends_first():
    results = [run(Recording(seed=seed), 8, target_ess=100) for seed in (1, 2)]
    assert_same(*results)


@pytest.mark.long
@harness.short
def test_chains_on_a_pool_make_the_draws_that_they_make_without_one():
    options = {"mean": MEAN, "cov": COV, "num_proposals": 2, "num_chains": 3}
    options |= {"num_samples": 70, "num_warmup": 5, "thin": 2, "progress": False}
    alone = mess_jax.sample(KEY, host(solvers.ridges), **options)
    pooled = run(solvers.ridges, 5, **options)
    np.testing.assert_allclose(pooled.samples, alone.samples, atol=1e-9)
    assert pooled.num_evaluations == alone.num_evaluations
    assert alone.pool is None


@pytest.mark.long
@pytest.mark.parametrize("share", [0.2, 0.9])
def test_a_failure_loses_no_solve_and_another_pool_goes_on(share, tmp_path):
    whole = run(solver := Recording(), 8, target_ess=100)
    first = Recording(fails_at=int(share * len(solver.finished)))
    with pytest.raises(ZeroDivisionError, match="degenerate"):
        run(first, 8, target_ess=100, checkpoint=tmp_path)
    resumed = run(second := Recording(), 3, target_ess=100, checkpoint=tmp_path)
    assert_same(resumed, whole)
    assert resumed.pool.num_workers == 3
    # A few solves are repeated on purpose, to check that the function is the same.
    assert len(set(first.finished) & set(second.finished)) <= 8 + 4


@pytest.mark.long
@harness.short
@pytest.mark.parametrize("make_executor", [processes, dask])
def test_the_default_call_runs_on_processes_and_on_dask(make_executor):
    options = {"mean": MEAN, "cov": COV, "max_evaluations": 4000, "num_samples": 16}
    with make_executor() as executor:
        likelihood = host(solvers.ridges, executor, num_workers=8)
        result = mess_jax.sample(KEY, likelihood, progress=False, **options)
    assert_same(result, run(solvers.ridges, 8, **options))


@pytest.mark.long
@pytest.mark.parametrize("kind", ["adjoint", "simulator", "evidence"])
def test_every_stage_of_a_job_uses_the_workers(kind):
    def loglikelihood(outputs):
        return -2 * ((outputs - 1) ** 2).sum()

    def with_gradient(x):
        return loglikelihood(x), -4 * (x - 1)

    with ThreadPoolExecutor(16) as pool:
        likelihood = {
            "adjoint": host(with_gradient, pool, jac=True),
            "simulator": simulator(np.copy, loglikelihood, executor=pool),
            "evidence": host(loglikelihood, pool),
        }[kind]
        options = {"evidence": kind == "evidence", "progress": False}
        result = mess_jax.sample(KEY, likelihood, cov=np.ones(3), **options)
    assert harness.moment_score(result.samples, 0.8, 0.2**0.5) < LIMIT
    assert result.pool.num_solves > 8 * result.pool.num_rounds
    if result.evidence:
        log_z, error = result.evidence
        assert abs(log_z - 3 * (np.log(0.2) / 2 - 0.4)) < LIMIT * error


@pytest.mark.long
def test_progress_gives_the_time_left_for_the_whole_job(capsys, monkeypatch):
    monkeypatch.setattr("mess_jax._running.progress._LOG_SECONDS", 0)
    run(curved, 4, target_ess=100, progress=True)
    lines = capsys.readouterr().err
    assert re.search(r"Planning.*whole job: (about|at least) \d\d:\d\d left", lines)
