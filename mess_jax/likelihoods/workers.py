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

from mess_jax._base.arrays import PyTree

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

    def __hash__(self) -> int:
        return 0  # The user's function need not be hashable.

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Solver):
            return False
        ours, theirs = self.function, other.function
        # A bound method is a new object at each access, so it is compared by equality.
        is_method = inspect.ismethod(ours)
        is_same = ours is theirs or (is_method and ours == theirs)
        return is_same and self.executor is other.executor

    @contextlib.contextmanager
    def submit(
        self, points: Iterable[PyTree], level: int
    ) -> Iterator[list[Callable[[], object]]]:
        """Submit the points, and yield a list with a function for each point.

        Calling such a function waits for the point's result, and returns it or raises
        its error. Without an executor, the point is evaluated only at that call.
        `level` is the caller's `nesting_level`.
        """
        if self.executor is None:
            yield [functools.partial(self._in_turn, point, level) for point in points]
            return
        # Without `pure=False`, Dask would hash every task, and could answer a resumed
        # run with a cached failure.
        is_dask = type(self.executor).__module__.startswith("distributed.")
        submit: Callable[..., Future[object]] = self.executor.submit
        options = {"pure": False} if is_dask else {}
        futures: list[Future[object]] = []
        try:
            futures.extend(submit(self.function, x, **options) for x in points)
            yield [future.result for future in futures]
        except BaseException:
            for future in futures:
                future.cancel()
            raise

    def _in_turn(self, point: PyTree, level: int) -> object:
        """Evaluate one point while holding the lock of the given nesting level."""
        with _turns[level]:
            before, _thread.level = nesting_level(), level + 1
            try:
                # Copy the result, since a solver may return its own work buffer.
                return copy.deepcopy(self.function(point))
            finally:
                _thread.level = before


def nesting_level() -> int:
    """Return how many calls of solvers without an executor enclose the running code."""
    return getattr(_thread, "level", 0)
