"""Find out what a user's function computes now, whatever it computed before."""

import gc
import hashlib
import re
import weakref
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, jaxpr_as_fun

_SUMS = ("add", "add_any", "concatenate", "scatter", "scatter-add", "stack", "sub")
_was_x64 = False


def refresh_converted_arrays() -> None:
    """Make JAX see the 64-bit NumPy arrays that functions close over, as they are now.

    Without x64, JAX makes a 32-bit copy of such an array. While any traced function
    holds that copy, every later trace gets it too, even after the array was changed in
    place or x64 was switched. JAX finds the copy by a weak reference, and so do we.
    """
    global _was_x64
    was_x64, _was_x64 = _was_x64, jax.config.values["jax_enable_x64"]
    if not (was_x64 and _was_x64) and not _update_copies():
        jax.clear_caches()
        gc.collect()


def _update_copies() -> bool:
    """False if some copy has the wrong dtype, and so must be dropped."""
    targets = (ref() for ref in gc.get_objects() if type(ref) is weakref.ref)
    arrays = [
        array
        for array in targets
        if type(array) is np.ndarray
        and array.ndim > 0
        and array.dtype in (np.float64, np.int64, np.uint64, np.complex128)
    ]
    copies = jaxpr_as_fun(jax.make_jaxpr(lambda: arrays)())()
    for array, copy in zip(arrays, copies, strict=True):
        if copy.dtype != jax.dtypes.canonicalize_dtype(array.dtype):
            return False
        if isinstance(copy, np.ndarray) and copy.dtype != array.dtype:
            with np.errstate(over="ignore"):
                np.copyto(copy, array, casting="same_kind")
    return True


def equations(traced: Any) -> Iterator[JaxprEqn]:
    """All operations, those inside loops and jitted helpers too."""
    for part in _parts(traced):
        yield from getattr(part, "jaxpr", part).eqns


def fingerprint(traced: Any) -> tuple[bytes, tuple]:
    """A checksum of the operations and their data, and the Python functions called."""
    digest = hashlib.sha256(re.sub("0x[0-9a-f]+", "", str(traced)).encode())
    constants = [x for part in _parts(traced) for x in getattr(part, "consts", ())]
    callbacks = []
    for equation in equations(traced):
        constants += [x.val for x in equation.invars if isinstance(x, Literal)]
        if equation.primitive.name in (
            "buffer_callback",
            "io_callback",
            "pure_callback",
        ):
            callbacks.append(equation.params["callback"])
    for constant in constants:
        if jnp.issubdtype(jnp.result_type(constant), jax.dtypes.prng_key):
            constant = jax.random.key_data(constant)
        if getattr(constant, "is_fully_addressable", True):
            digest.update(
                np.ascontiguousarray(constant).reshape(-1).view(np.uint8).data
            )
    return digest.digest(), tuple(callbacks)


def _parts(traced: Any) -> Iterator[Any]:
    yield traced
    for equation in getattr(traced, "jaxpr", traced).eqns:
        for inner in jax.tree.leaves(list(equation.params.values())):
            if hasattr(inner, "eqns"):
                yield from _parts(inner)


class Flow:
    """How some named arrays flow through a function of them."""

    def __init__(self, function: Callable[[dict], dict], inputs: dict) -> None:
        self._traced, self._result = jax.make_jaxpr(function, return_shape=True)(inputs)
        self._jaxpr = pruned(self._traced.jaxpr)
        self._known: dict[Any, set[Any]] = {
            variable: {name}
            for variable, name in zip(self._jaxpr.invars, sorted(inputs), strict=True)
        }
        for equation in self._jaxpr.eqns:
            self._known |= dict.fromkeys(equation.outvars, self._read(equation.invars))

    def sources(self) -> dict[str, set[Any]]:
        """For each entry of the result, the arrays on which it may depend."""
        outputs = iter(self._jaxpr.outvars)
        return {
            name: self._read([next(outputs) for _ in jax.tree.leaves(entry)])
            for name, entry in sorted(self._result.items())
        }

    def factors(self, name: str) -> set[Any]:
        """The arrays that this one first meets in anything but a sum."""
        found: set[Any] = set()
        for equation in self._jaxpr.eqns:
            is_first = any(self._read([x]) == {name} for x in equation.invars)
            if is_first and equation.primitive.name not in _SUMS:
                found |= self._read(equation.invars)
        return found - {name}

    def _read(self, variables: Iterable[Any]) -> set[Any]:
        found = (
            self._known.get(x, ()) for x in variables if not isinstance(x, Literal)
        )
        return set().union(*found)


def pruned(jaxpr: Jaxpr) -> Jaxpr:
    """Without the operations that its results do not need, as XLA will run it."""
    needed, kept = set(map(id, jaxpr.outvars)), []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or not needed.isdisjoint(map(id, equation.outvars)):
            needed |= set(map(id, equation.invars))
            kept.append(equation)
    return jaxpr.replace(eqns=kept[::-1])
