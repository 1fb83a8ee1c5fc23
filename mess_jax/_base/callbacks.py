"""Call a Python function of arrays from compiled code."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from mess_jax._base.arrays import PyTree
from mess_jax._base.internals import find_buffer_callback


def call_python(
    function: Callable[..., PyTree], like: PyTree, *arrays: PyTree
) -> PyTree:
    """Under `vmap`, all arrays and results gain the same leading axes."""
    options: Any = {"vmap_method": "broadcast_all"}
    copying = functools.partial(jax.pure_callback, function, like, **options)
    if (buffer_callback := find_buffer_callback()) is None:
        return copying(*arrays)
    # On a CPU, `pure_callback` would copy large arrays on XLA's threads, and so
    # deadlock once a chain waits on each of those.
    in_place = buffer_callback(_InPlace(function), like, **options)
    return jax.lax.platform_dependent(*arrays, cpu=in_place, default=copying)


@dataclasses.dataclass(frozen=True, repr=False)
class _InPlace:
    function: Callable[..., PyTree]

    def __call__(self, _context: Any, buffers: PyTree, *arguments: PyTree) -> None:
        results = jax.tree.leaves(self.function(*arguments))
        for buffer, result in zip(jax.tree.leaves(buffers), results, strict=True):
            np.asarray(buffer)[...] = result
