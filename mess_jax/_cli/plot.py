"""A picture of a run. Matplotlib is optional."""

import importlib.util
from pathlib import Path

import numpy as np


def check(path: Path) -> None:
    """Raise unless Matplotlib is installed and the path names a supported format."""
    if importlib.util.find_spec("matplotlib") is None:
        raise ValueError("--plot needs Matplotlib. Run `pip install matplotlib`.")
    if path.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise ValueError(
            f"Expected --plot to end in .png, .pdf or .svg, got {path.name}."
        )


def save(path: Path, title: str, samples: np.ndarray, truth: np.ndarray | None) -> None:
    """Plot each unknown's 90% interval, and a trace and histogram of the widest."""
    from matplotlib.figure import Figure

    samples = samples.reshape(*samples.shape[:2], -1)
    figure = Figure(figsize=(11, 3.4), layout="constrained")
    figure.suptitle(title)
    intervals, trace, histogram = figure.subplots(1, 3, width_ratios=[3, 3, 2])

    low, median, high = np.quantile(samples, [0.05, 0.5, 0.95], axis=(0, 1))
    indices = np.arange(len(median))
    intervals.vlines(indices, low, high, alpha=0.4, label="90% interval")
    intervals.plot(median, ".", markersize=3, label="median")
    if truth is not None:
        intervals.plot(truth.ravel(), "kx", markersize=3, label="truth")
    intervals.set(xlabel="unknown", ylabel="value")
    intervals.legend()

    widest = np.argmax(high - low)
    for index, chain in enumerate(samples[:4, :, widest]):
        trace.plot(chain, linewidth=0.4, label=f"chain {index}")
    trace.set(xlabel="draw", ylabel=f"unknown {widest}")
    trace.legend(ncols=4, loc="lower center", bbox_to_anchor=(0.5, 1), fontsize="small")
    histogram.hist(samples[..., widest].ravel(), bins=50, density=True)
    histogram.set(xlabel=f"unknown {widest}", ylabel="posterior density")
    figure.savefig(path, dpi=120)
