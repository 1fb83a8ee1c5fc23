"""Hundreds of chains, and averages that keep no draws."""

import functools
import time
from collections.abc import Callable
from typing import Any

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import mess_jax
from benchmarks import measure
from benchmarks.report import Report

_STEPS = 128


class Counted:
    """A likelihood that counts its evaluations in batches, wasted ones too."""

    def __init__(self, function: Callable) -> None:
        self._function = function
        self._mark = jax.custom_batching.custom_vmap(lambda x: x)

        @self._mark.def_vmap
        def _(size: int, _: Any, rows: jax.Array) -> tuple[jax.Array, bool]:
            jax.debug.callback(lambda: self._counts.append(size))
            return rows, True

        self._counts: list[int] = []

    def __call__(self, position: jax.Array) -> jax.Array:
        return self._function(self._mark(position))

    @property
    def sizes(self) -> list[int]:
        jax.effects_barrier()
        return self._counts

    @property
    def total(self) -> int:
        return sum(self.sizes)


def _sample(loglikelihood: Callable, prior: Any, count: int, **options: Any) -> Any:
    schedule = {"num_warmup": 0, "num_samples": 1, "thin": _STEPS, "num_proposals": 1}
    options = schedule | {"num_chains": count, "progress": False} | options
    return mess_jax.sample(jax.random.key(0), loglikelihood, prior=prior, **options)


def _second_call(count: int) -> float:
    problem = mess_jax.problems.SoluteTransport()
    call = functools.partial(_sample, problem.loglikelihood, problem.prior, count)
    return [measure.timed(call)[1] for _ in range(2)][1]


def run_scaling(report: Report) -> None:
    rows = []
    for count in [4, 32, 128, 512, 4096][: report.size(5, 1)]:
        seconds, peak = measure.in_fresh_process(_second_call, count)
        each = 1e6 * seconds / (count * _STEPS)
        rows.append([f"{count:,}", f"{seconds:.2f}", f"{each:.1f}", f"{peak:,.0f}"])
    report.table("chains", ["Chains", "Seconds", "µs a step", "Peak MiB"], rows)


def run_batches(report: Report) -> None:
    count, rng = report.size(512, 40), np.random.default_rng(0)
    solute = mess_jax.problems.SoluteTransport()
    counted = Counted(lambda x: solute.loglikelihood(x))
    waste = _sample(counted, solute.prior, count, thin=100).num_evaluations - count
    waste = counted.total / waste

    design = jnp.asarray(rng.normal(0, 400**-0.5, (1000, 400)))
    data = design @ rng.standard_normal(400) + rng.standard_normal(1000)

    def loglikelihood(x: jax.Array) -> jax.Array:
        return -jnp.sum((design @ x - data) ** 2) / 2

    prior = mess_jax.priors.diagonal(np.zeros(400), 1.0)
    starts = _sample(loglikelihood, prior, count).samples[:, 0]
    peer = blackjax.elliptical_slice(
        loglikelihood, mean=jnp.zeros(400), cov=jnp.ones(400)
    )

    @jax.jit
    def theirs() -> Any:
        def step(states: Any, key: jax.Array) -> tuple[Any, None]:
            return jax.vmap(peer.step)(jax.random.split(key, count), states)[0], None

        keys = jax.random.split(jax.random.key(0), _STEPS)
        return jax.lax.scan(step, jax.vmap(peer.init)(starts), keys)[0]

    def ours() -> Any:
        return _sample(loglikelihood, prior, count, initial_positions=starts).samples

    jax.block_until_ready([ours(), theirs()])
    rates = measure.interleaved({"ours": (1, ours), "theirs": (1, theirs)}, 2)
    rows = [
        ["Evaluations made over those needed, on solute transport", f"{waste:.2f}"],
        [
            "Steps a second over `elliptical_slice` under `vmap`, 1,000 x 400 product",
            f"{rates['ours'] / rates['theirs']:.2f}",
        ],
    ]
    report.table("batches", ["512 chains at M = 1", "Ratio"], rows)


def run_recycling(report: Report) -> None:
    """Over many keys, the variance of a mean of the draws, and of the recycled one."""
    problems = {
        "GP regression": mess_jax.problems.GPRegression.simulate(dimension=20),
        "Logistic regression": mess_jax.problems.LogisticRegression.simulate(),
    }
    rows = [
        [name, *_recycling(problem, report.size(100, 3))]
        for name, problem in problems.items()
    ]
    header = ["Posterior", "Variance of a mean falls by", "Stated over actual error"]
    report.table("recycling", header, rows)


def _recycling(problem: Any, num_keys: int) -> list[str]:
    model = {"prior": problem.prior, "progress": False, "num_proposals": 16}
    fit = mess_jax.fit_reference(jax.random.key(0), problem.loglikelihood, **model)
    model |= {"reference": fit, "transition": "uniform", "expectations": jnp.asarray}
    runs = [
        mess_jax.sample(jax.random.key(seed), problem.loglikelihood, **model)
        for seed in range(num_keys)
    ]
    plain = np.var([run.samples.mean(axis=(0, 1)) for run in runs], 0, ddof=1)
    means, _, errors = np.swapaxes([run.expectations for run in runs], 0, 1)
    actual = means.var(axis=0, ddof=1)
    return [
        f"{np.mean(plain / actual):.1f}",
        f"{np.mean(errors**2 / actual) ** 0.5:.2f}",
    ]


def _maps(side: int, num_steps: int) -> tuple[Any, np.ndarray, float]:
    prior = mess_jax.priors.stationary(
        lambda r: (1 + r / 0.06) * jnp.exp(-r / 0.06), (side, side), 1 / side
    )
    rng, truth = np.random.default_rng(0), np.asarray(prior.sample(jax.random.key(1)))
    sites = tuple(rng.integers(side, size=(2, 40)))
    readings = truth[sites] + rng.normal(0, 0.2, 40)

    def loglikelihood(field: jax.Array) -> jax.Array:
        return -jnp.sum((field[sites] - readings) ** 2) / (2 * 0.2**2)

    began = time.process_time()
    result = _sample(
        loglikelihood,
        prior,
        2,
        reference="laplace",
        num_warmup=50,
        num_samples=4,
        thin=num_steps // 4,
        num_proposals=4,
        transition="uniform",
        expectations=jnp.asarray,
    )
    return result.expectations, truth, time.process_time() - began


def run_maps(report: Report) -> None:
    sizes = report.size(512, 32), report.size(1000, 8)
    (found, truth, seconds), peak = measure.in_fresh_process(_maps, *sizes)
    figure = Figure(figsize=(10, 3), layout="constrained")
    panels = {
        "True field": truth,
        "Posterior mean": found.mean,
        "Posterior sd": found.sd,
    }
    for axes, (title, values) in zip(
        figure.subplots(1, 3), panels.items(), strict=True
    ):
        style = {"cmap": "RdBu_r", "vmin": -3, "vmax": 3} if "sd" not in title else {}
        figure.colorbar(axes.imshow(values, **style))
        axes.set(title=title, xticks=[], yticks=[])
    report.figure("maps", figure)
    error = f"{np.median(found.standard_error / found.sd):.3f}"
    header = ["CPU seconds", "Peak MiB", "Standard error of a mean, in sds"]
    report.table("maps", header, [[f"{seconds:.0f}", f"{peak:,.0f}", error]])
