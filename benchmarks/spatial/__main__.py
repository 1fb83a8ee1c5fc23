"""Each run has a fresh process, in float64."""

import os
from typing import Any
from unittest import mock

import numpy as np

from benchmarks import data, measure, report
from benchmarks.spatial import ours, peers

_GOAL, _CLEAN = 400, "Keys that met the goal"
_DRAWS = {"New York": 400, "Cod": 500, "Glasgow": 600, "Hemlock": 600, "Trees": 600}


def _fresh(function: Any, *arguments: Any, devices: int = 1) -> Any:
    """NumPyro needs a device for each parallel chain."""
    with mock.patch.dict(os.environ, JAX_NUM_CPU_DEVICES=str(devices)):
        return measure.reported(function, *arguments)


def _ours(name: str, out: report.Report) -> tuple[ours.Outcome, str]:
    """The medians over the keys, and how many met the goal."""
    num_keys = out.size(3, 1)
    runs = [_fresh(ours.run, name, seed, _DRAWS[name])[0] for seed in range(num_keys)]
    clean = sum(x.ess >= _GOAL and not x.num_warnings for x in runs)
    return ours.Outcome(*np.median([x[:3] for x in runs], 0)), f"{clean} of {num_keys}"


def against_nuts(out: report.Report) -> None:
    rows = []
    for name in ["New York", "Cod", "Glasgow"] if data.has_fields() else []:
        found, clean = _ours(name, out)
        if name == "New York":
            form, peer = "as in Stan", _fresh(peers.nuts_on_new_york, 0, devices=4)[0]
        else:
            steps = out.size(200, 20)
            runs = {
                x: _fresh(peers.nuts, name, x, 0, steps, devices=4)[0]
                for x in peers.FORMS
            }
            form, peer = max(runs.items(), key=lambda x: x[1].ess / x[1].seconds)
        cells = [f"{x.seconds:.0f} s, ESS {x.ess:.0f}" for x in (found, peer)]
        ratio = found.ess / found.seconds / (peer.ess / peer.seconds)
        rows.append([name, cells[0], clean, f"{cells[1]}, {form}", f"{ratio:.1f}"])
    header = "Model", "mess_jax", _CLEAN, "NUTS", "ESS a second, ours over NUTS"
    out.table("spatial-nuts", header, rows)


def against_gpboost(out: report.Report) -> None:
    rows = []
    for name in ["Hemlock", "Trees"] if data.has_fields() else []:
        (found, clean), peer = _ours(name, out), _fresh(peers.gpboost, name)[0]
        cells = f"{found.cpu_seconds:.0f}", f"{found.ess:.0f}", clean, f"{peer:.0f}"
        rows.append([name, *cells, f"{found.cpu_seconds / peer:.1f}"])
    header = "Model", "CPU seconds", "ESS", _CLEAN, "GPBoost", "Ours over GPBoost"
    out.table("spatial-gpboost", header, rows)


def satellite(out: report.Report) -> None:
    if not data.has_fields():
        return
    found, peak = _fresh(ours.run, "Satellite", 0, out.size(250, 8), True)
    names, scores = ["Error", "Ranked score", "Coverage"], found.scores
    cells = {name: f"{x:.2f}" for name, x in zip(names, scores, strict=True)} | {
        "ESS": f"{found.ess:.0f}",
        "Warnings": str(found.num_warnings),
        "Factorisations": f"{found.num_factors:,}",
        "CPU minutes": f"{found.cpu_seconds / 60:.0f}",
        "Peak GiB": f"{peak / 2**10:.1f}",
    }
    out.table("satellite", list(cells), [list(cells.values())])


def scaling(out: report.Report) -> None:
    rows = []
    for side in (out.size(30, 8), out.size(95, 12)):
        found, peak = _fresh(ours.run, side, 0, out.size(300, 20))
        sizes = f"{side**2:,}", f"{found.factor_entries:,}"
        costs = f"{found.num_sweeps / found.ess:.1f}", f"{found.cpu_seconds:.0f}"
        rows.append([*sizes, *costs, f"{peak:,.0f}"])
    header = "Sites", "Factor's entries", "Sweeps an ESS", "CPU seconds", "Peak MiB"
    out.table("spatial-scaling", header, rows)


PARTS = {
    "nuts": against_nuts,
    "gpboost": against_gpboost,
    "satellite": satellite,
    "scaling": scaling,
}

if __name__ == "__main__":
    report.main(__doc__, "benchmarks.md", PARTS)
