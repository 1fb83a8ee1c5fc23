"""Run each sampler on each model in a fresh process, and tabulate."""

import os
from unittest import mock

import numpy as np

from benchmarks import data, measure
from benchmarks.real import held_out, posteriordb, runs
from benchmarks.real.runs import GOAL, Outcome
from benchmarks.report import Report

_NUM_KEYS = 3


def _race(sampler: str, name: str, seed: int) -> Outcome:
    """NumPyro needs a device for each parallel chain."""
    devices = runs.CHAINS if sampler == "NUTS" else 1
    with mock.patch.dict(os.environ, JAX_NUM_CPU_DEVICES=str(devices)):
        outcome = measure.in_fresh_process(runs.run, sampler, name, seed)[0]
    print(name, sampler, seed, outcome[:3], flush=True)
    return outcome


def _row(name: str, num_keys: int) -> list[str]:
    pairs = [[_race(x, name, seed) for x in runs.SAMPLERS] for seed in range(num_keys)]
    seconds, sizes = np.median([[x[:2] for x in pair] for pair in pairs], axis=0).T
    cells = [
        f"{time:.1f}" + (f" (ESS {ess:.0f})" if ess < GOAL else "")
        for time, ess in zip(seconds, sizes, strict=True)
    ]
    clean = sum(ours.ess >= GOAL and not ours.num_warnings for ours, _ in pairs)
    return [name, *cells, f"{seconds[1] / seconds[0]:.2f}", f"{clean} of {num_keys}"]


def run(report: Report) -> None:
    has_data = data.posteriordb("garch") is not None
    names = [*(posteriordb.MODELS if has_data else ()), *held_out.MODELS]
    count = report.size(_NUM_KEYS, 1)
    rows = [_row(name, count) for name in names[-report.size(len(names), 1) :]]
    header = ["Model", *runs.SAMPLERS, "NUTS over ours", "Keys that met the goal"]
    report.table("numpyro", header, rows)


PARTS = {"numpyro": run}
