"""Each run has a fresh process, in float64."""

import functools
import os
import tempfile
from typing import Any
from unittest import mock

import numpy as np

from benchmarks import data, measure, report
from benchmarks.spatial import ours, peers

_CLEAN = "Keys that met the goal"


def _fresh(function: Any, *arguments: Any, devices: int = 1) -> Any:
    """NumPyro needs a device for each parallel chain."""
    with mock.patch.dict(os.environ, JAX_NUM_CPU_DEVICES=str(devices)):
        return measure.reported(function, *arguments)


def _run(
    name: str | int, seed: int, out: report.Report, **options: Any
) -> tuple[ours.Outcome, float]:
    """Return one run's outcome and its peak memory in MiB."""
    options |= {"num_samples": 16} if out.is_quick else {}
    return _fresh(functools.partial(ours.run, **options), name, seed)


def _ours(name: str, out: report.Report) -> tuple[ours.Outcome, str]:
    """The medians over the keys, and how many met the goal."""
    num_keys = out.size(3, 1)
    runs = [_run(name, seed, out)[0] for seed in range(num_keys)]
    clean = sum(x.ess >= ours.GOAL and not x.num_warnings for x in runs)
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
    with tempfile.TemporaryDirectory() as checkpoint:
        found, peak = _run("Satellite", 0, out, progress=True, checkpoint=checkpoint)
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
    sides = out.size(30, 8), out.size(95, 12)
    models: dict[str, str | int] = {f"{side**2:,} sites": side for side in sides}
    if not out.is_quick:
        models["10 years of 2,000 nodes"] = "Space and time"
    rows = []
    for label, name in models.items():
        found, peak = _run(name, 0, out)
        costs = f"{found.num_sweeps / found.ess:.1f}", f"{found.cpu_seconds:.0f}"
        counts = f"{found.factor_entries:,}", found.num_warnings
        rows.append([label, *counts, *costs, f"{peak / 2**10:.1f}"])
    header = "Field", "Factor's entries", "Warnings", "Sweeps for each ESS"
    out.table("spatial-scaling", [*header, "CPU seconds", "Peak GiB"], rows)


PARTS = {
    "nuts": against_nuts,
    "gpboost": against_gpboost,
    "satellite": satellite,
    "scaling": scaling,
}

if __name__ == "__main__":
    report.main(__doc__, "benchmarks.md", PARTS)
