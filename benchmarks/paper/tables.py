"""The paper's two tables of transitions at d = 10."""

import numpy as np

import mess_jax
from benchmarks.paper import solute
from benchmarks.report import Report

_COLUMNS = {
    "Uniform": {"transition": "uniform"},
    "Angular": {"transition": "angular"},
    "Euclidean": {"transition": "euclidean"},
    "Sinkhorn": {"transition": "angular", "solver": "sinkhorn"},
}
# By table and M: the ESS and the MSJD, in millionths, under the first three columns.
_PAPER = {
    "mean of eight entries": {
        10: [(2295, 2241, 2334), (260, 250, 260)],
        50: [(3113, 3061, 3149), (350, 340, 350)],
    },
    "entry a02": {
        10: [(2094, 2318, 2077), (340, 310, 320)],
        50: [(2545, 3095, 3187), (460, 450, 460)],
    },
}
_ENTRIES = {"mean of eight entries": slice(None), "entry a02": slice(1, 2)}
_REFERENCE_RMS = [0.1764, 0.0888, 0.0448, 0.0238, 0.0509, 0.0211, 0.00176, 0.0166]


def run(report: Report) -> None:
    problem, steps = mess_jax.problems.SoluteTransport(), report.size(1_200_000, 200)
    sizes = [10] if report.is_quick else [10, 50]
    columns = dict(list(_COLUMNS.items())[: report.size(4, 1)])
    runs = {
        size: [
            solute.draws(problem, steps, seed, num_proposals=size, **options)
            for seed, options in enumerate(columns.values())
        ]
        for size in sizes
    }
    for name, entries in _ENTRIES.items():
        rows = []
        for size in sizes:
            measures = {"ESS": solute.ess, "MSJD x 10⁶": solute.msjd}
            for label, paper in zip(measures, _PAPER[name][size], strict=True):
                ours = [
                    f"{measures[label](run[..., entries]):.0f}" for run in runs[size]
                ]
                rows.append([size, label, *ours, " / ".join(map(str, paper))])
        report.table(name, ["M", "Measure", *columns, "Paper"], rows)

    pooled = np.concatenate(runs[sizes[-1]]).reshape(-1, len(_REFERENCE_RMS))
    rms = np.sqrt(np.mean(pooled**2, axis=0))
    report.table(
        "solute moments",
        ["Root mean square", "a01", "a02", "a03", "a04", "a12", "a13", "a19", "a23"],
        [["MESS", *(f"{x:.3g}" for x in rms)], ["Reference", *_REFERENCE_RMS]],
    )
