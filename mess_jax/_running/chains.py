"""Run chains side by side, on threads and devices."""

import bisect
import concurrent.futures
import contextlib
import functools
import math
import threading
import time
from collections.abc import Callable, Generator, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from mess_jax._base import variates
from mess_jax._base.arrays import float_dtype
from mess_jax._base.trees import num_bytes, rows_like, take
from mess_jax._base.work import count_work
from mess_jax._moves.base import Chain, Step
from mess_jax._running import memory, placement
from mess_jax._running.batching import count_groups
from mess_jax._running.blocks import Block, Span, read_table
from mess_jax._running.program import Program
from mess_jax._running.record import Draws, Schedule, Snapshot, Totals
from mess_jax._running.recording import Recorder, RowRecorder, Watching
from mess_jax.priors.base import Prior

_CHUNK_SECONDS = 0.5  # a chunk's duration; after it, all chains are at the same step
_GROUP_SECONDS = 0.005  # added for each group, so that its calls stay a small part
_BATCH_SECONDS = 5.0  # a batch's chunk, at whose end its chains wait for one another
_CHUNK_GROWTH = 16
_ANY_ROUNDS = 2**31 - 1
_RESIDENT_SHARE = 1 / 16  # of an accelerator's memory, for chains between chunks


class Job(NamedTuple):
    """What the chains do, and what is kept of them."""

    program: Program
    prior: Prior
    step: Step
    recorder: Recorder | RowRecorder | Watching
    max_evaluations: Callable[[int], int]  # as in `Move`
    uses_numpy: bool = False  # as in `Plan`


class _Group(NamedTuple):
    """A group of chains that are moved together in one call."""

    lanes: slice
    device: Any  # or the sharding that the likelihood asks for
    operands: tuple[Prior, Step]
    keys: jax.Array
    seed: list[int]  # the data of those keys


class _Calls(NamedTuple):
    draw_block: Callable[[_Group, int], Block]
    advance: Any
    keep: Any


