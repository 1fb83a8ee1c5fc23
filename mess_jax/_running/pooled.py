"""Run chains whose solves go to a pool of workers, so that none waits for another."""

import collections
import concurrent.futures
import contextlib
import math
import queue
from collections.abc import Generator, Iterator
from typing import Any, NamedTuple

import jax

from mess_jax._base.trees import num_bytes, take
from mess_jax._moves.base import Chain
from mess_jax._running import placement
from mess_jax._running.chains import ANY_ROUNDS, Runner
from mess_jax._running.groups import Job
from mess_jax._running.record import Snapshot, Totals
from mess_jax._running.threads import Tasks

# The most steps by which a chain may lead the slowest, and the most bytes that the
# states of all those steps may take.
_MAX_LEAD, _LEAD_BYTES = 256, 2**28


def runner_for(job: Job) -> type[Runner]:
    return PooledRunner if job.program.likelihood.has_pool else Runner


class _Step(NamedTuple):
    """A step that one chain has finished."""

    chain: Chain
    totals: Totals
    evaluations: int
    names: list[bytes]  # of its solves, in the ledger


class PooledRunner(Runner):
    """Moves each chain at its own pace, and yields the steps that all have taken.

    A step depends only on the chain's key and state, so the draws do not depend on
    which solve ends first.
    """

    def chunks(
        self, snapshot: Snapshot, allowance: float = math.inf, length: int = 1
    ) -> Generator[Snapshot, None, None]:
        """Run to the end of the schedule, and yield a snapshot after each step.

        Every `pause` is therefore met, and a chunk has no `length` to choose.

        Each chain gets an equal share of the evaluations that `allowance` leaves, and
        stops before a step that would exceed its share. The run then ends at the last
        step that all chains have taken.
        """
        groups, count = self.groups, self.schedule.num_chains
        left = [(allowance - snapshot.evaluations) / count] * count
        states = [take(snapshot.chains, group.lanes) for group in groups.members]
        lead = min(_LEAD_BYTES // num_bytes(snapshot.chains) + 1, _MAX_LEAD)
        # For each chain, the steps that it has taken beyond the snapshot.
        ahead = [collections.deque[_Step]() for _ in range(count)]
        running: dict[concurrent.futures.Future[Any], tuple[int, int]] = {}
        finished = queue.SimpleQueue[concurrent.futures.Future[Any]]()
        idle, tasks = set(range(count)), Tasks(count)
        groups.compile()

        def start_idle_chains() -> None:
            for index in sorted(idle):
                step = snapshot.step + len(ahead[index])
                rounds = self._rounds_within(left[index])
                if step >= self.schedule.num_steps or not rounds:
                    idle.remove(index)
                elif len(ahead[index]) < lead:
                    idle.remove(index)
                    own = groups.calls[index], groups.members[index], states[index]
                    span = step, step + 1, rounds
                    future = tasks.start(index, self._run_chunk, *own, *span)
                    running[future] = index, rounds
                    future.add_done_callback(finished.put)

        with self._counting_unfinished(tasks) as counts, tasks:
            start_idle_chains()
            while running:
                index, rounds = running.pop(future := finished.get())
                chain, totals, whole, evaluations = future.result()
                left[index] -= evaluations
                counts[index] = len(tasks.each[index].batches)
                self.unused_evaluations += evaluations
                if rounds == ANY_ROUNDS or not whole.rejected:
                    names, tasks.each[index].names = tasks.each[index].names, []
                    ahead[index].append(_Step(chain, totals, evaluations, names))
                    states[index] = chain
                    idle.add(index)
                steps = [x.popleft() for x in ahead] if all(ahead) else []
                snapshot = self._after(snapshot, steps) if steps else snapshot
                start_idle_chains()
                if steps:
                    yield snapshot
                    tasks.ledger.forget(name for x in steps for name in x.names)
        if unused := self.unused_evaluations:
            self.unused_evaluations = 0
            yield snapshot._replace(evaluations=snapshot.evaluations + unused)

    @contextlib.contextmanager
    def _counting_unfinished(self, tasks: Tasks) -> Iterator[list[int]]:
        """Count as unused the solves of the steps that are under way at the end.

        The body notes for each task how many of its batches are in finished steps.
        """
        counts = [0] * len(tasks.each)
        try:
            yield counts
        finally:
            for task, count in zip(tasks.each, counts, strict=True):
                self.unused_evaluations += sum(task.batches[count:])

    def _after(self, snapshot: Snapshot, steps: list[_Step]) -> Snapshot:
        """Return the snapshot after one more step of each chain."""
        self.unused_evaluations -= (count := sum(x.evaluations for x in steps))
        return Snapshot(
            snapshot.step + 1,
            jax.tree.map(placement.Parts, *(x.chain for x in steps)),
            snapshot.totals.plus(*(x.totals for x in steps)),
            snapshot.evaluations + count,
        )
