"""Steps a second, case by case, against the project's targets."""

import functools
import multiprocessing
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from typing import Any

import blackjax
import jax
import jax.numpy as jnp
import numpy as np

import mess_jax
from benchmarks import data, measure, peers
from benchmarks.report import JAX_VERSION, Report
from benchmarks.speed.sweep import Ours, quarter_turn
from mess_jax import likelihoods

KEY = jax.random.key(0)
Rows = Iterator[list[str]]


def run(report: Report) -> None:
    parts = _kernel, _driver, _linear, _waiting_host, _solving_host
    rows = [row for part in parts for row in part(report)]
    report.table(f"targets, JAX {JAX_VERSION}", ["Case", "Target", "Measured"], rows)


def _speeds(report: Report, runs: dict[Any, tuple[int, Any]], repeats: int = 5) -> dict:
    for _, function in runs.values():
        jax.block_until_ready(function())
    return measure.interleaved(runs, report.size(repeats, 1))


def _in_scan(
    algorithm: Any, start: jax.Array, steps: int, num_chains: int = 1
) -> tuple:
    """One jitted scan that keeps every position, under `vmap` for several chains."""
    scan, state = peers.scanned(algorithm, steps), algorithm.init(start)
    if num_chains == 1:
        return steps, functools.partial(scan, KEY, state)
    keys = jax.random.split(KEY, num_chains)
    return steps, functools.partial(jax.jit(jax.vmap(scan, (0, None))), keys, state)


def _in_sample(likelihood: Any, steps: int, **options: Any) -> tuple:
    return steps, functools.partial(Ours(likelihood, **options), steps)


def _kernel(report: Report) -> Rows:
    problem = data.problem("solute transport")
    start = problem.prior.sample(KEY)
    mess = functools.partial(mess_jax.mess, problem.loglikelihood, prior=problem.prior)

    def time_ratio(ours: Any, other: Any, steps: int) -> str:
        pair = {0: ours, 1: other}
        steps = report.size(steps, 10)
        speeds = _speeds(report, {i: _in_scan(pair[i], start, steps) for i in pair}, 5)
        return f"{speeds[1] / speeds[0]:.2f}"

    def compile_time() -> float:
        algorithm = mess()
        state = algorithm.init(start)
        return measure.timed(lambda: algorithm.step.lower(KEY, state).compile())[1]

    seconds = np.median([compile_time() for _ in range(report.size(3, 1))])
    yield ["Tracing and compiling the default kernel, s", "< 2", f"{seconds:.2f}"]
    yield [
        "Kernel at M = 1, time over BlackJAX's",
        "≤ 1",
        time_ratio(mess(num_proposals=1), peers.elliptical_slice(problem), 8000),
    ]
    if report.is_quick:
        return
    yield [
        "Angular at M = 50, time over uniform",
        "≤ 1.2",
        time_ratio(
            *(mess(num_proposals=50, transition=t) for t in ("angular", "uniform")),
            2500,
        ),
    ]
    yield [
        "Sinkhorn with sin² at M = 10, time over uniform",
        "≤ 1.5",
        time_ratio(
            *(mess(num_proposals=10, transition=t) for t in (quarter_turn, "uniform")),
            5000,
        ),
    ]


def _driver(report: Report) -> Rows:
    cases = [
        ("logistic regression", 4, 2.5, 8000),
        ("GP regression", 4, 2.5, 8000),
        ("solute transport", 4, 2.5, 4000),
        ("Cox process", 1, 4, 2500),
        ("USPS classification", 1, 3, 2000),
    ]
    for name, num_chains, target, steps in cases[: report.size(5, 1)]:
        problem, steps = data.problem(name), report.size(steps, 10)
        peer = peers.elliptical_slice(problem)
        runs = {0: _in_scan(peer, problem.prior.sample(KEY), steps, num_chains)}
        for size in (1, 2, 4)[: report.size(3, 1)]:
            runs[size] = _in_sample(
                problem.loglikelihood,
                4 * steps,
                prior=problem.prior,
                num_chains=num_chains,
                num_proposals=size,
            )
        speeds = _speeds(report, runs)
        best = max(runs.keys() - {0}, key=speeds.__getitem__)
        yield [
            f"`sample`, {num_chains} chain{'s' * (num_chains > 1)}, {name}",
            f"≥ {target}",
            f"{speeds[best] / speeds[0]:.2f} (M = {best})",
        ]


def _linear(report: Report) -> Rows:
    rng, size = np.random.default_rng(0), report.size(1000, 10)
    operator = jnp.asarray(rng.standard_normal((2 * size, size)) / np.sqrt(size))
    truth, cov = jnp.asarray(rng.standard_normal(size)), jnp.ones(size)
    observed = operator @ truth + rng.standard_normal(2 * size)
    likelihood = likelihoods.linear(
        lambda x: operator @ x, lambda image: -jnp.sum((image - observed) ** 2) / 2
    )
    peer = blackjax.elliptical_slice(likelihood, mean=0.0, cov=cov)
    options = {"cov": cov, "num_proposals": 8}
    runs = {
        "peer": _in_scan(peer, truth, 100),
        "kernel": _in_scan(mess_jax.mess(likelihood, **options), truth, 300),
        "`sample`": _in_sample(
            likelihood, 3000, num_chains=1, initial_position=truth, **options
        ),
    }
    speeds = _speeds(report, runs, 3)
    for name in ("`sample`", "kernel"):
        ratio = speeds[name] / speeds["peer"]
        yield [f"`linear`, 2000 x 1000, M = 8, {name}", "≥ 8", f"{ratio:.1f}"]


def _on_host(
    report: Report, likelihood: Any, steps: dict[int, int], **options: Any
) -> tuple:
    """Steps a second and rounds, for one chain at each M."""
    samplers = {
        m: Ours(likelihood, num_chains=1, num_proposals=m, **options) for m in steps
    }
    runs = {}
    for size, sampler in samplers.items():
        length = report.size(steps[size], 2)
        runs[size] = length, functools.partial(sampler, length)
    return _speeds(report, runs, 3), {
        m: sampler.rounds for m, sampler in samplers.items()
    }


def _waiting_host(report: Report) -> Rows:
    def waits(position: np.ndarray) -> float:
        time.sleep(0.01)
        return -50 * np.sum(position**2)

    with ThreadPoolExecutor(8) as pool:
        speeds, rounds = _on_host(
            report,
            likelihoods.host(waits, pool),
            {1: 20, 8: 70},
            cov=np.ones(10),
            initial_position=np.full(10, 0.1),
        )
    case = "`host`, 8 threads, a 10 ms wait, M = 8"
    yield [f"{case}, over M = 1", "≥ 2.5", f"{speeds[8] / speeds[1]:.2f}"]
    overhead = 1 / (speeds[8] * rounds[8] * 0.01)
    yield [f"{case}, time over rounds x 10 ms", "≤ 1.15", f"{overhead:.2f}"]


def _solving_host(report: Report) -> Rows:
    if report.is_quick:
        return
    problem = mess_jax.problems.DarcyFlow.simulate(dimension=64)
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        speeds, rounds = _on_host(
            report,
            likelihoods.host(problem.python_loglikelihood, pool),
            {1: 40, 2: 60},
            prior=problem.prior,
            initial_position=problem.truth,
        )
    yield [
        "`host`, 2 processes, Darcy flow on 64 x 64, M = 2 over M = 1",
        "≥ 1.4",
        f"{speeds[2] / speeds[1]:.2f} (rounds {rounds[1]:.1f} to {rounds[2]:.1f})",
    ]
