"""Call a Python function of arrays from compiled code, and bring its errors back."""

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

# Only an exception's text passes through XLA, so the objects are kept here with a tag.
_recent_failures: collections.deque[tuple[str, BaseException]] = collections.deque(
    maxlen=64
)
_VMAP: Any = {"vmap_method": "broadcast_all"}


def call_python(
    function: Callable[..., PyTree], like: PyTree, *arrays: PyTree
) -> PyTree:
    """Under `vmap`, all arrays and results gain the same leading axes."""
    if "cpu" not in jax.extend.backend.backends():
        raise RuntimeError(
            "A Python likelihood or a sparse prior runs on the host, for which JAX "
            "needs its CPU backend too. Add it after the accelerator, as in "
            "JAX_PLATFORMS=cuda,cpu, or leave that variable unset."
        )

    def copying(*arrays: PyTree) -> PyTree:
        # The callback's thread would round 64-bit arrays, unless x64 is on for the
        # whole process. So they travel as pairs of 32-bit words.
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
    # On a CPU, `pure_callback` would copy large arrays on XLA's threads, and so
    # deadlock once a chain waits on each of those.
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
                with contextlib.suppress(ValueError):  # its traceback holds the run
                    _recent_failures.remove((tag, error))
                raise error from error.__cause__
        raise


@contextlib.contextmanager
def _tagged_errors() -> Iterator[None]:
    try:
        yield
    except BaseException as error:
        tag = uuid.uuid4().hex
        _recent_failures.append((tag, error))
        text = "".join(traceback.format_exception(error))
        raise RuntimeError(f"A call to Python failed ({tag}):\n{text}") from None


@dataclasses.dataclass(frozen=True, repr=False)
class _InPlace:
    function: Callable[..., PyTree]

    def __call__(self, _context: Any, buffers: PyTree, *arguments: PyTree) -> None:
        with _tagged_errors():
            results = jax.tree.leaves(self.function(*arguments))
        for buffer, result in zip(jax.tree.leaves(buffers), results, strict=True):
            np.asarray(buffer)[...] = result


@dataclasses.dataclass(frozen=True, repr=False)
class _Packed:
    """The function, with a last axis of two words for each 64-bit number."""

    function: Callable[..., PyTree]
    structure: Any  # this and the dtypes are those of its arguments
    dtypes: tuple[np.dtype, ...]

    def __call__(self, *words: Any) -> PyTree:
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


def _to_words(array: Array) -> Any:
    return jax.lax.bitcast_convert_type(array, np.uint32) if _is_wide(array) else array
