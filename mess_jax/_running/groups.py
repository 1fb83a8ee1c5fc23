"""Divide the chains into groups, place those on devices, and compile their calls."""

import concurrent.futures
import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from mess_jax._base.arrays import PyTree
from mess_jax._base.segments import Segmented
from mess_jax._base.trees import num_bytes, rows_like
from mess_jax._base.work import count_work
from mess_jax._moves.base import Chain, Step
from mess_jax._running import memory, placement
from mess_jax._running.batching import count_groups
from mess_jax._running.blocks import Lane, Span
from mess_jax._running.program import Program
from mess_jax._running.recording import Recorder, RowRecorder, Watching
from mess_jax.priors.base import Prior

# The chains stay on an accelerator between chunks if they take less than this share of
# its memory.
_RESIDENT_SHARE = 1 / 16


class Job(NamedTuple):
    """What the chains do, and what is kept of them."""

    program: Program
    prior: Prior
    step: Step
    recorder: Recorder | RowRecorder | Watching
    max_evaluations: Callable[[int], int]  # see `Move.max_evaluations`


class Group(NamedTuple):
    """A group of chains that are moved together in one call."""

    lanes: slice  # the indices of the group's chains
    device: placement.Place
    operands: tuple[Prior, Step]
    keys: jax.Array


class Calls(NamedTuple):
    """A group's compiled functions, which draw noise, take steps and make draws."""

    draw_block: jax.stages.Compiled
    advance: Callable[..., Lane]
    keep: Callable[..., PyTree]


class Groups:
    """Divides the chains into groups, each of which runs in its own call.

    On a CPU, a few chains are one group each, and many are batched. An accelerator's
    chains are always batched, in as few batches as fit in its memory.
    """

    def __init__(self, job: Job, keys: tuple[np.ndarray, Any], like: Chain) -> None:
        """`keys` come from `chain_keys`, and `like` has the chains' shapes."""
        self._job = job
        self.calls: list[Calls] = []  # for each group, once they are compiled
        self.num_threads = 1  # the calls that may run at once
        self.round_work = 0.0  # the estimated work of one round of a batch
        count, all_keys = len(keys[0]), keys[0]
        wrap: Any = functools.partial(jax.random.wrap_key_data, impl=keys[1])
        self._like = jax.eval_shape(wrap, all_keys), rows_like(like, count)
        devices = placement.choose_devices(job.program.likelihood)[:count]
        operands = [placement.put((job.prior, job.step), device) for device in devices]
        self.is_remote = placement.is_vectorized(devices[0])

        num_groups = count_groups(job.program, job.prior, job.step, devices, count)
        is_batched = num_groups < count or self.is_remote
        self.block_size = job.program.block_size(job.prior, job.step, count, is_batched)
        self.stay_on_device = False
        if self.is_remote:
            trace = functools.partial(self._trace, operands[0], None)
            width = memory.fitting_width(-(-count // num_groups), trace, devices[0])
            num_groups = max(num_groups, -(-count // width))
            room = _RESIDENT_SHARE * memory.device_memory(devices[0]) * len(devices)
            self.stay_on_device = num_bytes(like) < room
        self.width = -(-count // num_groups)  # chains in the first group

        self.members = []
        for index, chains in enumerate(np.array_split(np.arange(count), num_groups)):
            lanes, place = slice(chains[0], chains[-1] + 1), index % len(devices)
            own = placement.put(wrap(all_keys[lanes]), devices[place])
            self.members.append(Group(lanes, devices[place], operands[place], own))

    def trace(self, index: int = 0) -> Iterator[jax.stages.Traced]:
        """Trace the programs that draw a group's block of noise and that use it."""
        group = self.members[index]
        return self._trace(group.operands, group.keys.sharding, len(group.keys))

    def _trace(
        self,
        operands: tuple[Prior, Step],
        sharding: jax.sharding.Sharding | None,
        width: int,
    ) -> Iterator[jax.stages.Traced]:
        program = self._job.program
        keys, chains = rows_like(self._like, width, sharding)
        draw = program.draw_block.trace(*operands, keys, np.int32(0), self.block_size)
        yield draw
        block = rows_like(draw.out_info, width, sharding)
        bounds = np.zeros(len(Span._fields), np.int32)
        yield program.advance.trace(*operands, block, chains, bounds)

    def compile(self) -> None:
        """Compile the programs, unless that has been done."""
        if not self.calls:
            with self.compiling():
                pass

    @contextlib.contextmanager
    def compiling(self) -> Iterator[tuple[Any, jax.Array]]:
        """Compile the programs on other threads while the `with` body runs.

        They are traced on this thread, under the caller's JAX settings. The compiler
        releases the interpreter's lock, so it runs beside the next trace and beside the
        body. The context's value is the arguments of `Recorder.compile`.
        """
        kinds = [(group.device, len(group.keys)) for group in self.members]
        compiled, pool = {}, concurrent.futures.ThreadPoolExecutor(2)
        try:
            for kind in dict.fromkeys(kinds):
                group = self.members[index := kinds.index(kind)]
                programs = self.trace(index)
                draw = pool.submit((first := next(programs)).lower().compile)
                advance = self._compiling(second := next(programs), pool)
                # A trace does not say on which device its results will lie.
                kept = rows_like(second.out_info[1], kind[1], group.keys.sharding)
                keep = self._job.recorder.compile(kept, group.keys)
                if not index:
                    yield kept, group.keys
                compiled[kind] = Calls(draw.result(), advance(), keep)
        finally:
            pool.shutdown(wait=False)  # so that Ctrl-C does not wait for the compiler
        devices = [group.device for group in self.members]
        self.num_threads = placement.max_threads(
            self._job.program, devices, (first, second)
        )
        self.round_work = count_work(second.jaxpr) if self.width > 1 else 0.0
        self.calls = [compiled[kind] for kind in kinds]

    def _compiling(
        self, traced: jax.stages.Traced, pool: concurrent.futures.Executor
    ) -> Callable[[], Callable[..., Lane]]:
        """Begin to compile the steps, and return a function that waits for them."""
        if isinstance(advance := self._job.program.advance, Segmented):
            compiled = advance.compile(traced)  # which traces, so it needs this thread
            return lambda: compiled
        return pool.submit(traced.lower().compile).result


def chain_keys(
    rng: np.random.Generator, like: jax.Array, count: int
) -> tuple[np.ndarray, Any]:
    """Draw the raw data of `count` keys of the same kind as `like`.

    Return the data and the keys' implementation. NumPy makes the draw, so that nothing
    has to be compiled.
    """
    shape = count, *jax.random.key_data(like).shape
    return rng.integers(2**32, size=shape, dtype=np.uint32), jax.random.key_impl(like)


def new_key(rng: np.random.Generator, like: jax.Array) -> jax.Array:
    """Draw one key of the same kind as `like`, with nothing to compile."""
    data, kind = chain_keys(rng, like, 1)
    return jax.random.wrap_key_data(data[0], impl=kind)
