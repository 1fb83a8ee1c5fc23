"""Hundreds of chains, and averages that keep no draws."""

import functools
from collections.abc import Callable
from typing import Any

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


def _maps(side: int, num_steps: int) -> tuple[Any, np.ndarray]:
    prior = mess_jax.priors.stationary(
        lambda r: (1 + r / 0.06) * jnp.exp(-r / 0.06), (side, side), 1 / side
    )
    rng, truth = np.random.default_rng(0), np.asarray(prior.sample(jax.random.key(1)))
    sites = tuple(rng.integers(side, size=(2, 40)))
    readings = truth[sites] + rng.normal(0, 0.2, 40)

    def loglikelihood(field: jax.Array) -> jax.Array:
        return -jnp.sum((field[sites] - readings) ** 2) / (2 * 0.2**2)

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
    return result.expectations, truth


def draw_maps(report: Report) -> None:
    sizes = report.size(512, 32), report.size(1000, 8)
    found, truth = _maps(*sizes)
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
