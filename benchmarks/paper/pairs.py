"""The shape of the solute transport posterior at d = 10."""

import numpy as np
from matplotlib.figure import Figure

import mess_jax
from benchmarks.paper import solute
from benchmarks.report import Report


def run(report: Report) -> None:
    draws = solute.draws(
        mess_jax.problems.SoluteTransport(),
        report.size(solute.PAPER_STEPS, 200),
        num_proposals=report.size(100, 4),
    )
    report.figure("solute-pairs", _pair_plot(draws[..., [0, 1, 4]].reshape(-1, 3)))


def _pair_plot(draws: np.ndarray) -> Figure:
    names = ["$a_{01}$", "$a_{02}$", "$a_{12}$"]
    ranges = np.quantile(draws, [0.002, 0.998], axis=0).T
    figure = Figure(figsize=(8, 6.5), layout="constrained")
    grid = figure.subplots(3, 3)
    for (row, column), axes in np.ndenumerate(grid):
        axes.locator_params(nbins=4)
        if row < column:
            axes.remove()
        elif row == column:
            axes.hist(draws[:, row], 50, range=ranges[row], density=True)
            axes.set(xlabel=names[column], ylabel="density")
        else:
            pair = [column, row]
            counts, *edges = np.histogram2d(*draws[:, pair].T, 50, ranges[pair])
            mesh = axes.pcolormesh(*edges, counts.T / counts.max(), cmap="Blues")
            axes.set(xlabel=names[column], ylabel=names[row])
    figure.colorbar(mesh, ax=grid[2, 2], label="joint density, relative to its peak")
    return figure
