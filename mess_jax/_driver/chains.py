"""Run chains side by side, on threads and devices."""

import concurrent.futures
import os
import threading
import time
from collections.abc import Generator, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from mess_jax._arrays import PyTree
from mess_jax._core.sources import Source
from mess_jax._core.step import MESSInfo, Point
from mess_jax._driver.program import Chain, Program, Span
from mess_jax._driver.record import Draws, Schedule, Snapshot, Totals
from mess_jax._trees import take

_LEG_SECONDS = 0.5  # between the moments at which all chains are level
_LEG_GROWTH = 16
_START_ATTEMPTS = 100
_MAX_HOST_THREADS = 64


class _Group(NamedTuple):
    """Chains that one call moves."""

    lanes: slice
    device: Any
    source: Source
    keys: jax.Array


def start_chains(
    program: Program,
    source: Source,
    rng_key: jax.Array,
    num_chains: int,
    position: jax.Array | None,
) -> Snapshot:
    """Chains at the given flat position, or else at draws with a finite likelihood."""

    def candidates(chain: int) -> Iterator[tuple[jax.Array, jax.Array]]:
        for attempt in range(_START_ATTEMPTS):
            draw = _draw_start(source, rng_key, chain * _START_ATTEMPTS + attempt)
            yield draw, program.evaluate(source.prior, draw)

    if position is None:
        attempts = map(candidates, range(num_chains))
        found = [
            next((c for c in each if np.isfinite(c[1])), None) for each in attempts
        ]
        starts = [start for start in found if start is not None]
        if not starts:
            raise ValueError(
                "Found no start with a finite log-likelihood in "
                f"{num_chains * _START_ATTEMPTS} random draws. Pass an "
                "`initial_position` where it is finite, or check it for NaN."
            )
    else:
        starts = [(position, program.evaluate(source.prior, position))]
        if not np.isfinite(starts[0][1]):
            raise ValueError(
                "Expected a finite log-likelihood at `initial_position`, got "
                f"{starts[0][1]}. Pass another, or none to start from the prior."
            )
    positions, values = zip(
        *(starts[chain % len(starts)] for chain in range(num_chains)), strict=True
    )
    images = jax.tree.map(
        lambda like: np.zeros((num_chains, *like.shape), like.dtype),
        program.chain_like.point.image,
    )
    chains: Any = Point(np.stack(positions), images), np.stack(values)  # type: ignore[arg-type]
    return Snapshot(0, Chain(*chains), Totals())


