"""Run a Python function on an executor, or one call at a time."""

import collections
import contextlib
import copy
import dataclasses
import functools
import inspect
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future
from typing import Any

from mess_jax._base.arrays import PyTree
from mess_jax.likelihoods.ledger import Ledger, Task, present_task

# Functions with no executor run one at a time under a lock, since even different
# functions may share a file. A function that itself runs a sampler still holds its lock
# during that run, so each nesting level has a lock of its own.
_turns: dict[int, threading.RLock] = collections.defaultdict(threading.RLock)
_thread = threading.local()


@dataclasses.dataclass(frozen=True, eq=False)
class Solver:
    """A user's Python function, and the executor that runs it, if there is one.

    Compiled code is reused only for equal solvers, which have the same function and the
    same executor.
    """

    function: Callable[[PyTree], object]
    executor: Executor | None
    # Whether the function is a simulator's `coarse_fn`, whose calls are not counted.
    is_coarse: bool = False

    def __hash__(self) -> int:
        return 0  # The user's function need not be hashable.

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Solver):
            return False
        ours, theirs = self.function, other.function
        # A bound method is a new object at each access, so it is compared by equality.
        is_method = inspect.ismethod(ours)
        is_same = ours is theirs or (is_method and ours == theirs)
        is_same = is_same and self.is_coarse == other.is_coarse
        return is_same and self.executor is other.executor

    @contextlib.contextmanager
    def submit(
        self, points: Iterable[PyTree], read: Callable[[object], Any], level: int
    ) -> Iterator[list[Callable[[], Any]]]:
        """Submit the points, and yield a list with a function for each point.

        Calling such a function waits for the point's result, and returns what `read`
        makes of it, or raises its error. Without an executor, the point is evaluated
        only at that call. `level` is the caller's `nesting_level`.

        The solves are entered in the job's ledger, and those that it already holds are
        not made again. If the body fails, the solves that have begun may still finish.
        """
        task, results = present_task(), list[Callable[[], Any]]()
        futures: dict[Future[object], Callable[[], Any]] = {}

        def entered(name: bytes | None, solve: Callable[[], object]) -> Any:
            return task.keep(name, read(solve()))

        try:
            for point in points:
                name = task.name_of(point, self.is_coarse)
                if (row := task.recall(name)) is not None:
                    results.append(row.copy)
                elif self.executor is None:
                    solve = functools.partial(self._in_turn, point, level)
                    results.append(functools.partial(entered, name, solve))
                else:
                    future = task.watch(functools.partial(self._send, point))
                    futures[future] = functools.partial(entered, name, future.result)
                    results.append(futures[future])
            yield results
        except BaseException as error:
            begun = [future for future in futures if not future.cancel()]
            for future in begun:
                if future.done() or isinstance(error, Exception):
                    with contextlib.suppress(Exception):
                        futures[future]()
            raise
        finally:
            task.count(futures, self.is_coarse)

    def _send(self, point: PyTree) -> Future[object]:
        assert self.executor is not None
        # Without `pure=False`, Dask would hash every task, and could answer a resumed
        # run with a cached failure.
        is_dask = type(self.executor).__module__.startswith("distributed.")
        submit: Callable[..., Future[object]] = self.executor.submit
        return submit(self.function, point, **({"pure": False} if is_dask else {}))

    def _in_turn(self, point: PyTree, level: int) -> object:
        """Evaluate one point while holding the lock of the given nesting level."""
        with _turns[level]:
            before, _thread.level = nesting_level(), level + 1
            try:
                # Any solves that the function makes itself are not the job's. The
                # result is copied, since a solver may return its own work buffer.
                with Task(Ledger()).running():
                    return copy.deepcopy(self.function(point))
            finally:
                _thread.level = before


def nesting_level() -> int:
    """Return how many calls of solvers without an executor enclose the running code."""
    return getattr(_thread, "level", 0)
