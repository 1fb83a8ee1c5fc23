"""The record of a job's solves: their number, their rounds, and any unsaved results.

A solve is one call of the user's Python function, and a round is a set of solves that
the workers run side by side. A job has one `Ledger`. Each sequence of solves that
depend on one another, such as those of a chain, is a `Task`.
"""

import collections
import contextlib
import contextvars
import hashlib
import threading
import time
from collections.abc import Callable, Collection, Iterable, Iterator
from concurrent.futures import CancelledError, Future
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from mess_jax._base.arrays import PyTree, counted

Row = TypeVar("Row")
# The length of the checksum that names a solve by its position.
NAME_BYTES = 16
# The most memory that the results which wait for a checkpoint may take.
_MAX_BYTES = 2**30

_task: contextvars.ContextVar["Task"] = contextvars.ContextVar("task")
_is_afresh = contextvars.ContextVar("is_afresh", default=False)


class PoolUsage(NamedTuple):
    """How one call of `sample` used its executor.

    Attributes
    ----------
    num_workers
        How many solves the executor runs at once.
    num_solves
        How many solves the call made.
    num_rounds
        How many serial rounds those solves need on that many workers. If all solves
        take equally long, the call takes about as long as this many of them.
    busy_share
        The share of the workers' time during the call in which they had a solve.
    """

    num_workers: int
    num_solves: int
    num_rounds: int
    busy_share: float

    def __str__(self) -> str:
        workers = counted(self.num_workers, "worker")
        return (
            f"{self.num_solves:,} solves took {self.num_rounds:,} serial rounds on "
            f"{workers}, with {self.busy_share:.0%} of the pool busy."
        )


class Ledger:
    """What all the tasks of a job share.

    While a checkpoint is open, `unsaved` holds the results that its files do not cover
    yet, and `recovered` holds those that an earlier call left behind. Both map the name
    of a solve to its result.
    """

    def __init__(self, num_workers: int = 1) -> None:
        self.num_workers, self.is_keeping = num_workers, False
        self.unsaved: dict[bytes, np.ndarray] = {}
        self.recovered: dict[bytes, np.ndarray] = {}
        self._lock, self._num_waiting, self._busy_seconds = threading.Lock(), 0, 0.0
        self._began = self._changed = time.monotonic()

    @property
    def busy_share(self) -> float:
        self.note_waiting(0)
        return self._busy_seconds / (self.num_workers * (self._changed - self._began))

    def note_waiting(self, change: int) -> None:
        """Note a change in the number of solves that the executor holds."""
        with self._lock:
            now, busy = time.monotonic(), min(self._num_waiting, self.num_workers)
            self._busy_seconds += busy * (now - self._changed)
            self._num_waiting, self._changed = self._num_waiting + change, now

    def forget(self, names: Iterable[bytes]) -> None:
        """Drop the results that the checkpoint now covers."""
        for name in names:
            self.unsaved.pop(name, None)

    def forget_all(self) -> None:
        """Drop every result so far, since a whole stage of the job has been saved."""
        self.unsaved.clear()


class Task:
    """A sequence of batches of solves, each of which waits for the one before.

    `batches` lists their sizes, and `names` lists the results that the task has left
    in the ledger.
    """

    def __init__(self, ledger: Ledger) -> None:
        self.ledger, self.batches, self.names = ledger, list[int](), list[bytes]()
        self._futures, self._is_stopped = list[Future[object]](), False

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """Make the solves of the `with` body part of this task."""
        token = _task.set(self)
        try:
            yield
        finally:
            _task.reset(token)

    def stop(self) -> None:
        """Cancel the solves that have not begun, and refuse any more."""
        self._is_stopped = True
        for future in list(self._futures):
            future.cancel()

    def watch(self, send: Callable[[], Future[object]]) -> Future[object]:
        """Send a solve to the executor, and time it."""
        if self._is_stopped:
            raise CancelledError
        self._futures.append(future := send())
        self.ledger.note_waiting(1)
        future.add_done_callback(lambda _: self.ledger.note_waiting(-1))
        return future

    def count(self, futures: Collection[Future[object]], is_coarse: bool) -> None:
        """Enter a batch that is over."""
        self._futures = []
        if (size := sum(not x.cancelled() for x in futures)) and not is_coarse:
            self.batches.append(size)

    def name_of(self, point: PyTree, is_coarse: bool) -> bytes | None:
        """Return a checksum of the solve at `point`, or None if none is kept."""
        if not self.ledger.is_keeping or _is_afresh.get():
            return None
        digest = hashlib.blake2b(bytes([is_coarse]), digest_size=NAME_BYTES)
        for leaf in jax.tree.leaves(point):
            digest.update(np.asarray(leaf).tobytes())
        return digest.digest()

    def recall(self, name: bytes | None) -> np.ndarray | None:
        """Return the result that an earlier call found for that solve, if any."""
        if name is None or (row := self.ledger.recovered.pop(name, None)) is None:
            return None
        return self.keep(name, row)

    def keep(self, name: bytes | None, row: Row) -> Row:
        unsaved = self.ledger.unsaved
        if name is not None and len(unsaved) * np.asarray(row).nbytes < _MAX_BYTES:
            unsaved[name] = np.asarray(row)
            self.names.append(name)
        return row

    def join(self, others: Iterable["Task"]) -> None:
        """Enter the solves of tasks that ran side by side, as rounds of this task."""
        batches = [task.batches for task in others]
        self.batches += share_workers(batches, self.ledger.num_workers)

    @property
    def usage(self) -> PoolUsage:
        width, share = self.ledger.num_workers, self.ledger.busy_share
        rounds = sum(-(-size // width) for size in self.batches)
        return PoolUsage(width, sum(self.batches), rounds, share)


def share_workers(tasks: list[list[int]], num_workers: int) -> list[int]:
    """Return the solves in each round, if tasks with these batches share the workers.

    Every solve takes one round, and the workers take the solves in the order in which
    they were sent.
    """
    rests = [iter(batches) for batches in tasks]
    queue = collections.deque((size, x) for x in rests if (size := next(x, 0)))
    rounds = []
    while queue:
        free, ready = num_workers, []
        while queue and free:
            size, rest = queue.popleft()
            if size > free:
                queue.appendleft((size - free, rest))
            elif following := next(rest, 0):
                ready.append((following, rest))
            free -= min(size, free)
        queue.extend(ready)
        rounds.append(num_workers - free)
    return rounds


def present_task() -> Task:
    """Return the task of the running code. Outside a job, that is a new one."""
    return _task.get(None) or Task(Ledger())


@contextlib.contextmanager
def afresh() -> Iterator[None]:
    """Make the solves of the `with` body anew, as a check of the function must."""
    token = _is_afresh.set(True)
    try:
        yield
    finally:
        _is_afresh.reset(token)
