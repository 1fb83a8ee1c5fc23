"""Large inverse problems, on ever finer grids."""

from matplotlib.figure import Figure

from benchmarks import measure, report
from benchmarks.inverse import runs
from benchmarks.inverse.aquifer import Aquifer, OnMesh

_BUDGET = 30_000  # calls, of each sampler
_MEASURED = 20  # effective samples, below which a rate is only a bound
_PEERS = {"pCN around a Laplace fit": True, "pCN": False}


def aquifer(out: report.Report) -> None:
    sides = [8] if out.is_quick else [32, 64, 128]
    budget = out.size(_BUDGET, 6000)
    found = {
        "mess_jax": [measure.reported(runs.ours, Aquifer, x, budget)[0] for x in sides]
    }
    for name, is_fitted in _PEERS.items():
        found[name] = [
            measure.reported(runs.pcn, x, budget, is_fitted)[0] for x in sides
        ]
    _publish(
        out, sides, found, measure.reported(runs.ours, OnMesh, sides[0], budget)[0]
    )


def _publish(
    out: report.Report, sides: list[int], found: dict, on_mesh: runs.Outcome
) -> None:
    def rate(x: runs.Outcome) -> str:
        return f"{'over ' * (x.ess < _MEASURED)}{x.calls_per_ess:,.0f}"

    rows = [
        [f"{side} x {side}", f"{each[0].ess:.0f}", *map(rate, each)]
        for side, *each in zip(sides, *found.values(), strict=True)
    ]
    name = f"{rows[0][0]}, unknown noise, `matern`"
    rows.append([name, f"{on_mesh.ess:.0f}", rate(on_mesh), "", ""])
    out.table("aquifer", ["Cells", "Our ESS", "Our calls an ESS", *_PEERS], rows)
    figure = Figure((5.5, 3.6), layout="constrained")
    axes, sizes = figure.subplots(), [side**2 for side in sides]
    for name, outcomes in found.items():
        is_bound = min(x.ess for x in outcomes) < _MEASURED
        rates, label = (
            [x.calls_per_ess for x in outcomes],
            name + " (at least)" * is_bound,
        )
        axes.loglog(sizes, rates, "^--" if is_bound else "o-", label=label)
    axes.set(xlabel="Cells", ylabel="Calls for an effective sample")
    axes.set_xticks(sizes, [f"{side} x {side}" for side in sides])
    axes.set_xticks([], minor=True)
    axes.legend()
    out.figure("aquifer", figure)


def deblurring(out: report.Report) -> None:
    rows = []
    for side in [24] if out.is_quick else [128, 512]:
        cells, peak = measure.reported(
            runs.deblurring, side, out.size(32, 6), out.size(250, 50)
        )
        rows.append([f"{side} x {side}", *cells, f"{peak:,.0f}"])
    header = "Cells", "ESS", "Sweeps an ESS", "Largest z", "Warnings", "CPU seconds"
    out.table("deblurring", [*header, "Closed form", "Peak MiB"], rows)


PARTS = {"aquifer": aquifer, "deblurring": deblurring}

if __name__ == "__main__":
    report.main(__doc__, "benchmarks.md", PARTS)
