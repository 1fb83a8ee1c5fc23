"""The paper's claim: M proposals side by side take no longer than one."""

import functools

import jax
import numpy as np
from matplotlib.figure import Figure

from benchmarks.accelerator import samplers
from benchmarks.accelerator.results import Results

_CHAINS = 4
_COLUMNS = ["µs a round", "Rounds a step", "ESS a second"]


def run(results: Results) -> None:
    count, side = results.size((767, 256), (30, 8))
    posteriors = {
        "Solute transport": samplers.solute_transport,
        f"GP classification of {count}": lambda: samplers.classification(count),
        f"Counts on {side} x {side}": lambda: samplers.field(side),
    }
    found: dict[str, dict[int, list[float]]] = {name: {} for name in posteriors}

    def measure(name: str, posterior: samplers.Posterior, size: int) -> list[str]:
        """An M of 0 stands for BlackJAX."""
        if size:
            sampler = samplers.ours(posterior, _CHAINS, size)
        else:
            sampler = samplers.elliptical_slice(posterior, _CHAINS)
        run = samplers.for_seconds(sampler, results.size(2.5, 0))
        each, rate = (
            1e6 * run.seconds / (run.num_steps * run.rounds),
            run.ess / run.seconds,
        )
        found[name][size] = [each, run.rounds, rate]
        _plot(found).savefig(results.directory / "proposals.png", dpi=110)
        ratio = rate / found[name].get(0, [np.nan])[-1]
        cells = f"{each:,.1f}", f"{run.rounds:.2f}", f"{rate:,.1f}"
        return [*cells, f"{ratio:.2f}", f"{run.ess:,.0f}"]

    header = ["Posterior", "M", *_COLUMNS, "Over BlackJAX's", "ESS of the run"]
    results.table(f"M, with {_CHAINS} chains", header)
    for name, make in posteriors.items():
        posterior = make()
        for size in results.size([0, 1, 4, 16, 64, 256], [0, 4]):
            labels = [name, size or "`elliptical_slice`"]
            results.row(labels, functools.partial(measure, name, posterior, size))


def _plot(found: dict[str, dict[int, list[float]]]) -> Figure:
    figure = Figure(figsize=(11, 3.6), layout="constrained")
    panels = figure.subplots(1, len(_COLUMNS))
    for column, (axes, label) in enumerate(zip(panels, _COLUMNS, strict=True)):
        for index, (name, rows) in enumerate(found.items()):
            sizes, color = [size for size in rows if size], f"C{index}"
            axes.plot(sizes, [rows[x][column] for x in sizes], f"o-{color}", label=name)
            if 0 in rows:
                axes.axhline(rows[0][column], color=color, linestyle="--", linewidth=1)
        axes.set(xlim=(0.8, 320), xscale="log", xlabel="M", ylabel=label)
        axes.set_xticks(sizes := [1, 4, 16, 64, 256], map(str, sizes))
        axes.set_yscale("linear" if label == "Rounds a step" else "log")
    panels[1].legend()
    kind = jax.devices()[0].device_kind
    figure.suptitle(f"{_CHAINS} chains on {kind}. Dashed: BlackJAX's elliptical_slice")
    return figure
