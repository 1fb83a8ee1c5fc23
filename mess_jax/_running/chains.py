"""Run groups of chains side by side, a chunk of steps at a time."""

import bisect
import concurrent.futures
import math
import threading
import time
from collections.abc import Callable, Generator, Iterator
from typing import Any

import jax
import numpy as np

from mess_jax._base.arrays import PyTree
from mess_jax._base.trees import take
from mess_jax._moves.base import Chain
from mess_jax._running import placement
from mess_jax._running.blocks import Block, Span, read_table
from mess_jax._running.groups import Calls, Group, Groups, Job
from mess_jax._running.record import Draws, Schedule, Snapshot, Totals
from mess_jax._running.threads import with_this_x64

# The intended duration of a chunk. At its end, all chains are at the same step.
_CHUNK_SECONDS = 0.5
# The time added to a chunk for each group, so that the overhead of the groups' calls
# stays a small part of it.
_GROUP_SECONDS = 0.005
# The least intended duration of a chunk for batched chains, which must wait for one
# another at its end.
_BATCH_SECONDS = 5.0
# The largest factor by which a chunk may be longer than the one before.
_CHUNK_GROWTH = 16
# The largest 32-bit integer, which stands for no limit on the rounds.
ANY_ROUNDS = 2**31 - 1