class Runner:
    """Moves all chains through a schedule, and fills in their draws.

    Each group of chains runs in its own call, from a thread. On a CPU, a few chains are
    one group each, and many are batched. An accelerator's chains are always batched,
    in as few batches as fit in its memory.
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
        self._unfinished: dict[int, Block] = {}  # by the first chain of a group
        # This holds the calls, how many may run at once, and the work of a batch round.
        self._compiled: tuple = ()
        self._uses_x64 = float_dtype() == np.float64
        count, all_keys = schedule.num_chains, keys[0]
        wrap: Any = functools.partial(jax.random.wrap_key_data, impl=keys[1])
        self._like = jax.eval_shape(wrap, all_keys), rows_like(like, count)
        devices = placement.choose_devices(job.program.likelihood)[:count]
        operands = [placement.put((job.prior, job.step), device) for device in devices]
        self._is_remote = placement.is_vectorized(devices[0])

        num_groups = count_groups(job.program, job.prior, job.step, devices, count)
        is_batched = num_groups < count or self._is_remote
        self.block_size = job.program.block_size(job.prior, job.step, count, is_batched)
        self._stays_on_device = False
        if self._is_remote:
            trace = functools.partial(self._trace, operands[0], None)
            width = memory.fitting_width(-(-count // num_groups), trace, devices[0])
            num_groups = max(num_groups, -(-count // width))
            room = _RESIDENT_SHARE * memory.device_memory(devices[0]) * len(devices)
            self._stays_on_device = num_bytes(like) < room
        self.width = -(-count // num_groups)  # chains in the first group

        # A user's own sampler of the prior may use a key twice.
        is_local = not is_batched and job.program.likelihood.sharding is None
        self._uses_numpy = job.uses_numpy and is_local and bool(job.prior.num_normals)
        self._groups, chains = [], np.arange(count, dtype=np.int32)
        for index, members in enumerate(np.array_split(chains, num_groups)):
            lanes, place = slice(members[0], members[-1] + 1), index % len(devices)
            own = placement.put(wrap(all_keys[members]), devices[place])
            seed = all_keys[members].ravel().tolist()
            self._groups.append(
                _Group(lanes, devices[place], operands[place], own, seed)
            )

    def chunks(
        self, snapshot: Snapshot, allowance: float = math.inf, length: int = 1
    ) -> Generator[Snapshot, None, None]:
        """Run to the end of the schedule, yielding every few seconds at most.

        The first chunk takes `length` steps. The chains of a snapshot stay where they
        are until NumPy reads them, as in `Snapshot.on_host`.

        The count of evaluations never passes `allowance`. Once a step's worst case
        could, steps go one at a time with fewer rounds. The first that needs more is
        dropped and ends the run, so the draws are those of a run with no limit.
        """

        def worst(max_rounds: int) -> int:
            return self._job.max_evaluations(max_rounds) * self.schedule.num_chains

        def next_chunk() -> tuple[int, int]:
            """Return how many steps may run at once, and their limit on rounds."""
            left = self.schedule.num_steps - snapshot.step
            unspent = allowance - snapshot.evaluations
            if unspent >= worst(_ANY_ROUNDS):
                return int(min(left, unspent / worst(_ANY_ROUNDS))), _ANY_ROUNDS
            rounds = bisect.bisect_right(range(1, _ANY_ROUNDS), unspent, key=worst)
            return min(left, rounds, 1), rounds

        most, max_rounds = next_chunk()
        if most < 1:
            return
        self.compile()
        calls, num_threads, work = self._compiled
        seconds = _CHUNK_SECONDS + _GROUP_SECONDS * len(calls)
        if self.width > 1:  # a unit of work is a nanosecond, and a step a few rounds
            seconds = max(seconds, _BATCH_SECONDS)
            length = max(length, int(seconds * 1e9 / (4 * work * len(calls))))
        self._has_spare_core = len(calls) < min(num_threads, placement.num_cores())
        pool = concurrent.futures.ThreadPoolExecutor(num_threads, "mess_jax")
        futures: list[concurrent.futures.Future] = []
        chains: Any = [take(snapshot.chains, group.lanes) for group in self._groups]
        blas = placement.share_cores(len(calls), self._job.program.calls_python)
        try:
            while most >= 1:
                began = time.perf_counter()
                stop = self._end_of_chunk(snapshot.step, length, most)
                futures = [
                    pool.submit(self._run_chunk, *each, snapshot.step, stop, max_rounds)
                    for each in zip(calls, self._groups, chains, strict=True)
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
                    length = self.block_size  # all must make the same calls
                if max_rounds < _ANY_ROUNDS and any(x.rejected for x in whole):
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

    def trace(self, index: int = 0) -> Iterator[Any]:
        """Trace the programs that draw a group's block of noise and that use it."""
        group = self._groups[index]
        return self._trace(group.operands, group.keys.sharding, len(group.keys))

    def _trace(self, operands: tuple, sharding: Any, width: int) -> Iterator[Any]:
        program = self._job.program
        keys, chains = rows_like(self._like, width, sharding)
        yield (draw := self._trace_draw(operands, keys, []))
        block = rows_like(draw.out_info, width, sharding)
        bounds = np.zeros(len(Span._fields), np.int32)
        # XLA calls back from a pool with a thread for each core.
        sharing = min(self.schedule.num_chains, placement.num_cores())
        sharing = sharing if program.likelihood.looks_ahead else 1
        yield program.advance.trace(*operands, block, chains, bounds, sharing)

    def _trace_draw(self, operands: tuple, keys: Any, numbers: list) -> Any:
        arguments = *operands, keys, np.int32(0), self.block_size, numbers
        return self._job.program.draw_block.trace(*arguments)

    def compile(self) -> None:
        """Compile the programs, unless that has been done."""
        if not self._compiled:
            with self.compiling():
                pass

    @contextlib.contextmanager
    def compiling(self) -> Iterator[tuple[Any, jax.Array]]:
        """Trace here, under the caller's JAX settings, and compile on other threads.

        The compiler releases the interpreter's lock, so it runs beside the next trace,
        and beside the `with` body, which gets the arguments of `Recorder.compile`.
        """
        kinds = [(group.device, len(group.keys)) for group in self._groups]
        compiled, pool = {}, concurrent.futures.ThreadPoolExecutor(2)
        try:
            for kind in dict.fromkeys(kinds):
                group = self._groups[index := kinds.index(kind)]
                programs = self.trace(index)
                draw = self._compile_draw(pool, first := next(programs), group)
                advance = pool.submit((second := next(programs)).lower().compile)
                keep = self._job.recorder.compile(second.out_info[1], group.keys)
                if not index:
                    yield second.out_info[1], group.keys
                compiled[kind] = _Calls(draw, advance.result(), keep)
        finally:
            pool.shutdown(wait=False)  # so that Ctrl-C does not wait for the compiler
        devices = [group.device for group in self._groups]
        num_threads = placement.max_threads(self._job.program, devices, (first, second))
        work = count_work(second.jaxpr) if self.width > 1 else 0.0
        self._compiled = [compiled[kind] for kind in kinds], num_threads, work

    def _compile_draw(
        self, pool: concurrent.futures.Executor, traced: Any, like: _Group
    ) -> Callable[[_Group, int], Block]:
        makers = variates.needs(traced.jaxpr) if self._uses_numpy else []
        if makers:
            traced = self._trace_draw(
                like.operands, like.keys, [x.like for x in makers]
            )
        compiled = pool.submit(traced.lower().compile)

        def draw(group: _Group, base: int) -> Block:
            rng = np.random.default_rng([*group.seed, base, self.block_size])
            noise = group.keys, np.int32(base), [make(rng) for make in makers]
            return compiled.result()(*group.operands, *noise)

        return draw

    def _end_of_chunk(self, start: int, length: int, most: int) -> int:
        """End a chunk at a block's end if possible, so no noise is drawn twice."""
        stop = start + length
        aligned = stop - stop % self.block_size
        return min(aligned if aligned > start else stop, start + most)

    def _spans(self, start: int, stop: int, max_rounds: int) -> Iterator[Span]:
        """Split steps so that no call keeps more draws than it has room for."""
        schedule, room = self.schedule, self._job.recorder.room(self.width)
        while start < stop:
            draw = schedule.draws_before(start)
            end = min(stop, schedule.step_of(draw + room - 1) + 1)
            yield Span(start, end, schedule.step_of(draw), schedule.thin, max_rounds)
            start = end

    def _run_chunk(
        self,
        calls: _Calls,
        group: _Group,
        chains: Chain,
        start: int,
        stop: int,
        max_rounds: int,
    ) -> tuple[Chain, Totals, Totals, int]:
        """Return the chains, the totals after warm-up and in all, and evaluations."""
        size, totals, whole, count = self.block_size, Totals(), Totals(), 0

        def draw(base: int) -> Block:
            if held := self._unfinished.pop(group.lanes.start, None):
                return held
            with jax.enable_x64(self._uses_x64):  # the setting belongs to a thread
                block = calls.draw_block(group, base)
                return block if self._is_remote else jax.block_until_ready(block)

        bases = range(start - start % size, stop, size)
        blocks = _one_ahead(draw, bases) if self._has_spare_core else map(draw, bases)
        unread: list[tuple] = []

        def read(span: Span, base: int, kept: jax.Array, table: jax.Array) -> None:
            nonlocal totals, whole, count
            rows = np.asarray(table)[:, span.start - base : span.stop - base]
            self._store(calls.keep, group, span, kept, rows)
            first_counted = max(self.schedule.num_warmup - span.start, 0)
            totals = totals.plus(_count(rows[:, first_counted:]))
            whole = whole.plus(_count(rows))
            count += int(read_table(rows)[1].num_evaluations.sum(dtype=float))

        with jax.enable_x64(self._uses_x64):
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
                    if len(unread) > self._is_remote:
                        read(*unread.pop(0))
            for results in unread:
                read(*results)
            if stop % size:
                self._unfinished[group.lanes.start] = block
            if not self._stays_on_device:
                chains = jax.device_get(chains)
            return chains, totals, whole, count

    def _store(
        self, keep: Any, group: _Group, span: Span, kept: jax.Array, rows: np.ndarray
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
    with concurrent.futures.ThreadPoolExecutor(1) as helper:
        result = function(items[0])
        for item in items[1:]:
            future = helper.submit(function, item)
            yield result
            result = future.result()
        yield result


def chain_keys(
    rng: np.random.Generator, like: jax.Array, count: int
) -> tuple[np.ndarray, Any]:
    """Draw the data of keys of the same kind as `like`. NumPy compiles nothing."""
    shape = count, *jax.random.key_data(like).shape
    return rng.integers(2**32, size=shape, dtype=np.uint32), jax.random.key_impl(like)
