"""The random numbers of the moves, drawn by JAX from a key or else by NumPy.

On a CPU, XLA takes as long to compile JAX's generator as to compile a whole step, and
NumPy's is also quicker to run. So each function here is one named operation in a trace,
which `call_with` cuts out. No two calls of them may share a key.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from numpy.typing import DTypeLike

from mess_jax._base.internals import body_of, with_body, with_other_ends
from mess_jax._base.tracing import pruned, remembered

_BY_NUMPY: dict[str, Callable[..., np.ndarray]] = {}


class Variates(NamedTuple):
    """Draws an array of random numbers of a given shape and dtype with NumPy."""

    law: Callable[..., np.ndarray]
    like: jax.ShapeDtypeStruct

    def __call__(self, rng: np.random.Generator) -> np.ndarray:
        return self.law(rng, self.like.shape, self.like.dtype)


def _either(by_jax: Callable[..., Any], by_numpy: Callable[..., np.ndarray]) -> Any:
    def function(key: jax.Array, shape: tuple[int, ...], dtype: DTypeLike) -> jax.Array:
        return by_jax(key, shape, dtype)

    function.__name__ = f"mess_jax_{by_jax.__name__}"
    _BY_NUMPY[function.__name__] = by_numpy
    return jax.jit(function, static_argnums=(1, 2))


def _bits(
    rng: np.random.Generator, shape: tuple[int, ...], dtype: DTypeLike
) -> np.ndarray:
    return rng.integers(np.iinfo(dtype).max, size=shape, dtype=dtype, endpoint=True)


def _words(key: jax.Array, shape: tuple[int], dtype: Any) -> jax.Array:
    """Draw 32-bit words, two from each Threefry call, where `bits` takes one."""
    key = jax.random.wrap_key_data(
        jax.random.bits(key, (2,), dtype), impl="threefry2x32"
    )
    return jax.random.key_data(jax.random.split(key, shape[0] // 2)).T.ravel()


words = _either(_words, _bits)
bits = _either(jax.random.bits, _bits)
uniform = _either(jax.random.uniform, np.random.Generator.random)
normal = _either(jax.random.normal, np.random.Generator.standard_normal)
exponential = _either(jax.random.exponential, np.random.Generator.standard_exponential)


@remembered
def needs(traced: ClosedJaxpr) -> list[Variates]:
    """List a NumPy sampler for each random array that a traced function draws."""
    return _as_arguments(traced)[1]


def call_with(function: Callable[[Any], Any], keys: jax.Array, numbers: list) -> Any:
    """Call ``function(keys)``, with `numbers`, if any, in place of its own draws."""
    if not numbers:
        return function(keys)
    traced, like = jax.make_jaxpr(function, return_shape=True)(keys)
    leaves = jaxpr_as_fun(_as_arguments(traced)[0])(keys, *numbers)
    return jax.tree.unflatten(jax.tree.structure(like), leaves)


def _as_arguments(traced: ClosedJaxpr) -> tuple[Any, list[Variates]]:
    """Turn a trace's random arrays into arguments, and return a sampler for each.

    Draws from a constant key, and draws inside a loop, stay in the trace.
    """
    jaxpr: Any = pruned(body_of(traced))
    is_key = {
        id(x): jax.dtypes.issubdtype(x.aval.dtype, jax.dtypes.prng_key)
        for x in jaxpr.invars
    }
    kept, inputs = [], list(jaxpr.invars)
    makers: list[Variates] = []
    for equation in jaxpr.eqns:
        has_key = any(is_key.get(id(x)) for x in equation.invars)
        is_key |= dict.fromkeys(map(id, equation.outvars), has_key)
        if has_key and (law := _BY_NUMPY.get(equation.params.get("name", ""))):
            inputs += equation.outvars
            like = equation.outvars[0].aval
            makers.append(Variates(law, jax.ShapeDtypeStruct(like.shape, like.dtype)))
        else:
            kept.append(equation)
    cut = pruned(with_other_ends(jaxpr, inputs, jaxpr.outvars, kept))
    return with_body(traced, cut), makers
