"""Run every sampler on every posterior in a fresh process, and tabulate."""

import numpy as np
from matplotlib.figure import Figure

from benchmarks import measure
from benchmarks.headline import runs
from benchmarks.headline.cases import CASES
from benchmarks.headline.runs import Outcome
from benchmarks.headline.setups import PEERS
from benchmarks.report import Report

_SAMPLERS = "mess_jax", *PEERS

Row = dict[str, Outcome]


def run(report: Report) -> None:
    names = list(CASES)
    rows: dict[str, Row] = {}
    for name in names[: report.size(len(names), 1)]:
        rows[name] = row = {}
        for sampler in _SAMPLERS[: report.size(len(_SAMPLERS), 2)]:
            arguments = sampler, name, report.is_quick
            if outcome := measure.in_fresh_process(runs.run, *arguments)[0]:
                row[sampler] = outcome
        for sampler, outcome in row.items():
            if np.isnan(outcome.score):  # with nothing known, ours meets NUTS
                other = row["NUTS" if sampler == "mess_jax" else "mess_jax"]
                score = measure.disagreement(other.draws, outcome.draws)
                row[sampler] = outcome._replace(score=score)
            print(name, sampler, row[sampler][:4], flush=True)
    for title, field in {"seconds": "seconds", "rates": "rate"}.items():
        cells = [
            [name, *(_cell(row.get(sampler), field) for sampler in _SAMPLERS)]
            for name, row in rows.items()
        ]
        report.table(title, ["Posterior", *_SAMPLERS], cells)
    report.figure("headline", _chart(rows))


def _has_failed(outcome: Outcome) -> bool:
    is_judged = measure.worst_ess(outcome.draws) > runs.LEAST_ESS
    return is_judged and outcome.score > runs.LIMIT


def _cell(outcome: Outcome | None, field: str) -> str:
    if outcome is None:
        return ""
    if _has_failed(outcome):
        return "failed"
    value = getattr(outcome, field)
    text = f"{value:,.0f}" if value >= 20 else f"{value:.1f}"
    return text if outcome.is_reached else f"~{text}"


def _chart(rows: dict[str, Row]) -> Figure:
    figure = Figure(figsize=(9, 5.6), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    titles = {
        "seconds": "Seconds to an ESS of 400, with compiling (left is better)",
        "rate": "ESS a second after that (right is better)",
    }
    for axes, (field, title) in zip(panels, titles.items(), strict=True):
        for index, sampler in enumerate(_SAMPLERS):
            shown = [
                (getattr(row[sampler], field), place)
                for place, row in enumerate(rows.values())
                if sampler in row and not _has_failed(row[sampler])
            ]
            style = {"marker": "osD^vP"[index], "s": 30 if index else 70, "zorder": 3}
            axes.scatter(*np.reshape(shown, (-1, 2)).T, label=sampler, **style)
        axes.set(xscale="log", yticks=range(len(rows)), yticklabels=list(rows))
        axes.set_title(title, fontsize=10)
        axes.grid(alpha=0.3)
    panels[0].invert_yaxis()
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=6
    )
    return figure


PARTS = {"headline": run}