class Runner:
    """Moves all chains through a schedule, and fills in their draws.

    On a CPU each chain is a call of its own, from a thread, since `vmap` would make
    every chain wait for the one with the most rounds. An accelerator gets its share of
    the chains under `vmap`.
    """

    def __init__(
        self,
        program: Program,
        source: Source,
        rng_key: jax.Array,
        schedule: Schedule,
        draws: Draws,
    ) -> None:
        self._program, self.schedule, self.draws = program, schedule, draws
        self._stop = threading.Event()
        self._uses_x64 = jax.config.jax_enable_x64
        likelihood = program.model.likelihood
        devices = [None] if likelihood.spans_devices else _devices()
        devices = devices[: schedule.num_chains]
        sources = [jax.device_put(source, device) for device in devices]
        num_groups = len(devices) if _is_vectorized(devices[0]) else schedule.num_chains
        self._groups = []
        chains = np.arange(schedule.num_chains, dtype=np.int32)
        for index, members in enumerate(np.array_split(chains, num_groups)):
            device = devices[index % len(devices)]
            keys = jax.device_put(_chain_keys(rng_key, members), device)
            lanes = slice(members[0], members[-1] + 1)
            self._groups.append(
                _Group(lanes, device, sources[index % len(devices)], keys)
            )
        if likelihood.spans_devices:
            self._num_threads = 1  # collectives from several threads can deadlock
        elif likelihood.is_on_host:
            self._num_threads = _MAX_HOST_THREADS
        else:
            self._num_threads = max(2 * _num_cores() - 1, len(devices))

    def legs(self, snapshot: Snapshot) -> Generator[Snapshot, None, None]:
        """Run to the end of the schedule, yielding about twice a second."""
        if snapshot.step >= self.schedule.num_steps:
            return
        calls = [self._compile(group, snapshot) for group in self._groups]
        pool = concurrent.futures.ThreadPoolExecutor(self._num_threads, "mess_jax")
        length = 1
        futures: list[concurrent.futures.Future] = []
        try:
            while snapshot.step < self.schedule.num_steps:
                began, stop = (
                    time.perf_counter(),
                    self._end_of_leg(snapshot.step, length),
                )
                futures = [
                    pool.submit(self._run_leg, call, group, snapshot, stop)
                    for call, group in zip(calls, self._groups, strict=True)
                ]
                for future in concurrent.futures.as_completed(futures):
                    future.result()
                chains, totals = zip(*(f.result() for f in futures), strict=True)
                pace = (stop - snapshot.step) / (time.perf_counter() - began)
                length = max(1, min(int(pace * _LEG_SECONDS), _LEG_GROWTH * length))
                if jax.process_count() > 1:
                    length = self._program.block_size  # all must make the same calls
                snapshot = Snapshot(
                    stop,
                    jax.tree.map(lambda *parts: np.concatenate(parts), *chains),
                    Totals(*map(sum, zip(snapshot.totals, *totals, strict=True))),
                )
                yield snapshot
        finally:
            self._stop.set()
            pool.shutdown(wait=False, cancel_futures=True)
            running = [future for future in futures if future.running()]
            concurrent.futures.wait(running, timeout=4 * _LEG_SECONDS)

    def _compile(self, group: _Group, snapshot: Snapshot) -> Any:
        """Compile here, under the caller's JAX settings, and not once in each thread."""
        chains = jax.device_put(take(snapshot.chains, group.lanes), group.device)
        span = np.zeros(len(Span._fields), np.int32)
        return self._program.advance.lower(
            group.source, group.keys, chains, span
        ).compile()

    def _end_of_leg(self, start: int, length: int) -> int:
        """The end of a block if one is in reach, so that no noise is drawn twice."""
        stop = start + length
        aligned = stop - stop % self._program.block_size
        return min(aligned if aligned > start else stop, self.schedule.num_steps)

    def _spans(self, start: int, stop: int) -> Iterator[Span]:
        size, schedule = self._program.block_size, self.schedule
        while start < stop and not self._stop.is_set():
            draw = schedule.draws_before(start)
            buffer_end = schedule.step_of(draw + self._program.max_kept - 1) + 1
            end = min(stop, start - start % size + size, buffer_end)
            yield Span(start, end, schedule.step_of(draw), schedule.thin)
            start = end

    def _run_leg(
        self, call: Any, group: _Group, snapshot: Snapshot, stop: int
    ) -> tuple[Chain, Totals]:
        with jax.enable_x64(self._uses_x64):  # the setting belongs to a thread
            chains = jax.device_put(take(snapshot.chains, group.lanes), group.device)
            totals = Totals()
            for span in self._spans(snapshot.step, stop):
                bounds = np.array(span, np.int32)
                chains, kept, table = call(group.source, group.keys, chains, bounds)
                totals = totals.plus(self._store(group.lanes, span, kept, table))
            return jax.device_get(chains), totals

    def _store(self, lanes: slice, span: Span, kept: PyTree, table: Any) -> Totals:
        schedule, draws, table = self.schedule, self.draws, np.asarray(table)
        base = span.start - span.start % self._program.block_size
        first, last = map(schedule.draws_before, (span.start, span.stop))
        if last > first:
            pairs = zip(*map(jax.tree.leaves, (draws.samples, kept)), strict=True)
            for whole, part in pairs:
                whole[lanes, first:last] = np.asarray(part)[:, : last - first]
            rows = table[:, span.first_kept - base : span.stop - base : span.thin]
            for column, whole in enumerate((draws.logdensity, *draws.info)):
                whole[lanes, first:last] = rows[..., column]
        counted = table[
            :, max(span.start, schedule.num_warmup) - base : span.stop - base
        ]
        sums = MESSInfo(*counted[..., 1:].sum(axis=(0, 1), dtype=np.float64))
        steps = counted[..., 0].size
        return Totals(
            steps,
            int(sums.num_rounds),
            int(sums.num_nonfinite),
            steps - int(sums.is_accepted),
        )


@jax.jit
def _draw_start(source: Source, rng_key: jax.Array, index: int) -> jax.Array:
    return source.centre + sum(source.draw(jax.random.fold_in(rng_key, index))[0])


_chain_keys = jax.jit(jax.vmap(jax.random.fold_in, (None, 0)))


def _devices() -> list[Any]:
    """All local devices, unless the user chose one with `jax.default_device`."""
    chosen = jax.config.jax_default_device
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)
    return [chosen]


def _is_vectorized(device: Any) -> bool:
    return device is not None and device.platform != "cpu"


def _num_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
