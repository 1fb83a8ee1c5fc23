"""From 4 to 4,096 chains: steps a second, and memory."""

import functools

import jax

from benchmarks import measure
from benchmarks.accelerator import samplers
from benchmarks.accelerator.results import Results


def run(results: Results) -> None:
    posterior = samplers.classification(results.size(767, 30))
    seconds, rates = results.size(5, 0), {}

    def ours(count: int) -> list[str]:
        run = samplers.for_seconds(samplers.ours(posterior, count, 1), seconds)
        rates[count] = run.steps_a_second
        return [f"{rates[count]:,.0f}", f"{_peak_mib():,.0f}"]

    def theirs(count: int) -> list[str]:
        sampler = samplers.elliptical_slice(posterior, count)
        rate = samplers.for_seconds(sampler, seconds).steps_a_second
        return [f"{rate:,.0f}", f"{rates[count] / rate:.2f}"]

    # A peak is that of the whole process so far, so the counts rise and ours go first.
    header = ["Chains", "Steps a second", "Peak MiB"]
    results.table("GP classification at M = 1", header)
    for count in results.size([4, 64, 256, 1024, 4096], [40]):
        results.row([f"{count:,}"], functools.partial(ours, count))
    header = ["Chains", "Steps a second", "Ours over that"]
    results.table("The same by `elliptical_slice`", header)
    for count in results.size([1024], [40]):
        results.row([f"{count:,}"], functools.partial(theirs, count))


def _peak_mib() -> float:
    """Of the device's memory, or on a CPU of the process's."""
    statistics = jax.devices()[0].memory_stats() or {}
    if "peak_bytes_in_use" in statistics:
        return statistics["peak_bytes_in_use"] / 2**20
    return measure.peak_mib()
