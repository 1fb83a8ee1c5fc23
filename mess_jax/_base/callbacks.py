"""Call a Python function of arrays from compiled code, and re-raise its errors."""

import collections
import contextlib
import dataclasses
import traceback
import uuid
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.extend.backend
import numpy as np

from mess_jax._base.arrays import Array, PyTree
from mess_jax._base.internals import find_buffer_callback

# XLA passes on only the text of an exception. So the exception itself is kept here,
# with a tag that also appears in that text.
_recent_failures: collections.deque[tuple[str, BaseException]] = collections.deque(
    maxlen=64
)
_VMAP: dict[str, Any] = {"vmap_method": "broadcast_all"}


def call_python(
    function: Callable[..., PyTree], like: PyTree, *arrays: PyTree
) -> PyTree:
    """Call `function(*arrays)` on the host, from code that JAX may be tracing.

    `like` gives the shapes and dtypes of the results. Under `vmap`, the function is
    called once, and all its arguments and results gain the same leading axes.
    """
    if "cpu" not in jax.extend.backend.backends():
        raise RuntimeError(
            "A Python likelihood or a sparse prior runs on the host, for which JAX "
            "needs its CPU backend too. Add it after the accelerator, as in "
            "JAX_PLATFORMS=cuda,cpu, or leave that variable unset."
        )

    def copying(*arrays: PyTree) -> PyTree:
        # The callback's thread would round 64-bit arrays, unless x64 is on for the
        # whole process. So such arrays are passed as pairs of 32-bit words.
        leaves, structure = jax.tree.flatten(arrays)
        packed = _Packed(function, structure, tuple(x.dtype for x in leaves))
        words = jax.eval_shape(lambda x: jax.tree.map(_to_words, x), like)
        results = jax.pure_callback(packed, words, *map(_to_words, leaves), **_VMAP)
        return jax.tree.map(
            lambda x, y: jax.lax.bitcast_convert_type(x, y.dtype) if _is_wide(y) else x,
            results,
            like,
        )

    if (buffer_callback := find_buffer_callback()) is None:
        return copying(*arrays)
    # On a CPU, `pure_callback` would use XLA's threads to copy large arrays. That
    # deadlocks once every one of those threads is taken by a waiting chain.
    in_place = buffer_callback(_InPlace(function), like, **_VMAP)
    return jax.lax.platform_dependent(*arrays, cpu=in_place, default=copying)


@contextlib.contextmanager
def original_errors() -> Iterator[None]:
    """Raise what a callback raised, even Ctrl-C, in place of XLA's report of it."""
    try:
        yield
    except Exception as report:
        for tag, error in list(_recent_failures):
            if tag in str(report):
                # Drop the stored error, whose traceback keeps the run's data alive.
                with contextlib.suppress(ValueError):
                    _recent_failures.remove((tag, error))
                raise error from error.__cause__
        raise


@contextlib.contextmanager
def _tagged_errors() -> Iterator[None]:
    """Store any exception for `original_errors`, and raise one that has its tag."""
    try:
        yield
    except BaseException as error:
        tag = uuid.uuid4().hex
        text = "".join(traceback.format_exception(error))
        _recent_failures.append((tag, error))
        raise RuntimeError(f"A call to Python failed ({tag}):\n{text}") from None


@dataclasses.dataclass(frozen=True, repr=False)
class _InPlace:
    """Wraps a function so that its results are written into XLA's output buffers."""

    function: Callable[..., PyTree]

    def __call__(self, _context: object, buffers: PyTree, *arguments: PyTree) -> None:
        with _tagged_errors():
            results = jax.tree.leaves(self.function(*arguments))
        for buffer, result in zip(jax.tree.leaves(buffers), results, strict=True):
            np.asarray(buffer)[...] = result


@dataclasses.dataclass(frozen=True, repr=False)
class _Packed:
    """Wraps a function so that it takes and returns 64-bit numbers as 32-bit words.

    Each 64-bit array gains a last axis of two words. `structure` and `dtypes` describe
    the function's own arguments.
    """

    function: Callable[..., PyTree]
    structure: jax.tree_util.PyTreeDef
    dtypes: tuple[np.dtype, ...]

    def __call__(self, *words: Array) -> PyTree:
        leaves = (
            np.array(x).view(dtype)[..., 0] if dtype.itemsize == 8 else x
            for x, dtype in zip(words, self.dtypes, strict=True)
        )
        with _tagged_errors():
            results = self.function(*self.structure.unflatten(leaves))
        return jax.tree.map(
            lambda x: np.array(x)[..., None].view(np.uint32) if _is_wide(x) else x,
            results,
        )


def _is_wide(array: Array) -> bool:
    return array.dtype.itemsize == 8


def _to_words(array: Array) -> Array:
    return jax.lax.bitcast_convert_type(array, np.uint32) if _is_wide(array) else array
