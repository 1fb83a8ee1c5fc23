"""Notice NumPy data that were changed in place since JAX last traced them.

Without x64, JAX makes a 32-bit copy of a 64-bit array that a function reads. While any
trace holds that copy, every later trace gets it too, even after the array was changed
or x64 was switched. A run would then silently sample the old posterior.
"""

import gc
import sys
import types
import weakref
from collections.abc import Iterator
from concurrent.futures import Executor
from typing import Any

import jax
import numpy as np
from jax.extend.core import jaxpr_as_fun

from mess_jax._base.arrays import Array

# The globals of these libraries hold no data of the user's, and are not searched.
_LIBRARIES = sys.stdlib_module_names | {
    *("blackjax", "chex", "jax", "jaxlib", "mess_jax", "numpy", "numpyro", "optax"),
    *("pandas", "scipy"),
}
_WIDE = np.float64, np.int64, np.uint64, np.complex128
_PLAIN = frozenset({bool, bytes, complex, float, int, str, type(None)})


def refresh_data(*sources: object) -> None:
    """Clear JAX's caches if they hold a stale copy of an array in `sources`."""
    # JAX finds its copy by a weak reference to the original.
    arrays = [
        array
        for array in reachable_arrays(sources)
        if array.ndim and array.dtype in _WIDE and weakref.getweakrefcount(array)
    ]
    if not any(_has_changed(x) or _has_other_dtype(x) for x in arrays):
        return
    jax.clear_caches()
    gc.collect()
    for array in filter(_has_changed, arrays):
        raise ValueError(
            f"An array of shape {array.shape} was changed in place, and JAX would go "
            "on using its old values, which a jaxpr or a traceback still holds. "
            "Replace the array by a copy of itself."
        )


def _as_traced(array: np.ndarray) -> Array:
    """Return the values that a newly traced function would read for this array."""
    return jaxpr_as_fun(jax.make_jaxpr(lambda: array)())()[0]


def _has_other_dtype(array: np.ndarray) -> bool:
    return _as_traced(array).dtype != jax.dtypes.canonicalize_dtype(array.dtype)


def _has_changed(array: np.ndarray) -> bool:
    if (copy := _as_traced(array)).dtype == array.dtype:
        return False  # JAX reads the array itself, and has made no copy.
    with np.errstate(over="ignore"):
        return not np.array_equal(copy, array.astype(copy.dtype), equal_nan=True)


def reachable_arrays(sources: object) -> Iterator[np.ndarray]:
    """Yield the NumPy arrays that can be reached from `sources`.

    The search follows attributes, containers, closures, and the global variables that
    the user's code names.
    """
    seen: dict[int, object] = {}
    names: set[str] = set()
    namespaces: dict[int, dict[str, object]] = {}
    waiting: list[Any] = [sources]
    while waiting:
        if type(node := waiting.pop()) not in _PLAIN and id(node) not in seen:
            seen[id(node)] = node
            kind = type(node)
            if issubclass(kind, np.ndarray):
                yield from [node] * (not kind.__module__.startswith("jax"))
            elif issubclass(kind, types.ModuleType):
                namespaces[id(node)] = vars(node)
            elif kind is types.FunctionType:
                waiting += node.__closure__, node.__defaults__, node.__kwdefaults__
                waiting.append(vars(node))
                if _is_users(node.__globals__.get("__name__")):
                    namespaces[id(node.__globals__)] = node.__globals__
                    waiting.append(node.__code__)
            elif kind is types.CodeType:
                names.update(
                    node.co_names, (x for x in node.co_consts if type(x) is str)
                )
                waiting.append(node.co_consts)
            elif issubclass(kind, type):
                classes = (x for x in node.__mro__ if _is_users(x.__module__))
                waiting += (list(vars(each).values()) for each in classes)
            elif not issubclass(kind, Executor | types.FrameType):
                waiting += gc.get_referents(node)
        if not waiting:
            # Look up, in the user's modules, the names that the code uses.
            spaces = (x for x in namespaces.values() if _is_users(x.get("__name__")))
            found = (space.get(name) for space in spaces for name in names & set(space))
            waiting = [x for x in found if type(x) not in _PLAIN and id(x) not in seen]


def _is_users(module: object) -> bool:
    return str(module).partition(".")[0] not in _LIBRARIES