class Runner:
    """Moves all chains through a schedule, and fills in their draws.

    Each group of chains runs from a thread, for a chunk of steps at a time. The caller
    may set `pause` to a later step at which it needs a snapshot. `unused_evaluations`
    counts the evaluations that no snapshot includes.
    """

    def __init__(
        self,
        job: Job,
        keys: tuple[np.ndarray, Any],
        schedule: Schedule,
        draws: Draws,
        like: Chain,
    ) -> None:
        """`keys` come from `chain_keys`, and `like` has the chains' shapes."""
        self._job, self.schedule, self.draws = job, schedule, draws
        self._stop, self._has_spare_core = threading.Event(), False
        # The noise of each group's partly used block, by the group's first chain.
        self._unfinished: dict[int, Block] = {}
        self.groups = Groups(job, keys, like)
        self.pause, self.unused_evaluations = schedule.num_steps, 0

    def chunks(
        self, snapshot: Snapshot, allowance: float = math.inf, length: int = 1
    ) -> Generator[Snapshot, None, None]:
        """Run to the end of the schedule, and yield a snapshot after each chunk.

        A chunk takes a few seconds at most, and the first has `length` steps. The
        chains of a snapshot may stay on their devices until NumPy reads them, as in
        `Snapshot.on_host`.

        The count of evaluations never passes `allowance`. Once the worst case of a step
        could pass it, steps run one at a time with a lower limit on their rounds. The
        first step that needs more rounds is dropped and ends the run, so the draws are
        the same as those of a run with no allowance.
        """

        def next_chunk() -> tuple[int, int]:
            """Return how many steps may run at once, and their limit on rounds."""
            left = self.pause - snapshot.step
            share = (allowance - snapshot.evaluations) / self.schedule.num_chains
            if (rounds := self._rounds_within(share)) == ANY_ROUNDS:
                return int(min(left, share / self._job.max_evaluations(rounds))), rounds
            return min(left, rounds, 1), rounds

        most, max_rounds = next_chunk()
        if most < 1:
            return
        (groups := self.groups).compile()
        calls, num_threads, work = groups.calls, groups.num_threads, groups.round_work
        seconds = _CHUNK_SECONDS + _GROUP_SECONDS * len(calls)
        # A unit of work takes about a nanosecond, and a step takes a few rounds.
        if groups.width > 1:
            seconds = max(seconds, _BATCH_SECONDS)
            length = max(length, int(seconds * 1e9 / (4 * work * len(calls))))
        self._has_spare_core = len(calls) < min(num_threads, placement.num_cores())
        pool = concurrent.futures.ThreadPoolExecutor(num_threads, "mess_jax")
        futures: list[concurrent.futures.Future[tuple[Chain, Totals, Totals, int]]] = []
        chains: Any = [take(snapshot.chains, group.lanes) for group in groups.members]
        run_chunk = with_this_x64(self._run_chunk)
        blas = placement.share_cores(len(calls), self._job.program.calls_python)
        try:
            while most >= 1:
                began = time.perf_counter()
                stop = self._end_of_chunk(snapshot.step, length, most)
                futures = [
                    pool.submit(run_chunk, *each, snapshot.step, stop, max_rounds)
                    for each in zip(calls, groups.members, chains, strict=True)
                ]
                for future in concurrent.futures.as_completed(futures):
                    future.result()
                results = (future.result() for future in futures)
                chains, totals, whole, counts = zip(*results, strict=True)
                snapshot = snapshot._replace(
                    evaluations=snapshot.evaluations + sum(counts)
                )
                pace = (stop - snapshot.step) / (time.perf_counter() - began)
                length = max(1, min(int(pace * seconds), _CHUNK_GROWTH * length))
                if jax.process_count() > 1:
                    # All processes must make the same calls, whatever their timings.
                    length = self.groups.block_size
                if max_rounds < ANY_ROUNDS and any(x.rejected for x in whole):
                    yield snapshot
                    return
                parts = jax.tree.map(placement.Parts, *chains)
                sums = snapshot.totals.plus(*totals)
                yield (snapshot := Snapshot(stop, parts, sums, snapshot.evaluations))
                most, max_rounds = next_chunk()
        finally:
            self._stop.set()
            pool.shutdown(wait=False, cancel_futures=True)
            running = [future for future in futures if future.running()]
            concurrent.futures.wait(running, timeout=4 * _CHUNK_SECONDS)
            blas.restore_original_limits()

    def _rounds_within(self, evaluations: float) -> int:
        """Return the limit on rounds that keeps a chain's step within `evaluations`."""
        worst = self._job.max_evaluations
        if evaluations >= worst(ANY_ROUNDS):
            return ANY_ROUNDS
        return bisect.bisect_right(range(1, ANY_ROUNDS), evaluations, key=worst)

    def _end_of_chunk(self, start: int, length: int, most: int) -> int:
        """Return the step at which a chunk stops, at the end of a block if possible."""
        stop = start + length
        aligned = stop - stop % self.groups.block_size
        return min(aligned if aligned > start else stop, start + most)

    def _spans(self, start: int, stop: int, max_rounds: int) -> Iterator[Span[int]]:
        """Split steps so that no call keeps more draws than it has room for."""
        schedule, room = self.schedule, self._job.recorder.room(self.groups.width)
        while start < stop:
            draw = schedule.draws_before(start)
            end = min(stop, schedule.step_of(draw + room - 1) + 1)
            yield Span(start, end, schedule.step_of(draw), schedule.thin, max_rounds)
            start = end

    def _run_chunk(
        self,
        calls: Calls,
        group: Group,
        chains: Chain,
        start: int,
        stop: int,
        max_rounds: int,
    ) -> tuple[Chain, Totals, Totals, int]:
        """Run one group from step `start` to step `stop`, and store its draws.

        Return the chains, the totals over the steps after the warm-up, the totals over
        all steps, and the number of evaluations.
        """
        size, totals, whole, count = self.groups.block_size, Totals(), Totals(), 0

        def draw(base: int) -> Block:
            if held := self._unfinished.pop(group.lanes.start, None):
                return held
            block = calls.draw_block(*group.operands, group.keys, np.int32(base))
            return block if self.groups.is_remote else jax.block_until_ready(block)

        bases = range(start - start % size, stop, size)
        blocks = _one_ahead(draw, bases) if self._has_spare_core else map(draw, bases)
        unread: list[tuple[Span[int], int, jax.Array, jax.Array]] = []

        def read(span: Span[int], base: int, kept: jax.Array, table: jax.Array) -> None:
            nonlocal totals, whole, count
            rows = np.asarray(table)[:, span.start - base : span.stop - base]
            self._store(calls.keep, group, span, kept, rows)
            first_counted = max(self.schedule.num_warmup - span.start, 0)
            totals = totals.plus(_count(rows[:, first_counted:]))
            whole = whole.plus(_count(rows))
            count += int(read_table(rows)[1].num_evaluations.sum(dtype=float))

        if not self._job.program.likelihood.has_pool:  # its device is the default
            chains = placement.put(chains, group.device)
        for base, block in zip(bases, blocks, strict=True):
            ends = max(base, start), min(base + size, stop)
            for span in self._spans(*ends, max_rounds):
                if self._stop.is_set():
                    raise concurrent.futures.CancelledError
                given = block, chains, np.array(span, np.int32)
                chains, kept, table = calls.advance(*group.operands, *given)
                # An accelerator gets its next call before the last one is read.
                unread.append((span, base, kept, table))
                if len(unread) > self.groups.is_remote:
                    read(*unread.pop(0))
        for results in unread:
            read(*results)
        if stop % size:
            self._unfinished[group.lanes.start] = block
        if not self.groups.stay_on_device:
            chains = jax.device_get(chains)
        return chains, totals, whole, count

    def _store(
        self,
        keep: Callable[..., PyTree],
        group: Group,
        span: Span[int],
        kept: jax.Array,
        rows: np.ndarray,
    ) -> None:
        first, last = map(self.schedule.draws_before, (span.start, span.stop))
        if last == first:
            return
        offset = span.first_kept - span.start
        logdensity, report = read_table(rows[:, offset :: span.thin])
        samples = keep(kept, group.keys, np.array([first, last], np.int32))
        new = Draws(samples, logdensity, report.info, report.num_divergent > 0)
        for whole, part in zip(*map(jax.tree.leaves, (self.draws, new)), strict=True):
            whole[group.lanes, first:last] = placement.first_rows(part, last - first)


def _count(rows: np.ndarray) -> Totals:
    info, _, exhausted, divergent = read_table(rows)[1]
    counts = info.num_rounds, info.num_nonfinite, exhausted > 0, divergent
    return Totals(rows[..., 0].size, *(int(x.sum(dtype=float)) for x in counts))


def _one_ahead(function: Callable[[int], Block], items: range) -> Iterator[Block]:
    """Like `map`, but compute the next result on a thread while one is in use."""
    on_helper = with_this_x64(function)
    with concurrent.futures.ThreadPoolExecutor(1) as helper:
        result = function(items[0])
        for item in items[1:]:
            future = helper.submit(on_helper, item)
            yield result
            result = future.result()
        yield result
