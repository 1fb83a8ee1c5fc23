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

# Functions with no executor take turns, since even different ones may share a file.
# One that itself runs a sampler holds its lock, so each nesting level has its own.
_turns: dict[int, Any] = collections.defaultdict(threading.RLock)
_thread = threading.local()


@dataclasses.dataclass(frozen=True, eq=False)
class Solver:
    """A function and its executor. Compiled code is reused only for equal solvers."""

    function: Callable[[PyTree], Any]
    executor: Executor | None

    def __hash__(self) -> int:
        return 0  # the user's function need not be hashable

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Solver):
            return False
        ours, theirs = self.function, other.function
        is_method = inspect.ismethod(ours)  # made anew at each access
        is_same = ours is theirs or (is_method and ours == theirs)
        return is_same and self.executor is other.executor

    @contextlib.contextmanager
    def submit(
        self, points: Iterable[PyTree], level: int
    ) -> Iterator[list[Callable[[], Any]]]:
        """Yield a function for each point, which awaits its result or its error."""
        if self.executor is None:
            yield [functools.partial(self._in_turn, point, level) for point in points]
            return
        # Dask would hash every task, and answer a resumed run with a cached failure.
        is_dask = type(self.executor).__module__.startswith("distributed.")
        submit: Any = self.executor.submit
        options = {"pure": False} if is_dask else {}
        futures: list[Future] = []
        try:
            futures.extend(submit(self.function, x, **options) for x in points)
            yield [future.result for future in futures]
        except BaseException:
            for future in futures:
                future.cancel()
            raise

    def _in_turn(self, point: PyTree, level: int) -> Any:
        with _turns[level]:
            before, _thread.level = nesting_level(), level + 1
            try:
                # Copy the result, since a solver may return its own work buffer.
                return copy.deepcopy(self.function(point))
            finally:
                _thread.level = before


def nesting_level() -> int:
    return getattr(_thread, "level", 0)
