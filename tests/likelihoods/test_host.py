import contextlib
import functools
import multiprocessing
import threading
import time
import traceback
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, ThreadPoolExecutor

import chex
import distributed
import jax
import numpy as np
import pytest

from mess_jax import SamplingWarning, mess, problems, sample
from mess_jax._running.progress import Progress
from mess_jax.likelihoods import batched, host, linear
from tests import harness
from tests.harness import COV, LIMIT, MEAN
from tests.likelihoods import solvers
from tests.likelihoods.short import short_run, short_sample

pytestmark = pytest.mark.long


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
        client.wait_for_workers(1)  # Dask cannot close while it replaces a dead one


def test_the_kernel_gives_the_plain_draws_in_scan():
    expected = short_run(harness.ridges)
    chex.assert_trees_all_close(short_run(host(solvers.ridges)), expected, atol=1e-9)
    nested = linear(lambda x: x / 2, host(lambda y: solvers.ridges(2 * y)))
    chex.assert_trees_all_close(short_run(nested), expected, atol=1e-9)


def test_chains_under_vmap_pass_the_exactness_harness(dtype):
    algorithm = mess(host(solvers.ridges), mean=MEAN, cov=COV, num_proposals=4)
    assert harness.invariance_score(algorithm, 5000, 3, batch_size=50) < LIMIT


@harness.short
def test_a_rounds_proposals_and_all_chains_are_in_flight_together():
    barrier, calls = threading.Barrier(12, timeout=60), []

    def meets_the_others(position):
        calls.append(position)
        if 2 < len(calls) <= 2 + 2 * 12:  # the others are at the starts and the ends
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
    assert len(calls) == 2 + 2 * 12 + 4
    assert calls[-1]["field"].shape == (300, 300)
    assert calls[-1]["field"].dtype == np.float32


@harness.short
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

        def fail_after_one_chunk(self, done, total=None):
            updates.append(done)
            if fate and len(updates) == 2:
                flag.write_text(fate)

        monkeypatch.setattr(Progress, "update", fail_after_one_chunk)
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


def draw(function, **options):
    options = {"cov": np.ones(1), "num_proposals": 1, "num_samples": 600} | options
    return sample(
        jax.random.key(0), function, num_warmup=30, progress=False, **options
    ).samples


@pytest.mark.parametrize(
    "wrap", [lambda f: f, lambda f: linear(lambda x: x, batched(f, 1))]
)
def test_a_large_value_keeps_its_float64_digits(float32, wrap):
    likelihood = wrap(host(lambda x: -0.5 * float(np.sum((x - 1) ** 2)) - 1e8))
    start = np.zeros(1, np.float32)
    draws = draw(likelihood, initial_position=start, num_proposals=2)
    assert harness.moment_score(draws, 0.5, 0.5**0.5) < LIMIT
    draws = harness.run(mess(likelihood, cov=np.ones(1)), start, 2000)[0]
    assert draws.dtype == np.float32
    assert harness.moment_score(draws[None], 0.5, 0.5**0.5) < LIMIT


def test_a_masked_value_is_off_the_slice(float32):
    flux = np.ma.masked_values([1.0, 1.1, -999, 0.9], -999)

    def solver(x):
        with np.errstate(invalid="ignore"):
            return -0.5 * np.sum((np.log(flux / x[0]) / 0.3) ** 2) - 5

    grid = np.linspace(0.2, 3, 500)
    weights = np.exp([solver([x]) - (x - 1) ** 2 / 2 for x in grid])
    with pytest.warns(SamplingWarning, match="masked"):
        draws = draw(host(solver), mean=1.0)
    assert harness.mean_score(draws, np.average(grid, weights=weights)) < LIMIT


@pytest.mark.parametrize("is_hidden", [False, True])
def test_with_no_executor_a_solver_is_called_one_at_a_time(float32, is_hidden):
    scratch = {}

    def solver(x):
        scratch["x"] = x[0]
        time.sleep(1e-5)
        return -2 * (scratch["x"] - 1) ** 2

    draws = draw((lambda x: host(solver)(x)) if is_hidden else host(solver))
    assert harness.moment_score(draws, 0.8, 0.2**0.5) < LIMIT


@harness.short
def test_a_solver_may_itself_run_a_sampler():
    inner = host(lambda x: -(x[0] ** 2))
    outer = host(lambda x: draw(inner, num_samples=1).sum() - x[0] ** 2)
    assert np.isfinite(jax.jit(outer)(np.ones(1)))


@harness.short
@harness.expects(".* found no valid point")
@pytest.mark.parametrize("is_racing", [False, True])
def test_a_likelihood_that_is_not_deterministic_is_named(is_racing):
    rng, scratch = np.random.default_rng(0), {}

    def solver(x):
        scratch["x"] = x[0]
        time.sleep(1e-3 * is_racing)
        return -2 * scratch["x"] ** 2 + (0 if is_racing else rng.normal())

    with (
        ThreadPoolExecutor(8) as pool,
        pytest.warns(SamplingWarning, match="not deterministic"),
    ):
        draw(host(solver, pool), num_samples=5, num_proposals=2, max_rounds=5)


def test_darcy_flow_tells_that_it_runs_on_the_host():
    problem = problems.DarcyFlow([[0.5, 0.5]], [0.1], dimension=2)
    with pytest.raises(ValueError, match="host likelihood has no gradient"):
        draw(problem.loglikelihood, cov=None, prior=problem.prior, reference="laplace")


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="ThreadPoolExecutor"):
        host(solvers.ridges, num_workers=4)
    with pytest.raises(ValueError, match="num_workers"):
        host(solvers.ridges, num_workers=0)
    with pytest.raises(ValueError, match="real scalar"):
        short_sample(host(lambda x: x))
    with pytest.raises(TypeError, match="get_executor"):
        host(solvers.ridges, 4)
    forking = ProcessPoolExecutor(1, multiprocessing.get_context("fork"))
    with forking, pytest.raises(ValueError, match="spawn"):
        host(solvers.ridges, forking)
