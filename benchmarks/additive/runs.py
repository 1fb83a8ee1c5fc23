"""Time the whole call on additive models. Each run has a fresh process."""

import functools
import time
from collections.abc import Callable

import jax
import numpy as np

import mess_jax
from benchmarks import data, measure, report
from benchmarks.additive import models

MODELS: dict[str, Callable[[], models.Additive]] = {
    "Scotland": models.scotland,
    "Tokyo": models.tokyo,
    "Leukaemia": models.leukaemia,
    "Loa loa": models.loa_loa,
    "Zambia, `random_walk`": models.zambia,
    "Zambia, bases in the design": functools.partial(models.zambia, "basis"),
    "Zambia, `from_factor`": functools.partial(models.zambia, "from_factor"),
    "Zambia, a jittered precision": functools.partial(models.zambia, "precision"),
    "Dogfish, presence": functools.partial(models.dogfish, False),
    "Dogfish, catch": functools.partial(models.dogfish, True),
}


def run(name: str, seed: int) -> tuple[float, int, float]:
    """Return the CPU seconds, the warnings, and the largest gap from a reported figure.

    The gap is in posterior standard deviations.
    """
    began = time.process_time()
    likelihood, prior, reported = MODELS[name]()
    with measure.sampling_warnings() as caught:
        result = mess_jax.sample(
            jax.random.key(seed),
            likelihood,
            prior=prior,
            target_ess=400,
            progress=False,
        )
    pairs = ((function(result.samples), value) for function, value in reported.values())
    gap = max((abs(x.mean() - value) / x.std() for x, value in pairs), default=np.nan)
    return time.process_time() - began, len(caught), float(gap)


def whole_calls(out: report.Report) -> None:
    rows, names = [], list(MODELS)[: out.size(len(MODELS), 1)]
    for name in names if data.has_additive() else []:
        runs = [measure.reported(run, name, seed) for seed in range(out.size(3, 1))]
        seconds, warnings, gaps = np.transpose([found for found, _ in runs])
        rows.append(
            [
                name,
                "; ".join(f"{x:.0f}" for x in seconds),
                f"{max(peak for _, peak in runs) / 2**10:.1f}",
                f"{np.sum(warnings == 0)} of {len(runs)}",
                "" if np.isnan(gaps[0]) else f"{gaps.max():.2f}",
            ]
        )
    header = "Model", "CPU seconds", "Peak GiB", "Keys with no warning", "Largest gap"
    out.table("additive", header, rows)


PARTS = {"calls": whole_calls}
