"""Site moves on sparse priors of growing size."""

import functools
import time

import jax

import mess_jax
from benchmarks import measure, models
from benchmarks.report import Report


def run(report: Report) -> None:
    rows = []
    for side in (10,) if report.is_quick else (100, 500):
        (built, planned, sweep), peak = measure.in_fresh_process(_time_sparse, side)
        figures = (
            f"{built:.1f}",
            f"{planned:.0f}",
            f"{1e3 * sweep:.1f}",
            f"{1e9 * sweep / side**2:.0f}",
        )
        rows.append([f"{side} x {side}", *figures, f"{peak:,.0f}"])
    header = ["Grid", "Factorise, s", "Plan, s", "Sweep, ms", "ns a site", "Peak MiB"]
    report.table("sparse", header, rows)


def _time_sparse(side: int) -> tuple[float, float, float]:
    began = time.perf_counter()
    posterior, key = models.markov_field(side), jax.random.key(0)
    built = time.perf_counter() - began
    model = {"prior": posterior.prior, "progress": False}
    plan, planned = measure.timed(
        lambda: mess_jax.make_plan(key, posterior.loglikelihood, **model)
    )
    assert "passes over all sites" in " ".join(str(plan).split()) or side < 100
    sample = functools.partial(
        mess_jax.sample,
        key,
        posterior.loglikelihood,
        plan=plan,
        num_chains=2,
        num_warmup=0,
        thin=1,
        transform=models.some_entries,
        **model,
    )
    size = 4_000_000 // max(side, 100) ** 2
    _, short, long = (
        measure.timed(lambda n=n: sample(num_samples=n))[1] for n in (1, 1, 1 + size)
    )
    return built, planned, (long - short) / size
