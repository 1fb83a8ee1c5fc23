"""The tables and the figure of rounds against workers."""

import functools
import importlib.util
import math
import statistics
from collections.abc import Callable, Iterable

from matplotlib.figure import Figure

from benchmarks.report import Report
from benchmarks.workers import models, peers
from benchmarks.workers.models import BlackBox
from benchmarks.workers.ours import Run, on_a_pool

WORKERS = 64
# The most solves that emcee gets.
_MOST = 3_000_000
_SMALL: dict[str, Callable[[], BlackBox]] = {
    "Oxygen demand": models.oxygen_demand,
    "The rod": models.rod,
    "Credit": models.credit,
}
_OTHERS: dict[str, Callable[[], BlackBox]] = {
    "The sound source": models.sound_source,
    "The rod, `simulator`": functools.partial(models.rod, is_simulator=True),
}
_AQUIFER = {"The aquifer, `jac=True`": models.aquifer}
_SOLUTE = {"Solute transport": models.solute_transport}
_HEADER = ["Problem", "Rounds", "Least ESS", "Largest z-score", "Warnings"]


def _listed(counts: Iterable[float]) -> str:
    return "; ".join("no answer" if x == math.inf else f"{x:,.0f}" for x in counts)


def _runs(report: Report, box: BlackBox, num_keys: int) -> list[Run]:
    options = {"max_evaluations": 4000} if report.is_quick else {}
    keys = range(report.size(num_keys, 1))
    return [on_a_pool(box, report.size(WORKERS, 8), key, **options) for key in keys]


def rounds(
    name: str, boxes: dict[str, Callable[[], BlackBox]], num_keys: int, report: Report
) -> None:
    rows = []
    for title, make in boxes.items():
        runs = _runs(report, make(), num_keys)
        error = max(run.error for run in runs)
        rows.append(
            [
                title,
                _listed(run.pool.num_rounds for run in runs),
                f"{min(run.ess for run in runs):,.0f}",
                "" if math.isnan(error) else f"{error:.1f}",
                sum(run.num_warnings for run in runs),
            ]
        )
        print(rows[-1], flush=True)
    report.table(name, _HEADER, rows)


def of_peers(report: Report) -> None:
    rows, keys = [], range(report.size(3, 1))
    has_pocomc = importlib.util.find_spec("pocomc") and not report.is_quick
    for title, make in _SMALL.items():
        box, most = make(), report.size(_MOST, 2000)
        row = [title, _listed(peers.with_emcee(box, WORKERS, x, most) for x in keys)]
        row.append(_listed([peers.with_pocomc(box, WORKERS, 0)]) if has_pocomc else "")
        rows.append(row)
        print(row, flush=True)
    report.table("workers-peers", ["Problem", "emcee", "pocoMC"], rows)


def busy(report: Report) -> None:
    box, rows = models.rod(), []
    seconds, options = (
        (0.001, {"max_evaluations": 4000}) if report.is_quick else (0.2, {})
    )
    for title, log_sd in [("0.2 s each", 0.0), ("Log-normal, log sd 0.5", 0.5)]:
        run = on_a_pool(box, WORKERS, 0, seconds, log_sd, **options)
        rows.append([title, f"{run.pool.busy_share:.0%}"])
    report.table("workers-busy", ["Times of the solves", "Share that was busy"], rows)


def scaling(report: Report) -> None:
    box, sizes = models.rod(), [1, 4, 16, 64, 256][: report.size(5, 2)]
    options = {"max_evaluations": 4000} if report.is_quick else {}
    most, ess, keys = report.size(_MOST, 2000), report.size(100, 2), report.size(3, 1)

    def ours(count: int) -> float:
        runs = (on_a_pool(box, count, key, **options) for key in range(keys))
        return statistics.median(run.pool.num_rounds for run in runs)

    samplers: dict[str, Callable[[int], float]] = {
        "mess_jax.sample": ours,
        "emcee": lambda count: peers.with_emcee(box, count, 0, most),
        "One chain, M = workers": lambda x: peers.with_one_chain(box, x, 0, ess),
    }
    lines = {name: list(map(sampler, sizes)) for name, sampler in samplers.items()}
    rows = [[name, *(_listed([x]) for x in line)] for name, line in lines.items()]
    report.table("workers-scaling", ["Workers", *map(str, sizes)], rows)
    figure = Figure((6, 3.6), layout="constrained")
    axes = figure.subplots()
    for name, line in lines.items():
        axes.loglog(sizes, line, marker="o", label=name)
    axes.set_xticks(sizes, list(map(str, sizes)))
    axes.set_xticks([], minor=True)
    axes.set(xlabel="Workers", ylabel="Serial rounds of solves to an ESS of 400")
    axes.set_title("The conductivity of a rod, in 24 unknowns")
    axes.legend(frameon=False)
    report.figure("workers", figure)


PARTS: dict[str, Callable[[Report], None]] = {
    "rounds": functools.partial(rounds, "workers-rounds", _SMALL | _OTHERS, 3),
    "aquifer": functools.partial(rounds, "workers-aquifer", _AQUIFER, 1),
    "solute": functools.partial(rounds, "workers-solute", _SOLUTE, 1),
    "peers": of_peers,
    "busy": busy,
    "scaling": scaling,
}
