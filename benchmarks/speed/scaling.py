"""Time and memory as a field grows, and as a thinned run lengthens."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np

import mess_jax
from benchmarks import measure
from benchmarks.report import Report


def run(report: Report) -> None:
    rows = []
    for side in (16,) if report.is_quick else (128, 256, 512, 1024):
        seconds, peak = measure.in_fresh_process(_field_step, side)
        size = side**2
        unit = 1e9 * seconds / (size * math.log2(size))
        rows.append(
            [f"{side} x {side}", f"{1e3 * seconds:.1f}", f"{unit:.1f}", f"{peak:.0f}"]
        )
    report.table(
        "field size", ["Grid", "ms a step", "ns / (n log₂ n)", "Peak MiB"], rows
    )
    if not report.is_quick:
        rows = [
            [f"{1000 * thin:,}", f"{measure.in_fresh_process(_thinned, thin)[1]:.0f}"]
            for thin in (10, 1000)
        ]
        report.table("run length", ["Steps, for 1000 draws", "Peak MiB"], rows)


def _field_step(side: int) -> float:
    prior = mess_jax.priors.stationary(
        lambda r: np.exp(-r / 0.1), (side, side), 1 / side
    )
    sites, steps = slice(None, None, side // 4), min(2**25 // side**2, 500)
    run = functools.partial(
        mess_jax.sample,
        jax.random.key(0),
        lambda field: -2 * jnp.sum((field[sites, sites] - 1) ** 2),
        prior=prior,
        num_chains=1,
        num_warmup=0,
        num_samples=2,
        progress=False,
    )
    run()
    return measure.timed(lambda: run(thin=steps // 2))[1] / steps


def _thinned(thin: int) -> None:
    mess_jax.sample(
        jax.random.key(0),
        lambda x: -jnp.sum(x**2),
        cov=np.ones(20),
        num_chains=1,
        num_warmup=0,
        thin=thin,
        progress=False,
    )
