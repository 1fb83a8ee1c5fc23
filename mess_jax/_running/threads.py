"""Run tasks side by side, each on a thread that waits for its own solves."""

import concurrent.futures
import contextlib
import contextvars
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax
import numpy as np

from mess_jax._base.arrays import float_dtype
from mess_jax.likelihoods.ledger import Task, present_task

Made = TypeVar("Made")
# A function that applies another to each of some items, perhaps side by side.
ForEach = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]
# The most tasks that wait at once. Others take their turn.
MAX_THREADS = 1024


def with_this_x64(function: Callable[..., Made]) -> Callable[..., Made]:
    """Wrap a function for another thread, so that it has this thread's x64 setting."""
    uses_x64 = float_dtype() == np.float64

    def wrapped(*arguments: Any) -> Made:
        with jax.enable_x64(uses_x64):
            return function(*arguments)

    return wrapped


class Tasks(contextlib.AbstractContextManager):
    """Some tasks that share the workers. Leaving the context stops them all.

    The solves that have begun may then finish, so that a checkpoint can keep them.
    Only Ctrl-C does not wait for those.
    """

    def __init__(self, count: int) -> None:
        self._parent = present_task()
        self.ledger = self._parent.ledger
        self.each = [Task(self.ledger) for _ in range(count)]
        width = min(max(count, 1), MAX_THREADS)
        self._threads = concurrent.futures.ThreadPoolExecutor(width, "mess_jax")

    def start(
        self, index: int, function: Callable[..., Made], *arguments: Any
    ) -> concurrent.futures.Future[Made]:
        """Call `function` on a thread, as the next part of the task with that index."""

        @with_this_x64
        def run() -> Made:
            with self.each[index].running():
                return function(*arguments)

        return self._threads.submit(contextvars.copy_context().run, run)

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        for task in self.each:
            task.stop()
        self._threads.shutdown(wait=kind is not KeyboardInterrupt, cancel_futures=True)
        self._parent.join(self.each)


def side_by_side(function: Callable[[Any], Made], items: Iterable[Any]) -> list[Made]:
    """Apply `function` to all items at once, and raise the first error that occurs."""
    items = list(items)
    with Tasks(len(items)) as tasks:
        futures = [tasks.start(i, function, item) for i, item in enumerate(items)]
        for future in concurrent.futures.as_completed(futures):
            future.result()
    return [future.result() for future in futures]
